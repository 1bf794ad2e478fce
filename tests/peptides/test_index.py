import re
from itertools import combinations

import numpy as np
import pyarrow as pa
import pytest
from made_peaks import random_proteins, write_fasta

from unbraid.chemistry.enzymes import parse_enzyme
from unbraid.chemistry.masses import RESIDUE_MASSES, WATER
from unbraid.errors import InputError
from unbraid.formats.fasta import Protein
from unbraid.open_search import build_index
from unbraid.peptides.cleavages import missed_cleavages
from unbraid.peptides.columns import form_columns, spell_out
from unbraid.peptides.digest import HAS_DECOY
from unbraid.peptides.entrapment import shuffled_twins
from unbraid.peptides.forms import Picks
from unbraid.peptides.index import PeptideIndex
from unbraid.peptides.proteome import cut_before, joined
from unbraid.settings import IndexSettings

LABELS = {"(UniMod:1)": 42.010565, "(UniMod:4)": 57.021464, "(UniMod:21)": 79.966331, "(UniMod:35)": 15.994915}
SITES = {
    "trypsin": "(?<=[KR])(?!P)",
    "trypsin/p": "(?<=[KR])",
    "lys-c": "(?<=K)(?!P)",
    "lys-c/p": "(?<=K)",
    "lys-n": "(?=K)",
    "arg-c": "(?<=R)(?!P)",
    "asp-n": "(?=D)",
    "glu-c": "(?<=[DE])(?!P)",
    "chymotrypsin": "(?<=[FLWY])(?!P)",
    "lysarginase": "(?=[KR])",
    "glu-c/e": "(?<=E)(?!P)",
    "Trypsin, GluC": "(?<=[KRDE])(?!P)",
    "lys-c,asp-n": "(?<=K)(?!P)|(?=D)",
    "[AP]|{DE}": "(?<=[AP])(?![DE])",
    "{P}|[FW]": "(?<!P)(?=[FW])",
    "(?<=N)(?=G)|(?<=[KW])": "(?<=N)(?=G)|(?<=[KW])",
}


def indexed(folder, proteins, decoy=0, memory=None, **settings):
    """Columns of every form in an index."""
    build_index(
        [write_fasta(folder / "a.fasta", proteins)],
        folder / "index",
        IndexSettings(**settings),
        memory=memory,
        threads=1,
    )
    index = PeptideIndex(folder / "index")
    assert all((np.diff(forms.mass) >= 0).all() for forms in index.slices())
    mass, *columns = (np.concatenate(parts) for parts in zip(*index.slices(), strict=True))
    same = np.zeros(len(mass), np.int64)
    picks = Picks(*(column.astype(np.int64) for column in columns), same + decoy, same + 2, np.zeros(len(mass)), same)
    found = form_columns(index, picks, spell_out(index, picks))
    return {
        name: list(values.to_pylist() if hasattr(values, "to_pylist") else values) for name, values in found.items()
    } | {"mass": mass}


def plain_digest(proteins, enzyme, missed, specific_ends):
    """Peptides of 7 to 20 residues, with I as L, and the proteins of each."""
    found = {}
    for number, text in enumerate(proteins):
        cuts = {site.start() for site in re.finditer(SITES[enzyme], text)} - {0, len(text)}
        for begin in range(len(text)):
            for end in range(begin + 7, min(begin + 20, len(text)) + 1):
                ends = (begin in cuts | {0, 1}) + (end in cuts | {len(text)})
                if (
                    ends >= specific_ends
                    and sum(begin < at < end for at in cuts) <= missed
                    and "X" not in text[begin:end]
                ):
                    found.setdefault(text[begin:end].replace("I", "L"), set()).add(f"sp|P{number}|N{number}_TEST")
    return found


@pytest.mark.parametrize(
    ("enzyme", "specificity", "missed"),
    [(enzyme, "full", 2) for enzyme in SITES]
    + [("trypsin", "full", 0), ("trypsin", "semi", 1), ("trypsin", "none", 8)],
)
def test_digestion_equals_a_plain_one(tmp_path, enzyme, specificity, missed):
    proteins = random_proteins(np.random.default_rng(missed), 5)
    proteins += [
        proteins[0].replace("I", "I" if "L" in SITES[enzyme] else "L"),
        proteins[1][:50] + "X" + proteins[1][51:],
    ]
    settings = {"enzyme": enzyme, "specificity": specificity, "missed_cleavages": missed, "max_length": 20}
    found = indexed(tmp_path, proteins, variable_mods="none", **settings)
    wanted = plain_digest(
        proteins, enzyme, 99 if specificity == "none" else missed, {"full": 2, "semi": 1, "none": 0}[specificity]
    )
    assert sorted(text.replace("I", "L") for text in found["sequence"]) == sorted(wanted)
    if specificity != "semi":
        assert {
            text.replace("I", "L"): set(own) for text, own in zip(found["sequence"], found["proteins"], strict=True)
        } == wanted


