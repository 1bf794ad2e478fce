"""Files that a recorded release stored open whole. Each stage gets the old release's files, never a fresh one."""

import json
import tarfile
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from commands import unbraid
from promises import offers

from unbraid.peptides.index import PeptideIndex

ARCHIVES = sorted(Path(__file__).parent.glob("*.tar.xz"))
FIRST_RELEASE = "03a6a2c"
MOST = 0.9  # of what the old release found; methods may change, and a file that is half read loses more


class Study:
    def __init__(self, folder, record):
        self.record = record
        self.models = folder / "work" / "study" / "models.parquet"
        self.folder, self.index = folder, folder / "work" / "study" / "index"
        self.psms, self.precursors = folder / "psms.parquet", folder / "precursors.parquet"
        self.entries = folder / "library" / "entries.parquet"
        self.searched = folder / "work" / "study" / "search" / "precursors.parquet"
        for path in (folder / "work" / "runs" / "tiny").glob("*.parquet"):
            setattr(self, "run_psms" if path.stem == "psms" else path.stem, path)


def release_of(archive):
    return archive.name.partition(".")[0]


# The first release had no examples, models, scored matches, psms of one run or de novo sequences.
after_the_first = pytest.mark.parametrize(
    "old", [path for path in ARCHIVES if release_of(path) != FIRST_RELEASE], indirect=True, ids=release_of
)


@pytest.fixture(scope="module", params=ARCHIVES, ids=release_of)
def old(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with tarfile.open(request.param) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return Study(folder, json.loads(request.param.with_name(f"{release_of(request.param)}.json").read_text()))


def run(*arguments):
    has_threads = arguments[0] not in ("import-library", "merge-de-novo", "report", "show")
    assert unbraid(*arguments, *(["--threads", 1] if has_threads else [])) == 0


def values(path, column):
    return pq.read_table(path, columns=[column])[column].to_pylist()


def rows(path):
    return pq.read_metadata(path).num_rows


def assert_finds_again(new, found, column="Modified.Sequence", new_column=None):
    before = set(values(found, column))
    assert len(before) > 100
    assert len(before & set(values(new, new_column or column))) >= MOST * len(before)


def test_every_release_has_its_study():
    assert [*map(release_of, ARCHIVES)] == sorted(path.stem for path in Path(__file__).parent.glob("*.json"))
    assert len(ARCHIVES) > 1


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


@after_the_first
def test_collect_examples_reads_candidates(old, tmp_path):
    run("collect-examples", old.candidates, old.features, old.store, "--out", out := tmp_path / "examples.parquet")
    assert_finds_again(out, old.examples, "sequence")


@after_the_first
@pytest.mark.parametrize("is_adapted_anew", [False, True])
def test_refine_reads_models_and_adapt_models_reads_examples(old, tmp_path, is_adapted_anew):
    models = tmp_path / "models.parquet" if is_adapted_anew else old.models
    if is_adapted_anew:
        run("adapt-models", old.examples, "--out", models)
    out = tmp_path / "refined.parquet"
    run("refine", old.candidates, old.features, old.store, "--index", old.index, "--models", models, "--out", out)
    assert_finds_again(out, old.precursors, new_column="modified_sequence")


def test_unimod_ptm_reads_refined_candidates(old, tmp_path):
    run("unimod-ptm", old.refined, old.features, old.store, "--out", out := tmp_path / "placed.parquet")
    assert_finds_again(out, old.placed, "modified_sequence")


@pytest.mark.parametrize("table", ["candidates", "refined", "placed"])
def test_percolate_reads_the_candidates_of_every_stage(old, tmp_path, table):
    run("percolate", getattr(old, table), "--fdr", 0.05, "--out", tmp_path)
    assert rows(tmp_path / "precursors.parquet") >= 0.8 * rows(old.searched)  # unrefined ones find fewer


@after_the_first
def test_rescore_reads_placed_candidates(old, tmp_path):
    run("rescore", old.placed, "--out", out := tmp_path / "scored.parquet")
    assert_finds_again(out, old.precursors, new_column="modified_sequence")


@after_the_first
def test_percolate_reads_scored_matches(old, tmp_path):
    run("percolate", old.scored, "--fdr", 0.05, "--out", tmp_path)
    assert_finds_again(tmp_path / "precursors.parquet", old.searched)


@after_the_first
def test_de_novo_reads_spectra_an_index_and_the_psms_of_a_run(old, tmp_path):
    searched = ["--psms", old.run_psms, "--index", old.index]
    run("de-novo", old.spectra, old.features, old.store, *searched, "--out", out := tmp_path / "sequenced.parquet")
    before = set(values(old.sequenced, "MS2.Scan"))
    assert len(before & set(values(out, "MS2.Scan"))) >= MOST * len(before) > 0


@after_the_first
def test_merge_de_novo_reads_sequences_and_keeps_its_columns(old, tmp_path):
    run("merge-de-novo", old.sequenced, "--fdr", 0.05, "--out", tmp_path)
    sequences = [values(folder / "denovo.parquet", "Modified.Sequence") for folder in (tmp_path, old.folder)]
    assert sorted(sequences[0]) == sorted(sequences[1]) != []
    files = offers.published(tmp_path, "tiny")
    for name, columns in old.record["published_de_novo"].items():
        assert [column for column in columns if column not in files[name]] == [], name


@after_the_first
def test_the_report_reads_de_novo_sequences(old, tmp_path):
    run("report", old.precursors, "--denovo", old.folder / "denovo.parquet", "--out", out := tmp_path / "report.html")
    run("report", old.precursors, "--out", without := tmp_path / "without.html")
    assert out.read_text("utf-8").lower().count("de novo") > without.read_text("utf-8").lower().count("de novo")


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
