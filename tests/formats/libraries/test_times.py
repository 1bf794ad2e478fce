"""Libraries in which some entries have no retention time."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from commands import unbraid

from unbraid.formats.libraries.times import PredictedTimes, with_times

SCALE = list(np.linspace(-30.5, 120.5, 40))


def predicted_rows(times, peptides=None):
    def predict(_, retention):
        rows = np.flatnonzero(np.isnan(retention))
        return PredictedTimes(rows, np.full(len(rows), 77.0), 1.0)

    names = [str(name) for name in peptides or range(len(times))]
    entries = with_times("library", pa.table({"modified_sequence": names, "retention": times}), predict)
    return np.flatnonzero(entries["retention"].to_numpy() == 77).tolist()


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([0.0, *SCALE], []),  # the first of the iRT peptides
        ([0.0] * 5 + SCALE, [0, 1, 2, 3, 4]),
        ([-1.0] * 5 + SCALE, [0, 1, 2, 3, 4]),
        ([0.0, 20.0, 35.0, 50.0], [0]),
        ([0.0, 1.0, 50.0, 100.0], []),
        ([np.nan, np.inf, *SCALE], [0, 1]),
        (list(np.arange(-5.0, 20).repeat(6)), []),  # rounded times
    ],
)
def test_a_placeholder_is_told_from_a_time(times, expected):
    assert predicted_rows(times) == expected


def test_another_charge_of_the_peptide_gives_the_time():
    assert predicted_rows([np.nan, 20.0, np.nan, 50.0], ["A", "A", "B", "C"]) == [2]


def test_entries_without_a_time_are_found_like_the_others(simulated, baseline, tmp_path):
    library = pd.read_parquet(baseline / "library/entries.parquet", columns=["sequence"])
    timeless = set(library["sequence"].drop_duplicates()[::3])
    table = pd.read_csv(baseline / "library/library.tsv", sep="\t")
    (time,) = (name for name in table if name in ("RT", "iRT", "NormalizedRetentionTime", "Tr_recalibrated"))
    is_timeless = table["PeptideSequence"].isin(timeless)
    table[time] = table[time].mask(is_timeless, np.where(table["PeptideSequence"].str.len() % 2, 0, np.nan))
    table.to_csv(tmp_path / "gaps.tsv", sep="\t", index=False)
    run = simulated / "tiny-orbitrap.mzML"
    assert unbraid("run", run, "--library", tmp_path / "gaps.tsv", "--out", tmp_path / "out") == 0
    found = set(pd.read_parquet(tmp_path / "out/precursors.parquet")["Stripped.Sequence"])
    assert len(found & timeless) > 0.9 * len(timeless) > 100
    assert "have no retention time" in (tmp_path / "out/warnings.tsv").read_text()