@pytest.mark.parametrize("most", [0, 1, 3])
def test_forms_are_all_combinations_of_sites(tmp_path, most):
    mods = "Oxidation@M,Phospho@ST,Acetyl@protein-n-term"
    found = indexed(tmp_path, ["MSCTMPESKAMSTGGEDR"], variable_mods=mods, max_variable_mods=most, missed_cleavages=0)
    wanted = []
    for text, is_first in (("MSCTMPESK", True), ("SCTMPESK", True), ("AMSTGGEDR", False)):
        sites = [-1] * is_first + [at for at, letter in enumerate(text) if letter in "MST"]
        for chosen in (set(one) for count in range(most + 1) for one in combinations(sites, count)):
            labels = [
                "(UniMod:4)" if c == "C" else ("(UniMod:35)" if c == "M" else "(UniMod:21)") * (at in chosen)
                for at, c in enumerate(text)
            ]
            wanted.append("(UniMod:1)" * (-1 in chosen) + "".join(map(str.__add__, text, labels)))
    assert sorted(found["modified_sequence"]) == sorted(wanted)
    masses = [
        WATER + sum((RESIDUE_MASSES | LABELS)[part] for part in re.findall(r"\(.*?\)|[A-Z]", text))
        for text in found["modified_sequence"]
    ]
    assert found["mass"] == pytest.approx(masses, abs=1e-5)
    assert [sum(own) + WATER for own in found["residue_masses"]] == pytest.approx(masses, abs=1e-5)


def test_a_decoy_reverses_the_inner_residues_unless_that_is_a_target(tmp_path):
    found = indexed(tmp_path, ["ACDEMGHKSTVWYFRSFYWVTR"], decoy=1, missed_cleavages=0, variable_mods="Oxidation@M")
    decoys = {text for text, flags in zip(found["modified_sequence"], found["flags"], strict=True) if flags & HAS_DECOY}
    assert decoys == {"AHGMEDC(UniMod:4)K", "AHGM(UniMod:35)EDC(UniMod:4)K"}
    assert {name for own in found["proteins"] for name in own} == {"rev_sp|P0|N0_TEST"}


def test_a_variable_modification_replaces_a_fixed_one(tmp_path):
    found = indexed(tmp_path, ["ACDEFGHK"], fixed_mods="Carbamidomethyl@C,+10@c-term", variable_mods="Cysteinyl@C")
    assert found["modified_sequence"] == ["AC(UniMod:4)DEFGHK.[+10.0000]", "AC(UniMod:312)DEFGHK.[+10.0000]"]
    assert np.diff(found["mass"]) == pytest.approx([119.004099 - 57.021464])


@pytest.mark.parametrize("mod", ["GG", "GlyGly", "+114.0429", "Acetyl", "UniMod:1363"])
def test_a_blocking_modification_is_never_on_a_lysine_that_was_cut(tmp_path, mod):
    found = indexed(tmp_path, ["AAADEFGKSSTVWYFK"], variable_mods=f"{mod}@K", max_variable_mods=1)
    assert {re.sub(r"[(\[].*[)\]]", "*", text) for text in found["modified_sequence"]} == {
        "AAADEFGK", "SSTVWYFK", "SSTVWYFK*", "AAADEFGKSSTVWYFK", "AAADEFGK*SSTVWYFK", "AAADEFGKSSTVWYFK*",
    }  # fmt: skip


@pytest.mark.parametrize(
    ("enzyme", "mod", "form", "listed"),
    [
        ("trypsin", "Label:13C(6)15N(2)", "AAADEFGK(UniMod:259)", True),
        ("trypsin", "Dimethyl", "AAADEFGK(UniMod:36)", True),
        ("lys-n", "GG", "K(UniMod:121)SSTVWYFE", False),
        ("glu-c/e", "GG", "FGK(UniMod:121)SSTVWYFE", True),
    ],
)
def test_blocking_follows_the_enzyme_and_spares_labels(tmp_path, enzyme, mod, form, listed):
    found = indexed(tmp_path, ["AAADEFGKSSTVWYFE"], enzyme=enzyme, variable_mods=f"{mod}@K")
    assert (form in found["modified_sequence"]) == listed


