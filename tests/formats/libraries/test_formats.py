import csv
import gzip
import io
import re

import pyarrow.parquet as pq
import pytest
from formats.libraries.made_libraries import ACETYL, CAM, OXIDATION, Entry, write_table

from unbraid.build_lib import import_library
from unbraid.errors import InputError
from unbraid.formats.libraries import text_chunks
from unbraid.formats.libraries.mzspeclib import write_mzspeclib
from unbraid.formats.libraries.readers import read_library
from unbraid.formats.libraries.transition_list import write_library_tsv

ENTRIES = [
    Entry("(UniMod:1)ASC(UniMod:4)DEM(UniMod:35)GHK", "ASCDEMGHK", {0: ACETYL, 2: CAM, 5: OXIDATION}, "P1;P2"),
    Entry("LLDEFGHR", "LLDEFGHR", {}, "P3"),
]
COMPARED = ("modified_sequence", "charge", "mz", "retention", "protein_ids", "fragment_mz", "fragment_intensity")
HEADS = {
    "nist": (
        "Name: ASCDEM(O)GHK/2_3(0,A,Acetyl)_35eV\nComment: Mods=3(0,A,Acetyl)(2,C,CAM)(5,M,Oxidation) Parent={:.4f} "
        'Protein="sp|P1|A_HUMAN(pre=-,post=A) A protein; P2 Another" RTInSeconds=60\nNum peaks: 7\n',
        'Name: LLDEFGHR/2\nComment: Mods=0 Parent={:.4f} Protein="P3" RTInSeconds=120\nNum peaks: 6\n',
    ),
    "prosit": (
        "Name: ASCDEMGHK/2\nMW: 1\nComment: Parent={:.4f} Mods=3/-1,A,Acetyl/2,C,Carbamidomethyl/5,M,Oxidation "
        "ModString=ASCDEMGHK//Carbamidomethyl@C3; Oxidation@M6/2 iRT=1.0 Protein=P1;P2\nNum peaks: 7\n",
        "Name: LLDEFGHR/2\nMW: 1\nComment: Parent={:.4f} Mods=0 iRT=2.0 Protein=P3\nNum peaks: 6\n",
    ),
    "sptxt": (
        "### SpectraST\n### ===\nName: n[43]ASC[160]DEM[147]GHK/2\nLibID: 0\nPrecursorMZ: {:.4f}\nStatus: Normal\n"
        "Comment: Protein=2/sp|P1|A_HUMAN/P2 RetentionTime=70.0,50.0,60.0\nNumPeaks: 7\n",
        "Name: LLDEFGHR/2\nPrecursorMZ: {:.4f}\nComment: Mods=0 Protein=1/P3 RetentionTime=120,120,120\nNumPeaks: 6\n",
    ),
}
PEAK_LINES = {
    "nist": '{1:.4f}\t{2}\t"y{0}/0.1ppm,b9/3"',
    "prosit": "{1:.4f} {2}",
    "sptxt": "{1:.4f}\t{2}\ty{0}/0.00\t2/2",
}


def text_of(kind, folder):
    if kind == "mzspeclib":
        write_mzspeclib(folder / "own.txt", read_library(write_table(folder, ENTRIES)))
        return (folder / "own.txt").read_text()
    return "".join(
        head.format(entry.mz)
        + "101.0712\t9.5\t?\n"
        + "".join(PEAK_LINES[kind].format(*peak) + "\n" for peak in entry.peaks)
        + "\n"
        for head, entry in zip(HEADS[kind], ENTRIES, strict=True)
    )


def assert_holds_the_entries(path):
    found, expected = (read_library(one).to_pylist() for one in (path, write_table(path.parent, ENTRIES)))
    assert len(found) == len(expected)
    for ours, theirs in zip(found, expected, strict=True):
        for name in COMPARED:
            assert ours[name] == pytest.approx(theirs[name], abs=2e-3), name


def through_a_spreadsheet(text, delimiter, quoting=csv.QUOTE_MINIMAL):
    rows, out = [line.split("\t") for line in text.splitlines()], io.StringIO()
    csv.writer(out, delimiter=delimiter, quoting=quoting).writerows(row + [""] * (4 - len(row)) for row in rows)
    return out.getvalue()


