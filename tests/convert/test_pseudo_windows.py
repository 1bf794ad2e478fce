import numpy as np
import pytest
from convert.helpers import bounds, store_of

from unbraid.formats.runs.pasef import FramePeaks, Window
from unbraid.formats.runs.tdf_calibration import scan_to_mobility
from unbraid.formats.runs.tdf_writer import MOBILITY_ROW, SCAN_COUNT, Frame, write_tdf
from unbraid.tables.store import BORROWED

MOBILITY = scan_to_mobility(MOBILITY_ROW, np.arange(SCAN_COUNT)).astype(np.float32)


def diagonal(offset, width, height):
    return [Window(scan, scan + height, 1000 - 0.7 * scan + offset, width) for scan in range(100, 700, height)]


def record(folder, groups, order):
    """One point in each mobility scan of each frame, whose intensity is the frame's number."""
    rng, start = np.random.default_rng(1), np.arange(SCAN_COUNT + 1)
    frames = [
        Frame(number, group, FramePeaks(start, rng.integers(300_000, size=SCAN_COUNT), np.full(SCAN_COUNT, number)))
        for number, group in enumerate(order, 1)
    ]
    write_tdf(folder / "run.d", frames, groups, "timsTOF")
    return store_of(folder / "run.d", folder)


@pytest.mark.parametrize(
    ("groups", "cycle", "passes", "width"),
    [
        ([diagonal(25 * i, 25, 1) for i in range(4)], [0, 1, 2, 3, 4], 1, 30),
        ([diagonal(25 * i, 25, 1) for i in range(4)], [0, 1, 2, 0, 3, 4], 1, 30),
        ([diagonal(25 * i, 25, 1) for i in range(4)], [1, 2, 3, 4], 1, 30),
        ([diagonal(12 * i, 36, 1) for i in range(6)], [0, 1, 2, 3, 4, 5, 6], 1, 30),
        ([diagonal(0, 210, 40)], [0, 1], 1, 140),
        ([diagonal(offset, 90, 40) for offset in (0, 90, 30, 120)], [0, 1, 2, 0, 3, 4], 2, 60),
        ([diagonal(24 * i, 24, 40) for i in range(4)], [0, 1, 2, 3, 4], 1, 30),
    ],
    ids=["synchro", "two MS1", "no MS1", "midia", "one slice frame", "shifted sub-cycles", "narrow slices"],
)
def test_each_lane_holds_just_the_points_that_isolated_part_of_it(tmp_path, groups, cycle, passes, width):
    store = record(tmp_path, groups, order := cycle * 4)
    low, high = np.array(bounds(store)).T
    assert (low[1:] == high[:-1]).all()
    assert set(high - low) == {width}
    points = [
        (number, MOBILITY[scan], np.float32(centre - span / 2), np.float32(centre + span / 2))
        for number, group in enumerate(order, 1)
        for first, end, centre, span in (groups[group - 1] if group else [])
        for scan in range(first, end)
    ]
    stored = 0
    for index in store.lanes_of("dia"):
        lane, peaks = store.lanes[index], store.read(index)
        expected = sorted(point for point in points if point[3] > lane.low + 0.02 and point[2] < lane.high - 0.02)
        columns = peaks.intensity, peaks.mobility, peaks.isolated_low, peaks.isolated_high
        assert sorted(zip(*columns, strict=True)) == expected
        assert all((np.diff(mz) >= 0).all() for mz in np.split(peaks.mz, peaks.start[1:-1]))
        np.testing.assert_allclose([lane.mobility_low, lane.mobility_high], np.quantile(columns[1], [0, 1]), atol=1e-3)
        stored += len(expected)
    assert len(store.scans(len(store.lanes) // 2, "time")) == 4 * passes
    assert len(points) <= stored <= 2.55 * len(points)
    counts = [store.scans(lane, "peak_count") - store.scans(lane, BORROWED) for lane in store.lanes_of("dia")]
    assert np.concatenate(counts).sum() == len(points)


def test_many_tall_windows_in_a_frame_are_ordinary(tmp_path):
    store = record(tmp_path, [[Window(100 + 120 * i, 220 + 120 * i, 900 - 100 * i, 25) for i in range(5)]], [0, 1] * 3)
    assert bounds(store) == [(487.5 + 100 * i, 512.5 + 100 * i) for i in range(5)]
    assert len(store.read(1).isolated_low) == 0