def test_a_blocked_site_is_no_missed_cleavage():
    peptides = ["AAKAAR", "AAK(UniMod:121)AAR", "AKPAK(UniMod:259)AEAK", "(UniMod:1)KAAK", "AK[+42.0106]RAK", "AAK"]
    assert missed_cleavages(pa.array(peptides), "trypsin").tolist() == [1, 0, 1, 1, 1, 0]
    assert missed_cleavages(pa.array(peptides), "lys-n,glu-c").tolist() == [1, 0, 4, 1, 1, 1]


@pytest.mark.parametrize("enzyme", ["trypsin,glu-c", "{P}|[FW]"])
def test_a_twin_is_cut_where_its_original_is(enzyme):
    proteins = [Protein("a", "", text) for text in random_proteins(np.random.default_rng(0), 10)]
    twins = shuffled_twins(proteins, IndexSettings(enzyme=enzyme))
    assert twins != proteins
    assert np.array_equal(*(cut_before(joined(side), parse_enzyme(enzyme)) for side in (proteins, twins)))


def test_entrapment_adds_a_twin_of_each_peptide(tmp_path):
    proteins = random_proteins(np.random.default_rng(0), 30)
    found = indexed(tmp_path, proteins + proteins[:5], entrapment=True, variable_mods="none", clip_methionine=False)
    trapped = np.array([all(name.startswith("entrapment_") for name in own) for own in found["proteins"]])
    assert trapped.mean() == pytest.approx(0.5, abs=0.02)
    assert np.isin(found["mass"][trapped].round(3), found["mass"][~trapped].round(3)).mean() > 0.99


def test_too_little_memory_is_refused_before_any_work(tmp_path):
    with pytest.raises(InputError, match=r"needs at least \d+ MB"):
        indexed(tmp_path, ["ACDEFGHK"], memory=1000)
    assert not (tmp_path / "index").exists()


@pytest.mark.parametrize("name", ["index.json", "proteome.letters.npy"])
def test_a_damaged_index_is_named(tmp_path, name):
    indexed(tmp_path, ["ACDEFGHK"])
    (tmp_path / "index" / name).write_bytes((tmp_path / "index" / name).read_bytes()[:60])
    with pytest.raises(InputError, match="damaged"):
        PeptideIndex(tmp_path / "index")


def test_a_changed_byte_of_an_array_is_named_unless_it_changes_nothing(tmp_path):
    indexed(tmp_path, ["ACDEFGHKMSTVWYFR"])
    random, folder = np.random.default_rng(0), tmp_path / "index"
    whole = [column.tolist() for forms in PeptideIndex(folder).slices() for column in forms]
    for path in sorted(folder.glob("slice*.npy"))[:5] + sorted(folder.glob("proteome.[bl]*.npy")):
        data = path.read_bytes()
        for at in (*random.integers(len(data), size=4), len(data) - 1):
            path.write_bytes(data[:at] + bytes([data[at] ^ 8]) + data[at + 1 :])
            try:
                assert [column.tolist() for forms in PeptideIndex(folder).slices() for column in forms] == whole
                assert at < 128  # in the header
            except InputError as error:
                assert "damaged" in error.cause
        path.write_bytes(data)


def test_a_stop_cuts_and_only_letters_without_a_mass_are_skipped(tmp_path, caplog):
    caplog.set_level("INFO")
    proteins = ["ACDEFGH*STVWYFR", "AUDEFGHKAODEFGHK", *(f"A{letter}DEFGHK" for letter in "BJXZ")]
    found = indexed(tmp_path, proteins, missed_cleavages=0, variable_mods="none")
    mass = dict(zip(found["sequence"], found["mass"], strict=True))
    assert mass.keys() == {"ACDEFGH", "STVWYFR", "AUDEFGHK", "AODEFGHK"}
    assert mass["AODEFGHK"] - mass["AUDEFGHK"] == pytest.approx(237.14773 - 150.95364, abs=1e-4)
    assert "skipped 4 peptides" in caplog.text