SAVED = {
    "plain": lambda text: text.encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "unicode text": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "old mac with a mark": lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
    "title and gaps": lambda text: ("Ma bibliothèque\n\n" + text.replace("\n", " \n\n")).rstrip().encode("cp1252"),
    "tabs": lambda text: through_a_spreadsheet(text, "\t").encode(),
    "commas": lambda text: through_a_spreadsheet(text, ",").encode(),
    "all quoted": lambda text: through_a_spreadsheet(text, ",", csv.QUOTE_ALL).encode(),
    "decimal commas": lambda text: through_a_spreadsheet(re.sub(r"(?m)^(\d+)\.", r"\1,", text), ";").encode(),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("kind", [*HEADS, "mzspeclib"])
def test_a_text_library_reads_the_same_however_it_was_saved(tmp_path, kind, saved):
    (tmp_path / "saved").write_bytes(SAVED[saved](text_of(kind, tmp_path)))
    assert_holds_the_entries(tmp_path / "saved")


@pytest.mark.parametrize("kind", ["sptxt", "mzspeclib"])
def test_a_spectrum_may_span_the_pieces_that_are_read(tmp_path, monkeypatch, kind):
    (tmp_path / "saved").write_text(text_of(kind, tmp_path))
    monkeypatch.setattr(text_chunks, "CHUNK_BYTES", 260)
    assert_holds_the_entries(tmp_path / "saved")


@pytest.mark.parametrize(
    ("kind", "changed", "cause"),
    [
        ("nist", lambda text: text[: text.rindex("\n", 0, -5)], "5 of its 6 peaks"),
        ("nist", lambda text: text[: text.rindex("Num peaks")], "number of peaks"),
        ("nist", lambda text: text.replace("(2,C,", "(6,C,"), "where there is none"),
        ("prosit", lambda text: text.replace("iRT=2.0", "iRT=2min"), "LLDEFGHR.*'2min'"),
        ("sptxt", lambda text: text.replace("101.0712\t9.5", "101.0712"), "is no peak"),
        ("mzspeclib", lambda text: text[: text.rindex("<Peaks>")], "no <Peaks>"),
    ],
)
def test_a_damaged_text_library_is_named(tmp_path, kind, changed, cause):
    (tmp_path / "bad").write_text(changed(text_of(kind, tmp_path)))
    with pytest.raises(InputError, match=cause):
        read_library(tmp_path / "bad")


def test_decoys_are_left_out_and_attribute_sets_apply(tmp_path):
    sets = "<AttributeSet Spectrum=false>\nMS:1003072|spectrum origin type=MS:1003195|unnatural peptidoform decoy\n"
    text = text_of("mzspeclib", tmp_path).replace("<Spectrum=1>\n", f"{sets}<Spectrum=1>\nMS:1003212|set name=false\n")
    (tmp_path / "a").write_text(text.replace("UO:0000031|minute", "UO:0000010|second"))
    (tmp_path / "b").write_text(text_of("sptxt", tmp_path).replace("Protein=2/", "Remark=DECOY_0 Protein=2/"))
    found = [read_library(tmp_path / name).select(["sequence", "retention"]).to_pylist() for name in "ab"]
    assert found == [[{"sequence": "LLDEFGHR", "retention": time}] for time in (2 / 60, 2)]


@pytest.mark.parametrize(("term", "value", "read"), [(1002815, 0.9, 0.9), (1002476, 0.9, 0.9), (1002476, 24.5, 0)])
def test_a_mobility_counts_only_if_it_can_be_inverse_mobility(tmp_path, caplog, term, value, read):
    text = text_of("mzspeclib", tmp_path).replace("<Analyte=1>", f"MS:{term}|mobility={value}\n<Analyte=1>")
    (tmp_path / "a").write_text(text)
    assert read_library(tmp_path / "a")["mobility"].to_pylist() == [read] * 2
    assert ("not 1/K0" in caplog.text) == (read == 0)


def test_a_pqp_that_openms_wrote(tmp_path):
    oms = pytest.importorskip("pyopenms")
    write_library_tsv(tmp_path / "own.tsv", read_library(write_table(tmp_path, ENTRIES)))
    experiment = oms.TargetedExperiment()
    oms.TransitionTSVFile().convertTSVToTargetedExperiment(str(tmp_path / "own.tsv"), experiment)
    oms.TransitionPQPFile().convertTargetedExperimentToPQP(str(tmp_path / "library.pqp"), experiment)
    assert_holds_the_entries(tmp_path / "library.pqp")
    (tmp_path / "cut.pqp").write_bytes((tmp_path / "library.pqp").read_bytes()[:9000])
    with pytest.raises(InputError, match="cut off"):
        read_library(tmp_path / "cut.pqp")


def test_the_standards_own_example_gets_estimated_times(real_data, tmp_path, caplog):
    path = real_data / "libraries/phl004_canonical_sall_pv_plasma.head.diann.mzSpecLib.txt"
    counts = import_library(path, tmp_path / "entries.parquet")
    first = pq.read_table(tmp_path / "entries.parquet").to_pylist()[0]
    assert counts["precursors"] == path.read_text().count("<Spectrum=") and "no retention times" in caplog.text
    assert (first["protein_group"], first["group_names"], len(first["fragment_mz"])) == ("P0CG40", "SP9_HUMAN", 20)
    with pytest.raises(InputError, match="import-library"):
        read_library(path)


def test_predicted_times_follow_hydrophobicity(tmp_path):
    texts = ["SSDEGGSK", "AVDELGYK", "LLFWLIAVLK", "LLFWLIAVL" * 10 + "K"]
    path = write_table(tmp_path, [Entry(text, text, {}) for text in texts])
    path.write_text(re.sub(r"\t\d\tP1\t", "\t\tP1\t", path.read_text()))
    import_library(path, tmp_path / "out")
    by_time = pq.read_table(tmp_path / "out").sort_by("retention")["sequence"].to_pylist()
    assert by_time[:2] == texts[:2] and len(by_time) == 4


def test_a_format_that_is_not_read_is_named(tmp_path):
    (tmp_path / "a.speclib").write_bytes(bytes(range(200)))
    with pytest.raises(InputError, match="DIA-NN's own binary"):
        read_library(tmp_path / "a.speclib")
