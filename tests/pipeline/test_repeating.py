"""A second call repeats what has changed, and only that."""

import json
import os
import shutil

import pytest
from commands import published, unbraid

from unbraid.quantify import FILES as QUANTITY_FILES

STUDY_WIDE = {"percolate", "build-lib", "quantify", "merge-quantities", "report"}
SEARCH = {"open-search", "refine", "unimod-ptm", "rescore", *STUDY_WIDE}


@pytest.fixture(scope="module")
def folder(simulated, tmp_path_factory):
    folder = tmp_path_factory.mktemp("repeating")
    shutil.copy(simulated / "tiny-orbitrap.mzML", folder / "a.mzML")
    shutil.copy(simulated / "proteins.fasta", folder / "p.fasta")
    return folder


@pytest.fixture
def repeated(folder, monkeypatch):
    """A function that calls `unbraid run` on a finished study, and returns the stages that really ran."""
    monkeypatch.chdir(folder)

    def call(*options, runs=("a.mzML",), database=("--fasta", "p.fasta")):
        assert unbraid("run", *runs, *database, "--out", "out", *options) == 0
        steps = json.loads((folder / "out" / "run.json").read_text())["stages"]
        return {step["stage"] for step in steps if not step["reused"]}

    call()
    return call


def test_a_setting_repeats_its_stage_and_those_after_it(repeated):
    assert repeated() == set()
    assert repeated("--fdr", 0.05) == STUDY_WIDE


def test_an_edited_input_is_noticed_though_its_size_and_date_are_kept(repeated, folder):
    fasta, before = folder / "p.fasta", (folder / "p.fasta").stat()
    fasta.write_bytes(fasta.read_bytes().replace(b"AK", b"GK", 1))
    os.utime(fasta, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert repeated() == {"build-index", *SEARCH}


def test_a_damaged_stored_file_is_named_and_made_again(repeated, folder, capsys):
    before = (folder / "out" / "precursors.tsv").read_bytes()
    os.truncate(folder / "out" / "work" / "runs" / "a" / "quantities.parquet", 100)
    assert repeated() == {"quantify", "merge-quantities", "report"}
    assert "work/runs/a/quantities.parquet was changed, damaged or removed" in capsys.readouterr().err
    assert (folder / "out" / "precursors.tsv").read_bytes() == before


def test_runs_that_fail_are_named_and_the_rest_give_the_tables_of_a_study_without_them(repeated, folder, capsys):
    whole, before = (folder / "a.mzML").read_bytes(), (folder / "out" / "precursors.tsv").read_bytes()
    (folder / "cut.mzML").write_bytes(whole[:200_000])
    # Damage in the middle shows only once the run is converted.
    middle = whole.index(b"<binary>", len(whole) // 2)
    (folder / "holed.mzML").write_bytes(whole[:middle] + b"<" * 8 + whole[middle + 8 :])
    runs = ("gone.mzML", "cut.mzML", "holed.mzML", "a.mzML")
    assert unbraid("run", *runs[2:], "--fasta", "p.fasta", "--out", "out") == 2
    assert "holed.mzML" in capsys.readouterr().err
    assert repeated("--skip-failed-runs", runs=runs) == {"report"}
    assert "Left out, as they failed: gone, cut, holed" in capsys.readouterr().out
    record = json.loads((folder / "out" / "run.json").read_text())
    assert "cut off" in record["skipped_runs"]["cut"] and list(record["runs"]) == list(record["design"]) == ["a"]
    assert (folder / "out" / "precursors.tsv").read_bytes() == before
    assert unbraid("run", *runs[:3], "--fasta", "p.fasta", "--out", "none", "--skip-failed-runs") == 2


def test_predictions_repeat_refining_and_cannot_go_with_a_library(repeated, folder, capsys):
    predictions = ("--predictions", shutil.copy(folder / "out" / "library" / "library.tsv", folder / "predicted.tsv"))
    assert repeated(*predictions) - {"collect-examples"} == SEARCH - {"open-search"} | {"adapt-models"}
    assert unbraid("run", "a.mzML", "--library", "predicted.tsv", *predictions, "--out", "out") == 2
    assert "--library skips it" in capsys.readouterr().err


def test_a_joined_library_needs_a_search(repeated, folder, capsys):
    library = shutil.copy(folder / "out" / "library" / "library.tsv", folder / "joined.tsv")
    for more, cause in (((), "no proteins were given"), (("--library", library), "--library skips it")):
        assert unbraid("run", "a.mzML", "--joined-library", library, *more, "--out", "out") == 2
        assert cause in capsys.readouterr().err


def test_the_pseudo_spectra_can_be_switched_off(repeated, folder):
    assert (folder / "out" / "pseudo" / "a.mzML").exists()
    repeated("--no-pseudo-mzml")
    assert not (folder / "out" / "pseudo").exists()


def test_a_new_design_repeats_only_the_tables(repeated, folder):
    (folder / "sheet.csv").write_text("sample,file,condition\nliver,a.mzML,treated\n")
    assert repeated("--samplesheet", "sheet.csv", runs=()) == {"merge-quantities", "report"}
    assert '"treated","liver"' in (folder / "out" / "msstats.csv").read_text()


def test_a_stored_index_gives_the_same_tables_and_brings_its_settings(repeated, folder, capsys):
    before = (folder / "out" / "precursors.tsv").read_bytes()
    assert unbraid("build-index", "--fasta", "p.fasta", "--out", "index") == 0
    assert repeated(database=("--index", "index")) == SEARCH
    assert (folder / "out" / "precursors.tsv").read_bytes() == before
    assert unbraid("run", "a.mzML", "--index", "index", "--missed-cleavages", 2, "--out", "out") == 2
    assert "it was built with --missed-cleavages 1, and 2 is asked for" in capsys.readouterr().err


def test_a_library_skips_the_search_whose_files_are_withdrawn_unless_edited(repeated, folder, capsys):
    assert unbraid("run", "a.mzML", "--library", "out/library/library.tsv", "--out", "out") == 2
    assert "this would write into the input" in capsys.readouterr().err
    library = ("--library", shutil.copy(folder / "out" / "library" / "library.tsv", folder))
    (folder / "out" / "peptides.tsv").write_text("my notes")
    assert repeated(database=library) == {"import-library", "quantify", "merge-quantities", "report"}
    runner = {"report.html", "run.json", "unbraid_mqc.tsv", "warnings.tsv", "methods.md", "unbraid.log"}
    assert published(folder / "out") == {*QUANTITY_FILES, "peptides.tsv"} | runner
    assert len((folder / "out" / "precursors.tsv").read_text().splitlines()) > 300

    for edge in (399.5, 399.0):
        (folder / "windows.csv").write_text("".join(f"{edge + 15 * at},{415.5 + 15 * at}\n" for at in range(40)))
        assert "convert" in repeated("--windows", "windows.csv", database=library)
