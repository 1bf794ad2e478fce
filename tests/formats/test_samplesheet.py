from dataclasses import replace

import pytest

from unbraid.errors import InputError
from unbraid.formats.design.contrasts import Contrast, chosen_contrasts, injections_of
from unbraid.formats.design.samplesheet import RunInput, read_rows, read_samplesheet

CLEAN = "sample,file,condition,replicate,fraction,acquisition\nlíver,a 1.mzML,wt,1,2,dda\nheart,raw/b.d,,,,\n"


@pytest.fixture
def read(tmp_path):
    (tmp_path / "a 1.mzML").touch()
    (tmp_path / "raw" / "b.d").mkdir(parents=True)

    def read(text, encoding="utf-8"):
        (tmp_path / "sheet.csv").write_bytes(text.encode(encoding))
        return read_samplesheet(tmp_path / "sheet.csv")

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN, "utf-8-sig"),
        (CLEAN, "cp1252"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        ("sep=;\n" + CLEAN.replace(",", ";").replace(";1;", ";1,0;"), "utf-8"),
        ("Study 7, by sample\n\n" + CLEAN.replace("\n", "\n,,,\n# a comment\n"), "utf-8"),
        (CLEAN.replace("sample,file", " Sample , FILE ").replace("dda", " DDA"), "utf-8"),
        (CLEAN.replace("raw/b.d,,,,", '"raw\\b.d\\"'), "utf-8"),
        (CLEAN.replace("acquisition", "acquisition,note").replace("dda", 'dda,"two\nlines"'), "utf-8"),
    ],
)
def test_a_sheet_reads_the_same_however_it_was_saved(read, tmp_path, caplog, text, encoding):
    assert [replace(run, others=()) for run in read(text, encoding)] == [
        RunInput(tmp_path / "a 1.mzML", "dda", sample="líver", condition="wt", replicate="1", fraction="2"),
        RunInput(tmp_path / "raw" / "b.d", sample="heart"),
    ]
    assert ("is read as Latin-1" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" \n", "the file is empty"),
        ("a,a 1.mzML\n", "no row is a header"),
        ("sample,file\n", "a header and no runs"),
        ("title\nsample;path\na;a 1.mzML\n", "row 2: the header has no column 'file'"),
        ("sample,file,File\n", "row 1: there are two columns 'file'"),
        ("sample,file,conditon\n", "row 1: the column 'conditon' is not known. Name it condition"),
        ("sample,file\n\n,a 1.mzML\n", "row 3: its sample is empty"),
        ("sample,file\na\n", "row 2: its file is empty"),
        ("sample,file\na,b,a 1.mzML\n", "row 2: it has 3 cells"),
        ("sample,file,acquisition\na,a 1.mzML,prm\n", "row 2: the acquisition 'prm' is not known"),
        ('sample,file,note\na,a 1.mzML,"open\nb,raw/b.d,\n', "row 2: its note cell holds a line break"),
        ("sample,file\na,a 1.mzML\nb,raw/A 1.d\n", "row 3: its run is named 'A 1', as is that of row 2"),
        ("sample,file,condition\na,a 1.mzML,x\na,raw/b.d,y\n", "row 3: sample 'a' has the condition 'y'"),
        ("sample,file\na,a 1.mzML\nb,gone.d\n", r"row 3: .*gone\.d cannot be found"),
        ("sample,file\na,s3://bucket/a.d\n", "row 2: s3://bucket/a.d is a URL"),
    ],
)
def test_a_fault_is_named_with_its_row(read, text, cause):
    with pytest.raises(InputError, match=rf"sheet\.csv: .*{cause}"):
        read(text)


def test_labels_that_differ_only_in_unicode_form_are_one(tmp_path):
    conditions = ["traite\u0301", "trait\u00e9", "5 \u00b5M", "5 \u03bcM"]
    rows = "".join(f"s{at},r{at}.d,{condition}\n" for at, condition in enumerate(conditions))
    (tmp_path / "a.csv").write_text("sample,file,condition\n" + rows, "utf-8")
    injections = [own for row in read_rows(tmp_path / "a.csv") for own in injections_of(row.run, [])]
    for asked in ("all", "5 \u03bcM vs traite\u0301"):
        assert chosen_contrasts(injections, asked) == ([Contrast(("5 \u00b5M", "trait\u00e9"))], [])
