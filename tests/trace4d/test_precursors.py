import numpy as np
import pyarrow as pa
import pytest

from unbraid.raw.shape import PeakShape
from unbraid.trace4d import precursors


def features(random, count):
    columns = {"mz": 500 + random.integers(0, 8, count) / 2, "time": random.uniform(0, 2000, count)}
    columns |= dict.fromkeys(("mobility", "faims"), np.zeros(count))
    return pa.table(columns | {"charge": random.integers(0, 4, count), "isotopes": random.integers(1, 4, count)})


@pytest.mark.parametrize("seed", range(3))
def test_survivors_are_joined_in_stretches_as_over_the_whole_run(seed, monkeypatch):
    monkeypatch.setattr(precursors, "SURVIVORS_PER_JOIN", 7)
    random, shape = np.random.default_rng(seed), PeakShape(seconds=3.0, mobility=0.0, ms1_ppm=4.0, ms2_ppm=5.0)
    known, survivors = features(random, 900), features(random, 200)
    seen = precursors._seen_in(known, survivors, shape)
    assert seen.tolist() == precursors._coincide(known, survivors, shape).tolist()
    assert 20 < seen.sum() < 180
