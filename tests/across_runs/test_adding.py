"""What a joined run adds to a study, and at what error rate."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from commands import unbraid

from unbraid.across_runs import correlate_runs, join_runs
from unbraid.errors import InputError
from unbraid.percolate.study_rates import BestMatches, run_best
from unbraid.simulate import simulate
from unbraid.tables.columns import with_columns
from unbraid.tables.store import RunStore

FDR = 0.01


def matches(random, present, strength, chance=4000):
    """The peptides under 10,000 are in the sample."""
    peptide = np.append(present, random.choice(100_000, chance, replace=False) + 10_000).astype(str)
    is_right = np.arange(len(peptide)) < len(present)
    return pa.table(
        {
            **dict.fromkeys(("sequence", "modified_sequence"), peptide),
            "charge": np.full(len(peptide), 2),
            "decoy": ~is_right & (random.random(len(peptide)) < 0.5),
            "fdr_class": pa.repeat("plain", len(peptide)),
            "score": random.normal(strength * is_right),
        }
    )


def study_rates(single, joined=None):
    rates = BestMatches("precursor")
    rates.add(run_best("precursor", single))
    if joined is not None:
        rates.corroborate(run_best("precursor", joined))
    rates.estimate(0.0)
    return rates


def test_a_joined_run_adds_precursors_at_the_claimed_rate_though_it_repeats_chance_matches():
    counts = np.zeros((2, 2))
    for seed in range(20):
        random = np.random.default_rng(seed)
        single = matches(random, np.arange(2000), 3.5)
        chance = single["sequence"].to_numpy().astype(int) >= 10_000
        score = np.where(chance, 0.5 * single["score"].to_numpy(), 3.5) + random.normal(size=len(single))
        for count, joined in zip(counts, (None, with_columns(single, {"score": score})), strict=True):
            q = study_rates(single, joined).columns(single)["global_precursor_q"]
            passing = (q <= FDR) & ~single["decoy"].to_numpy()
            count += passing.sum(), (passing & chance).sum()
    assert counts[1, 0] > 1.08 * counts[0, 0]
    assert 0.7 * FDR < counts[1, 1] / counts[1, 0] < 1.15 * FDR


def test_a_blank_joined_run_changes_no_rate():
    single = matches(np.random.default_rng(0), np.arange(500), 3.5)
    alone, beside = (study_rates(single, joined).columns(single) for joined in (None, single.slice(0, 0)))
    np.testing.assert_equal(alone, beside)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    size = {"minutes": 0.3, "fwhm": 4.0, "load": 0.02}
    made = [simulate(folder, "diapasef", name=f"r{n}", replicate=n, retention_shift=n / 2, **size) for n in range(3)]
    options = ["--fasta", made[0].fasta, "--fdr", 0.05, "--threads", 1, "--out", folder / "out"]
    assert unbraid("run", *(one.run for one in made), *options, "--across-runs") == 0
    return folder / "out", pd.read_csv(made[0].truth, sep="\t")


def test_what_the_joined_run_adds_is_right_in_the_library_and_quantified_in_single_runs(cohort):
    out, truth = cohort
    psms = pd.read_parquet(out / "psms.parquet").query("~decoy and precursor_q <= 0.05")
    added = psms.query("run == 'across-runs'").drop_duplicates(["modified_sequence", "charge"])
    assert len(added) >= 20
    assert added["sequence"].str.replace("I", "L").isin(truth["Stripped.Sequence"].str.replace("I", "L")).mean() > 0.85
    assert set(added["modified_sequence"]) <= set(pd.read_parquet(out / "library/entries.parquet")["modified_sequence"])
    rows = pd.read_parquet(out / "precursors.parquet")
    assert set(rows["Run"]) == {"r0", "r1", "r2"}
    quantified = rows[rows["Precursor.Quantity"] > 0]["Precursor.Id"]
    assert (added["modified_sequence"] + added["charge"].astype(str)).isin(quantified).mean() > 0.5
    assert "What joining adds" in (out / "report.html").read_text("utf-8")
    counts = {step["stage"]: step["counts"] for step in json.loads((out / "run.json").read_text())["stages"]}
    assert (
        counts["join-runs"]["runs"] == 3
        and 0 < counts["correlate-runs"]["dropped"] < counts["correlate-runs"]["peaks"] / 5
    )


def test_files_of_other_runs_are_refused(cohort, tmp_path):
    def files(table, *runs):
        return [cohort[0] / "work" / "runs" / run / f"{table}.parquet" for run in runs]

    with pytest.raises(InputError, match="in the order of the run stores"):
        join_runs(files("store", "r0", "r1"), files("candidates", "r1", "r0"), tmp_path / "out")
    own = [files(table, "across-runs")[0] for table in ("spectra", "features", "store")]
    with pytest.raises(InputError, match="'r2', whose store is not among those given"):
        correlate_runs(*own, files("store", "r0", "r1"), tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_one_run_is_refused_before_any_work(simulated, tmp_path, capsys):
    options = ["--fasta", simulated / "proteins.fasta", "--out", tmp_path / "out", "--across-runs"]
    assert unbraid("run", simulated / "tiny-orbitrap.mzML", *options) == 2
    assert "at least two DIA runs" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_runs_that_do_not_fit_are_named_and_leave_a_blank(baseline, tmp_path):
    work = baseline / "work" / "runs"
    files = (
        [work / run / f"{name}.parquet" for run in ("tiny-diapasef", "tiny-orbitrap")]
        for name in ("store", "candidates")
    )
    assert join_runs(*files, tmp_path / "store") == {"runs": 0, "left_out": 2, "peaks": 0}
    causes = [run["left_out"] for run in RunStore(tmp_path / "store").metadata["joined"]["runs"]]
    assert "no other run can be joined to it" in causes and any("its windows are not" in cause for cause in causes)
