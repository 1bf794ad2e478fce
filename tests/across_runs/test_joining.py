"""Pooling points, reading a run on the reference's scales, and which runs are joined."""

from collections import defaultdict

import numpy as np
import pyarrow as pa
import pytest
from made_peaks import peaks_of, random_peaks

from unbraid.across_runs import pooling
from unbraid.across_runs.aligned import AlignedRun
from unbraid.across_runs.alignment import Alignment, Landmarks, align, hindrance, partner_lanes
from unbraid.models.mass_error import Calibration
from unbraid.raw.shape import PeakShape
from unbraid.tables.joined import evenly_chosen
from unbraid.tables.scan import Scan
from unbraid.tables.store import Lane, RunStore
from unbraid.tables.store_writer import write_store

SHAPE = PeakShape(2.0, 0.01, 5.0, 8.0)
LANES = [Lane("ms1"), Lane("dia", 400, 425), Lane("dia", 425, 450)]


@pytest.mark.parametrize("mobility", [True, False])
def test_pooling_equals_plain_sums_by_cell(mobility):
    parts = [random_peaks(np.random.default_rng(run), 600, 3, mobility) for run in range(4)]
    cells = defaultdict(list)
    for part in parts:
        for at in range(part.start[1], part.start[2]):
            column = np.log(float(part.mz[at])) * 1e6 // (pooling.MZ_CELL * SHAPE.ms2_ppm)
            row = mobility and np.log(part.mobility[at] / 0.1) // (pooling.MOBILITY_CELL * SHAPE.mobility)
            cells[column, row].append((part.mz[at], part.mobility[at], part.intensity[at]))
    points = [np.array(cell, float).T for cell in cells.values()]
    expected = np.array([(*np.average(own[:2], 1, own[2]), own[2].sum() / 4) for own in points], np.float32)
    scan = pooling.pooled_scan(parts, 1, 4, False, SHAPE._replace(mobility=SHAPE.mobility * mobility))
    assert len(scan.mz) == len(cells) < 200 and (np.diff(scan.mz) >= 0).all()
    found = np.column_stack([scan.mz, scan.mobility if mobility else 0 * scan.mz, scan.intensity])
    np.testing.assert_allclose(found[np.argsort(found[:, 2])], expected[np.argsort(expected[:, 2])], 1e-6)


def test_points_that_know_their_isolation_keep_it():
    parts = [peaks_of(1, np.zeros(1, int), [mz], [8], [1], ([low], [low + 9])) for mz, low in ((500.001, 7), (500, 3))]
    scan = pooling.pooled_scan(parts, 0, 2, False, SHAPE)
    assert (scan.isolated_low.tolist(), scan.isolated_high.tolist(), scan.intensity.tolist()) == (
        [3, 7],
        [12, 16],
        [4, 4],
    )


def store_of(path, lanes=LANES, mz=500.0, mobility=1.0):
    """A scan a second in each lane, whose one peak is as high as the scan is late."""
    with write_store(path, {"run": path.name, "acquisition": "dia"}) as store:
        store.lanes = lanes
        for second in range(100):
            for lane in range(len(lanes)):
                store.add(lane, Scan(second, 2, second, *np.float32([[mz], [second], [mobility]])))
    return RunStore(path)


def anchors_of(names, time, mobility=1.0, ppm=0.0):
    calibration = Calibration(np.arange(2.0), np.full((3, 2), ppm), np.arange(2.0), np.zeros((3, 2)), 1.0)
    return Landmarks(pa.array(names.astype(str)), time, np.full(len(time), mobility), calibration, calibration)


def test_a_run_is_read_at_the_times_masses_and_mobilities_of_the_reference(tmp_path):
    names, time = np.arange(400), np.linspace(0, 99, 400)
    later = time + 3 + 4 * np.sin(time / 30)
    later[::10] = 50  # false matches
    alignment, fit = align(anchors_of(names, time), anchors_of(names[::-1], later[::-1], 1.02, 10.0))
    assert fit["shared"] == 400 and fit["scatter_seconds"] < 0.1
    store = store_of(tmp_path / "run", mz=500.005, mobility=1.02)
    peaks = AlignedRun(store, Alignment.from_metadata(alignment.as_metadata()), [0, 1, 2]).read(1, np.arange(110.0))
    assert np.diff(peaks.start)[:96].all() and not np.diff(peaks.start)[100:].any()
    np.testing.assert_allclose(peaks.intensity[:96], np.arange(96) + 3 + 4 * np.sin(np.arange(96) / 30), atol=0.7)
    np.testing.assert_allclose(peaks.mz, 500, 2e-7)
    np.testing.assert_allclose(peaks.mobility, 1, 1e-5)


def test_other_windows_or_another_fraction_are_not_joined_and_another_order_of_lanes_is(tmp_path):
    names, time = np.arange(200), np.linspace(0, 99, 200)
    reference, turned = (store_of(tmp_path / "a"), anchors_of(names, time)), store_of(tmp_path / "b", LANES[::-1])
    assert partner_lanes(reference[0], turned) == [2, 1, 0]
    assert hindrance(reference, (turned, anchors_of(names + 50, time))) == ""
    assert "shares only 30 of its 200" in hindrance(reference, (turned, anchors_of(names + 170, time)))
    shifted = store_of(tmp_path / "c", [*LANES[:2], Lane("dia", 430, 455)])
    assert hindrance(reference, (shifted, reference[1])) == "its windows are not those of a"
    assert hindrance(reference, (store_of(tmp_path / "d", [Lane("dda")]), reference[1])) == "it is no DIA run"


def test_a_large_study_gives_runs_from_all_over_it():
    assert evenly_chosen(range(1000), 4) == [0, 250, 500, 750]
    assert evenly_chosen("abc", 16) == ["a", "b", "c"]
