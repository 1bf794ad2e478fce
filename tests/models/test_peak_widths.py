from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

from unbraid.models.peak_widths import measure_widths
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import passed_isotopes
from unbraid.tables.columns import with_columns


def store_of(cycle):
    times = np.arange(0, 700, cycle)
    return SimpleNamespace(times=times, lane_start=np.array([0, len(times)]), scans=lambda lane, column: times)


STORE = store_of(1.0)


def features(count):
    random = np.random.default_rng(0)
    time, height = random.uniform(30, 600, count), random.lognormal(8, 1, count)
    width = (2 + time / 300) * np.where(height > np.quantile(height, 0.92), 1.6, 1)
    first = time.astype(int) - 20
    traces = np.exp(-0.5 * ((first[:, None] + np.arange(40) - time[:, None]) / width[:, None]) ** 2)
    same = {"lane": 0, "charge": 2, "signal_to_noise": 20.0}
    own = {"time": time, "intensity": height, "first_scan": first, "chromatogram": list(traces.astype(np.float32))}
    return pa.table({name: np.full(count, value) for name, value in same.items()} | own)


def test_the_width_follows_time_and_not_the_overloaded_peaks():
    widths = measure_widths(features(800), STORE, PeakShape(3.5, 0, 3, 3))
    assert widths.at(np.array([60.0, 300, 570])) == pytest.approx([2.2, 3, 3.9], rel=0.04)


def test_counting_noise_does_not_narrow_finely_sampled_peaks():
    random = np.random.default_rng(0)
    cycle, deviation, count = 0.3, 2.0, 800
    time = random.uniform(30, 600, count)
    first = (time / cycle).astype(int) - 25
    expected = 12 * np.exp(-0.5 * (((first[:, None] + np.arange(50)) * cycle - time[:, None]) / deviation) ** 2)
    traces = list(random.poisson(expected).astype(np.float32))
    noisy = with_columns(features(count), {"time": time, "first_scan": first, "chromatogram": pa.array(traces)})
    widths = measure_widths(noisy, store_of(cycle), PeakShape(deviation, 0, 3, 3))
    assert widths.at(np.array([300.0])) == pytest.approx([deviation], rel=0.06)


def test_with_few_peaks_the_run_has_one_width():
    assert measure_widths(features(20), STORE, PeakShape(3.5, 0, 3, 3)).at(np.array([60.0, 570])).tolist() == [3.5, 3.5]


def test_a_narrow_window_cuts_the_envelope():
    mz, charge = np.array([600.8]), np.array([2])
    own, above, wide = (np.ravel(passed_isotopes(mz, charge, *ends)) for ends in ((599, 601), (601, 603), (590, 620)))
    rate = 1201.6 / 1850
    assert own == pytest.approx([np.exp(-rate), 0])
    assert wide == pytest.approx([1, rate], abs=0.002)
    assert above == pytest.approx([1 - np.exp(-rate), rate / (1 - np.exp(-rate))], abs=0.01)
