import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from unbraid.unimod_ptm import unimod_ptm
from unbraid.unimod_ptm.stage import FEWEST_PLACED, _worth_placing


def test_a_recurring_shift_is_placed_before_better_scoring_chance_ones_as_target_or_decoy():
    count = 2 * FEWEST_PLACED
    score, recurs = np.linspace(1, 0, count), np.arange(count) >= count - 2
    candidates = pa.table(
        {
            "variable_mods": np.zeros(count, np.int8),
            "mass_shift": np.where(recurs, 79.97, 100 + score),
            "shift_popularity": np.log1p(5.0 * recurs),
            "contest": np.arange(count),
            "decoy": np.arange(count) % 2 == 1,
        }
    )
    rows = _worth_placing(candidates, score).tolist()
    assert rows[-2:] == [count - 2, count - 1]
    assert rows[:-2] == list(range(len(rows) - 2)) and len(rows) < 0.6 * count


def test_placing_in_stretches_of_time_changes_nothing_but_the_order(baseline, tmp_path, monkeypatch):
    work = baseline / "work" / "runs" / "tiny-orbitrap"
    monkeypatch.setattr("unbraid.unimod_ptm.stage.ROWS_PER_STRETCH", 4)
    counts = unimod_ptm(*(work / f"{name}.parquet" for name in ("refined", "features", "store")), tmp_path / "placed")
    assert counts["placed"] > 12
    keys = [(name, "ascending") for name in ("contest", "modified_sequence", "charge", "time", "site_confidence")]
    whole, parts = (
        pq.read_table(path).sort_by(keys).to_pandas() for path in (work / "placed.parquet", tmp_path / "placed")
    )
    assert parts.equals(whole)
