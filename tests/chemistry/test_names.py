import pytest

from unbraid.chemistry.enzymes import parse_enzyme
from unbraid.chemistry.modifications import COMMON, blocks_cleavage, is_label, name_of, parse_offsets, parse_rules
from unbraid.chemistry.unimod import records
from unbraid.errors import InputError


@pytest.mark.parametrize("name", ["UniMod:510", "unimod: 510", "U:510", "Dimethyl:2H(4)13C(2)", "dimethyl-c13hd2"])
def test_any_unimod_name_or_number_is_known(name):
    (rule,) = parse_rules(f"{name}@n-term", "flag")
    assert (rule.mass, rule.label) == (34.063117, "(UniMod:510)")
    assert parse_offsets(name) == (34.063117,)


def test_every_record_is_found_by_its_own_name_and_the_common_ones_agree_with_unimod():
    light = [record for record in records().values() if record.mass > -50]
    assert all(parse_rules(f"{record.name}@W", "flag")[0].mass == record.mass for record in light)
    assert all(records()[number] == (number, name, mass) for name, number, mass in COMMON)
    assert (name_of(1363), name_of(99_999)) == ("Crotonyl", "UniMod:99999")


@pytest.mark.parametrize(("name", "hint"), [("Crotonil", "Did you mean Crotonyl"), ("UniMod:99999", "its mass")])
def test_an_unknown_modification_gets_a_hint(name, hint):
    with pytest.raises(InputError, match=hint):
        parse_rules(f"{name}@K", "flag")


def test_labels_and_blocking_modifications():
    assert [is_label(record) for record in (259, 510, 888, 2016, 853, 64, 21)] == [True] * 4 + [False] * 3
    blocking = {name for name, _, mass in COMMON if blocks_cleavage(mass, "K")}
    assert blocking == {"Acetyl", "Biotin", "Trimethyl", "Propionyl", "Succinyl", "GG", "Phospho"}
    assert blocks_cleavage(0.984, "R") and not blocks_cleavage(114.043, "E")


def test_spellings_of_an_enzyme_are_one():
    assert len({parse_enzyme(text) for text in ("trypsin", " Trypsin ", "[RK]|{P}", "(?<=[KR])(?!P)")}) == 1
    assert parse_enzyme("LysC+V8-E") == parse_enzyme("glu-c/e,lys-c")


@pytest.mark.parametrize(
    ("text", "message"),
    [("tripsin", "Did you mean trypsin"), ("", "no enzyme"), ("[X]|[X]", "everywhere"), ("(?<=K)(?<=R)", "never")],
)
def test_an_enzyme_that_cannot_be_used_is_named(text, message):
    with pytest.raises(InputError, match=message):
        parse_enzyme(text)
