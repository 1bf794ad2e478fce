from dataclasses import asdict, replace

import numpy as np
import pytest

from unbraid.raw.views import read_view
from unbraid.tables.merging import merged_points
from unbraid.tables.packing import pack
from unbraid.tables.parquet import write_table
from unbraid.tables.scan import Scan
from unbraid.tables.store import PEAK_COLUMNS, RUN_STORE, SCAN_FIELDS, Lane, RunStore
from unbraid.tables.store_writer import write_store


@pytest.mark.parametrize("by_mz", [True, False])
def test_merged_points_are_those_that_reach_the_lane(by_mz):
    random = np.random.default_rng(0)
    counts = random.integers(0, 12, (3, 20))
    end = np.cumsum(counts).reshape(counts.shape)
    mz = np.concatenate([np.sort(random.random(count, np.float32)) for count in counts.ravel()])
    high = random.random(len(mz), np.float32)
    start, points = merged_points(mz, high, end - counts, end, 0.4, by_mz)
    for scan, own in enumerate(np.split(points, start[1:-1])):
        held = [point for lane in range(3) for point in range(end[lane, scan] - counts[lane, scan], end[lane, scan])]
        passing = [point for point in held if high[point] > 0.4]
        assert own.tolist() == (sorted(passing, key=mz.__getitem__) if by_mz else passing)


def test_a_pseudo_window_of_version_2_keeps_its_isolation(tmp_path):
    peaks = dict(zip(PEAK_COLUMNS, np.float32([[300, 700], [5, 6], [0.9, 1], [480, 510], [520, 550]]), strict=True))
    columns = {name: [0] for name, _ in SCAN_FIELDS} | {"peak_count": [2]}
    columns |= {name: [pack(values)] for name, values in peaks.items()}
    metadata = {"run": "old", "acquisition": "dia", "lanes": [asdict(Lane("dia", 500, 530, 0.8, 1.1))]}
    write_table(tmp_path / "store", replace(RUN_STORE, version=2), RUN_STORE.table(columns), metadata)
    read = RunStore(tmp_path / "store").read(0)
    assert all(np.array_equal(getattr(read, name), values) for name, values in peaks.items())


def test_finely_sampled_scans_are_pooled_alike_whatever_is_read(tmp_path):
    with write_store(tmp_path / "store", {"run": "fine", "acquisition": "dia"}) as writer:
        writer.lanes.append(Lane("dia", 500, 530, 0.8, 1.1))
        for number in range(101):
            writer.add(0, Scan(number, 2, 0.25 * number, *np.float32([[600 + number], [8], [1]]), (500, 530)))
    store = RunStore(tmp_path / "store")
    whole = read_view(store, [0], -np.inf, np.inf, 1.4)
    assert whole.time == pytest.approx(0.375 + np.arange(25))
    assert np.add.reduceat(whole.intensity, whole.start[:-1]).tolist() == [8] * 25
    part = read_view(store, [0], 10.3, 14.1, 1.4)
    assert set(part.time) < set(whole.time)
    assert part.time[1] < 10.3 < 14.1 < part.time[-2]
    assert len(read_view(store, [0], -np.inf, np.inf, 0.4).time) == 101
