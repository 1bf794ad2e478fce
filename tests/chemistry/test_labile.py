import pytest
from pyteomics import mass

from unbraid.chemistry.labile import COMMON_GROUPS, SUGARS, n_glycans, parse_labile
from unbraid.chemistry.unimod import records
from unbraid.errors import InputError
from unbraid.settings import RefineSettings

GROUPS = {group.name: group for group in COMMON_GROUPS}


def weights(*formulas, **options):
    return pytest.approx([mass.calculate_mass(formula=formula, **options) for formula in formulas], abs=1e-5)


def test_groups_and_their_marker_ions_weigh_what_their_formulas_do():
    assert list(SUGARS.values()) == weights("C8H13NO5", "C6H10O5", "C6H10O4", "C11H17NO8", "C11H17NO9")
    assert [GROUPS[name].loss for name in ("HexNAc", "Phospho", "Sulfo")] == weights("C8H13NO5", "H3PO4", "SO3")
    oxonium = "C8H13NO5", "C8H11NO4", "C8H9NO3", "C6H9NO3", "C7H7NO2", "C6H7NO2"
    assert GROUPS["HexNAc"].markers == weights(*oxonium, charge=1)
    assert GROUPS["ADP-Ribosyl"].markers == weights("C5H5N5", "C10H11N5O3", "C10H14N5O7P", "C10H15N5O10P2", charge=1)
    for group in COMMON_GROUPS:
        assert records()[group.unimod][1:] == (group.name, pytest.approx(group.mass, abs=1e-4))


def test_a_users_group_keeps_what_is_known_unless_it_says_otherwise():
    hexnac, own = parse_labile("hexnac@S; +541.0611@R / 132.0423 / 136.0618+348.0704")
    assert hexnac == GROUPS["HexNAc"]._replace(residues="S")
    assert (own.name, own.residues, own.markers) == ("+541.0611", "R", (136.0618, 348.0704))
    assert own.loss == pytest.approx(541.0611 - 132.0423)
    assert parse_labile("Common, none") == COMMON_GROUPS


@pytest.mark.parametrize(
    "text",
    [
        "HexNAc(4)Hex(5)NeuAc(2)",
        "N4H5A2",
        "h5n4s2",
        "Hex5 HexNAc4 Neu5Ac2",
        "\ufeffHexNAc(4)Hex(5)NeuAc(2) % 2204.77\r\n",
    ],
)
def test_a_composition_may_be_spelt_as_other_tools_do(text):
    (glycan,) = n_glycans(text)
    assert (glycan.name, glycan.unimod) == ("Hex(5)HexNAc(4)NeuAc(2)", 1408)
    assert glycan.markers[-2:] == weights("C11H17NO8", "C11H15NO7", charge=1)


def test_the_shipped_glycans_hold_the_usual_ones_of_plasma_and_each_formula_once():
    glycans = n_glycans("common")
    assert {137, 305, 307, 308, 1408} <= {glycan.unimod for glycan in glycans}
    assert len({round(glycan.mass, 3) for glycan in glycans}) == len(glycans)
    assert len(n_glycans("N4H5A1, N4H4F1G1")) == 1


@pytest.mark.parametrize(
    "setting",
    [
        {"glycans": "HexNAc(2)Xyl(1)"},
        {"glycans": "Hex(5)"},
        {"labile_mods": "Sulfo"},
        {"labile_mods": "Sulfo@n-term"},
        {"labile_mods": "Sulfo@Y/80"},
        {"labile_mods": "Sulfo@Y/nan"},
        {"labile_mods": "Sulfo@Y/0/oxonium"},
        {"derived_forms": "raged"},
    ],
)
def test_a_bad_list_is_refused_by_its_flag(setting):
    with pytest.raises(InputError, match=next(iter(setting)).replace("_", "-")):
        RefineSettings(**setting)
