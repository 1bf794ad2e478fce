from importlib.resources import files

import pyarrow as pa
import pytest
from lxml import etree

from unbraid.formats.exports.mzidentml import MzIdentML

SCHEMA = etree.XMLSchema(file=str(files("psims") / "validation/xsd/mzIdentML1.2.0.xsd"))
ENTRIES = pa.table(
    {
        "sequence": ["PEPTIDEK", "AACDEFGR", "LLLLLLLK", "NNNNNNNK"],
        "protein_ids": ["P2;P1;P9", "P1;P2", "P<3>", ""],
        "protein_start": [10, 0, 5, -1],
        "protein_starts": [[20, 10, 30], [0, -1], [5], []],
        "mod_site": [[], [3], [], []],
        "mod_mass": [[], [57.021464], [], []],
        "mod_unimod": [[], [4], [], []],
    }
)
ROWS = pa.table(
    {
        "entry": [0, 1, 2, 3],
        "MS2.Scan": [4, 3, 2, 1],
        "Stripped.Sequence": ENTRIES["sequence"],
        "Protein.Group": ["P1;P2", "P1;P2", "P<3>", ""],
        "Global.PG.Q.Value": [0.001, 0.001, 0.2, None],
        "Start": [11, 1, None, None],
        "Before": ["K", "-", None, None],
        "After": ["A", "G", None, None],
        "Precursor.Charge": [2] * 4,
        **{name: [0.5] * 4 for name in ("IM", "measured_mz", "Precursor.Mz", "CScore", "Q.Value", "RT")},
    }
)
SEARCH = {
    "enzyme": "trypsin,[W]|[X]", "specificity": "semi", "missed_cleavages": 2, "fixed_mods": "Carbamidomethyl@C",
    "variable_mods": "Phospho@STY,Acetyl@protein-n-term,+12.3456@K", "labels": "silac", "search": "closed",
    "tolerances": {"precursor_offset": 1.0, "precursor": 12.0, "fragment_offset": -2.0, "fragment": 9.0},
}  # fmt: skip


def written(folder, search=SEARCH, entries=ENTRIES, rows=ROWS):
    MzIdentML(entries, 0.01).write(folder / "run.mzid", "run", rows, search)
    SCHEMA.assertValid(tree := etree.parse(folder / "run.mzid"))
    return lambda path: tree.findall(".//" + "/".join(f"{{*}}{tag}" for tag in path.split("/")))


def places(find):
    accession = {own.get("id"): own.get("accession") for own in find("DBSequence")}
    return {
        (own.get("peptide_ref"), accession[own.get("dBSequence_ref")]): [*map(own.get, ("start", "end", "pre", "post"))]
        for own in find("PeptideEvidence")
    }


def test_peptides_have_their_place_in_each_protein(tmp_path):
    found = places(written(tmp_path))
    assert found["pep0", "P1"] == ["11", "18", "K", "A"] and found["pep1", "P1"] == ["1", "8", "-", "G"]
    assert found["pep0", "P9"] == ["31", "38", None, None] and found["pep2", "P<3>"][:2] == ["6", "13"]
    assert found["pep1", "P2"] == found["pep3", "unknown"] == [None] * 4


def test_files_of_earlier_releases_give_what_they_know(tmp_path):
    find = written(
        tmp_path, {}, ENTRIES.drop_columns("protein_starts"), ROWS.drop_columns(["Start", "Before", "After"])
    )
    assert places(find)["pep0", "P1"][:2] == ["11", "18"] and places(find)["pep0", "P2"] == [None] * 4
    assert not find("Enzyme") and not find("ParentTolerance")


def test_groups_hold_their_proteins_and_peptides(tmp_path):
    find = written(tmp_path)
    accession = {own.get("id"): own.get("accession") for own in find("DBSequence")}
    groups = [
        [
            (accession[own.get("dBSequence_ref")], own.get("passThreshold"), len(own.findall("{*}PeptideHypothesis")))
            for own in group.findall("{*}ProteinDetectionHypothesis")
        ]
        for group in find("ProteinAmbiguityGroup")
    ]
    assert groups == [[("P<3>", "false", 1)], [("P1", "true", 2), ("P2", "true", 2)]]
    assert find("ProteinDetectionList/cvParam")[0].get("value") == "1"


def test_the_search_is_described(tmp_path):
    find = written(tmp_path)
    assert [(own.get("semiSpecific"), own.get("missedCleavages")) for own in find("Enzyme")] == [("true", "2")] * 2
    assert [own.get("name") for own in find("EnzymeName/cvParam")] == ["Trypsin"]
    modifications = [(own.get("fixedMod"), own.get("residues")) for own in find("SearchModification")]
    assert modifications == [("true", "C"), *(("false", own) for own in ("S T Y", ".", "K", "K", "R"))]
    assert [own.get("value") for own in find("FragmentTolerance/cvParam")] == ["9.0", "9.0"]
    find = written(tmp_path, SEARCH | {"search": "open", "min_shift": -150.0, "max_shift": 500.0})
    assert [own.get("value") for own in find("ParentTolerance/cvParam")] == ["500.0", "150.0"]


@pytest.mark.parametrize(
    "change, name", [({"specificity": "none"}, "unspecific cleavage"), ({"enzyme": "none"}, "no cleavage")]
)
def test_a_search_without_an_enzyme_says_so(tmp_path, change, name):
    assert [own.get("name") for own in written(tmp_path, SEARCH | change)("EnzymeName/cvParam")] == [name]
