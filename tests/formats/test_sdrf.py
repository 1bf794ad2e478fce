from pathlib import Path

import pytest

from unbraid.errors import InputError
from unbraid.formats.design import samplesheet
from unbraid.formats.design.sdrf import sdrf_table

HEADER = (
    "Source Name\tcharacteristics[biological replicate]\tcomment[label]\tcomment[modification parameters]\t"
    "comment[modification parameters]\tcomment[fraction identifier]\tcomment[proteomics data acquisition method]\t"
    "comment[data file]\tFactor Value[disease]\tfactor value[dose]\n"
)
ROWS = (
    "liver 1\t1\tAC=MS:1002038;NT=label free sample\tx\ty\t2\tData-Independent Acquisition\ta.d\tnormal\t5 mg\n"
    "liver 2\t2\tlabel free sample\tx\ty\t1\tNT=Data-dependent acquisition\tb.raw\tNT=flu;AC=EFO:1\tnot available\n"
)


def test_the_design_takes_the_columns_of_a_samplesheet():
    header, rows = sdrf_table(Path("a.tsv"), HEADER + "\n" + ROWS)
    assert set(header) <= set(samplesheet.COLUMNS)
    assert rows == [
        (3, ["liver 1", "a.d", "normal, 5 mg", "1", "2", "dia"]),
        (4, ["liver 2", "b.raw", "flu", "2", "1", "dda"]),
    ]
    assert sdrf_table(Path("a.csv"), "sample,file,source name\na,a.d,liver\n") is None


@pytest.mark.parametrize(
    ("saved", "encoding"),
    [
        (lambda text: text.replace("\n", "\r\n"), "utf-16"),
        (lambda text: text.replace("\t", ","), "utf-8-sig"),
        (lambda text: "PXD1\n\n" + text.replace("\n", "\t\n\t\t\n").replace("comment[", "Comment ["), "utf-8"),
    ],
)
def test_it_reads_the_same_however_it_was_saved(tmp_path, saved, encoding):
    (tmp_path / "clean").write_text(HEADER + ROWS)
    (tmp_path / "saved").write_bytes(saved(HEADER + ROWS).encode(encoding))
    clean, other = ([row.run for row in samplesheet.read_rows(tmp_path / name)] for name in ("clean", "saved"))
    assert other == clean and len(clean) == 2


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("\tlabel free sample", "\tTMT126", "row 3: its label"),
        ("a.d", "", "row 2: it has no comment"),
        ("data file", "x", "it has no comment"),
    ],
)
def test_what_cannot_be_used_is_named(old, new, cause):
    with pytest.raises(InputError, match=cause):
        sdrf_table(Path("a.tsv"), (HEADER + ROWS).replace(old, new))


MIXED = "source name\tcharacteristics[organism]\tassay name\tcomment[data file]\tfactor value[amount]\n"


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (
            "y1\tyeast\t1\ta.raw\t2 ug\nh2\thuman\t2\tb.raw\t50 ug\n"
            "h1\thuman\t1\ta.raw\t50 ug\ny2\tyeast\t2\tb.raw\t2 ug\n",
            [("h1 + y1", "50 ug + 2 ug"), ("h2 + y2", "50 ug + 2 ug")],
        ),
        ("s\thuman\t1\ta.raw\tA\ns\tyeast\t2\ta.raw\tA\ns\tE. coli\t3\ta.raw\tnot applicable\n", [("s", "A")]),
        ("treated\thuman\t1\ta.raw\tA\nmock\thuman\t1\ta.raw\tA\n", [("treated + mock", "A")]),
    ],
)
def test_a_run_that_is_listed_for_each_part_of_a_mixture_is_one(tmp_path, rows, expected):
    (tmp_path / "a.tsv").write_text(MIXED + rows)
    assert [(row.run.sample, row.run.condition) for row in samplesheet.read_rows(tmp_path / "a.tsv")] == expected


def test_one_file_for_two_assays_of_one_organism_is_still_refused(tmp_path):
    (tmp_path / "a.tsv").write_text(MIXED + "s1\thuman\t1\ta.raw\tA\ns2\thuman\t2\ta.raw\tB\n")
    with pytest.raises(InputError, match="List each file once"):
        samplesheet.read_rows(tmp_path / "a.tsv")
