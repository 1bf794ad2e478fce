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
