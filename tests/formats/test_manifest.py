import pytest

from unbraid.errors import InputError
from unbraid.formats.design.samplesheet import read_rows, read_samplesheet

MANIFEST = (
    "C:\\data\\a 1.d\tcontrol\t1\tDIA\n"
    "C:\\data\\a 2.d\tcontrol\t1\tDIA-Quant\n"
    "C:\\data\\b.raw\ttreated\t\tDIA\n"
    "C:\\data\\pool.raw\t\t\tDDA+\n"
    "C:\\data\\gpf.mzML\t\t\tGPF-DIA\n"
    "C:\\data\\deep.mzML\tcontrol\t2\tDIA-Lib\n"
)
DESIGN = [
    ("a 1", "control_1", "control", "dia", "sample"),
    ("a 2", "control_1", "control", "dia", "sample"),
    ("b", "b", "treated", "dia", "sample"),
    ("pool", "pool", "", "dda", "library"),
    ("gpf", "gpf", "", "dia", "library"),
    ("deep", "control_2", "control", "dia", "library"),
]


def design(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    runs = [row.run for row in read_rows(path)]
    return [(run.name, run.sample, run.condition, run.acquisition, run.role) for run in runs]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (MANIFEST, "utf-8"),
        (MANIFEST.replace("\n", "\r\n").lower(), "utf-16"),
        (MANIFEST.replace("\t", ";").replace(";1;", ";1,0;").replace("treated;;", "treated;NA;"), "utf-8-sig"),
        ("Liver study\n\nPath\tExperiment\tBioreplicate\tData type\n" + MANIFEST.replace("\n", "\t\n"), "utf-8"),
    ],
)
def test_data_types_become_roles_however_it_was_saved(tmp_path, text, encoding):
    assert design(tmp_path / "files.txt", text, encoding) == DESIGN


def test_dda_runs_are_the_samples_where_there_is_no_dia_run(tmp_path):
    assert design(tmp_path / "a.fp-manifest", "a.raw\tx\t1\tDDA\n") == [("a", "x_1", "x", "dda", "sample")]


def test_one_without_data_types_is_known_by_its_suffix(tmp_path):
    assert design(tmp_path / "a.fp-manifest", "a.raw\tx\t1\n") == [("a", "x_1", "x", "", "sample")]
    with pytest.raises(InputError, match="no row is a header"):
        design(tmp_path / "a.tsv", "a.raw\tx\t1\n")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("GPF-DIA", "PRM", "row 5: the data type 'PRM'"),
        ("\t2\t", "\tB\t", "row 6: the bioreplicate 'B'"),
        ("DIA-Lib\n", "DIA-Lib\nTotal\n", "row 7: 'Total' is no run"),
        ("\tcontrol", "\t\tcontrol", "row 1: it has 5 cells"),
    ],
)
def test_a_fault_is_named_with_its_row(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        design(tmp_path / "a.fp-manifest", MANIFEST.replace(old, new))


def test_runs_that_were_moved_with_it_are_found_with_a_warning(tmp_path, caplog):
    (path := tmp_path / "a.fp-manifest").write_text("C:\\data\\b.raw\tx\t1\tDIA\n")
    with pytest.raises(InputError, match="is a path of Windows"):
        read_samplesheet(path)
    (tmp_path / "b.raw").touch()
    assert read_samplesheet(path)[0].path == tmp_path / "b.raw" and "beside it are used" in caplog.text
