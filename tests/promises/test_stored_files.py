"""Files that a recorded release stored open whole. Each stage gets the old release's files, never a fresh one."""

import tarfile
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from commands import unbraid

from unbraid.peptides.index import PeptideIndex

ARCHIVES = sorted(Path(__file__).parent.glob("*.tar.xz"))
MOST = 0.9  # of what the old release found; methods may change, and a file that is half read loses more


class Study:
    def __init__(self, folder):
        self.folder, self.index = folder, folder / "work" / "study" / "index"
        self.psms, self.precursors = folder / "psms.parquet", folder / "precursors.parquet"
        self.entries = folder / "library" / "entries.parquet"
        self.searched = folder / "work" / "study" / "search" / "precursors.parquet"
        for path in (folder / "work" / "runs" / "tiny").glob("*.parquet"):
            setattr(self, path.stem, path)


@pytest.fixture(scope="module", params=ARCHIVES, ids=lambda path: path.name.partition(".")[0])
def old(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with tarfile.open(request.param) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return Study(folder)


def run(*arguments):
    assert unbraid(*arguments, *([] if arguments[0] in ("import-library", "report", "show") else ["--threads", 1])) == 0


def values(path, column):
    return pq.read_table(path, columns=[column])[column].to_pylist()


def rows(path):
    return pq.read_metadata(path).num_rows


def assert_finds_again(new, found, column="Modified.Sequence", new_column=None):
    before = set(values(found, column))
    assert len(before) > 100
    assert len(before & set(values(new, new_column or column))) >= MOST * len(before)


def test_a_release_is_recorded():
    assert ARCHIVES


def test_trace4d_reads_a_run_store(old, tmp_path):
    run("trace4d", old.store, "--out", out := tmp_path / "features.parquet")
    assert rows(out) >= MOST * rows(old.features)


def test_demux_reads_features(old, tmp_path):
    run("demux", old.features, old.store, "--out", out := tmp_path / "spectra.parquet")
    assert rows(out) >= MOST * rows(old.spectra)


def test_an_index_holds_all_its_forms(old):
    index = PeptideIndex(old.index)
    assert sum(len(forms.mass) for forms in index.slices()) == index.description["counts"]["forms"]


def test_open_search_reads_spectra_and_an_index(old, tmp_path):
    run("open-search", old.spectra, "--index", old.index, "--out", out := tmp_path / "candidates.parquet")
    assert_finds_again(out, old.candidates, "modified_sequence")


def test_refine_reads_candidates(old, tmp_path):
    out = tmp_path / "refined.parquet"
    run("refine", old.candidates, old.features, old.store, "--index", old.index, "--out", out)
    assert_finds_again(out, old.precursors, new_column="modified_sequence")


def test_unimod_ptm_reads_refined_candidates(old, tmp_path):
    run("unimod-ptm", old.refined, old.features, old.store, "--out", out := tmp_path / "placed.parquet")
    assert_finds_again(out, old.placed, "modified_sequence")


@pytest.mark.parametrize("table", ["candidates", "refined", "placed"])
def test_percolate_reads_the_candidates_of_every_stage(old, tmp_path, table):
    run("percolate", getattr(old, table), "--fdr", 0.05, "--out", tmp_path)
    assert rows(tmp_path / "precursors.parquet") >= 0.8 * rows(old.searched)  # unrefined ones find fewer


def test_build_lib_reads_psms(old, tmp_path):
    run("build-lib", old.psms, "--out", tmp_path)
    assert_finds_again(tmp_path / "entries.parquet", old.entries, "modified_sequence")


def test_import_library_reads_entries(old, tmp_path):
    run("import-library", old.entries, "--out", out := tmp_path / "entries.parquet")
    for column in ("modified_sequence", "fragment_mz", "protein_group"):
        assert values(out, column) == values(old.entries, column)


def test_quantify_reads_a_library_psms_and_features(old, tmp_path):
    searched = ["--library", old.entries, "--psms", old.psms, "--features", old.features]
    run("quantify", old.store, *searched, "--out", out := tmp_path / "quantities.parquet")
    run("merge-quantities", out, "--library", old.entries, "--precursors", old.searched, "--out", tmp_path)
    assert_finds_again(tmp_path / "precursors.parquet", old.precursors)


def test_merge_quantities_reads_quantities_and_precursors(old, tmp_path):
    run("merge-quantities", old.quantities, "--library", old.entries, "--precursors", old.searched, "--out", tmp_path)
    new = tmp_path / "precursors.parquet"
    assert sorted(values(new, "Precursor.Id")) == sorted(values(old.precursors, "Precursor.Id"))
    measured = [sum(1 for value in values(path, "Precursor.Quantity") if value) for path in (new, old.precursors)]
    assert measured[0] >= MOST * measured[1] > 0


def test_the_report_reads_all_tables_and_the_record(old, tmp_path):
    tables = [f"--{name.replace('_', '-')}={old.folder / name}.tsv" for name in ("mass_shifts", "sites", "entrapment")]
    more = ["--psms", old.psms, "--run-json", old.folder / "run.json", *tables]
    run("report", old.precursors, *more, "--out", out := tmp_path / "report.html")
    assert f"{rows(old.precursors):,}" in out.read_text("utf-8")


def test_show_reads_a_folder_of_results(old, tmp_path):
    peptide = values(old.precursors, "Stripped.Sequence")[0]
    run("show", old.folder, peptide, "--out", out := tmp_path / "evidence.html")
    assert peptide in out.read_text("utf-8")
