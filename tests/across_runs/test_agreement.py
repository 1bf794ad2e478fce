"""Telling a precursor's own fragments from others' by how they go from run to run."""

import numpy as np
import pytest
from made_peaks import random_peaks

from unbraid.across_runs.agreement import MZ_KERNEL, TIME_KERNEL, IonSignals, SoughtIons, measure_signals, strays
from unbraid.raw.points import index_points
from unbraid.raw.shape import MOBILITY_KERNEL, PeakShape

RUNS, IONS = 8, 2000


@pytest.mark.parametrize("seed", range(3))
def test_sightings_equal_a_plain_sum_over_all_points(seed):
    random, shape = np.random.default_rng(seed), PeakShape(1.5, 0.02, 10.0, 10.0)
    peaks = random_peaks(random)
    points, scan = index_points(peaks, 50.0), np.repeat(np.arange(20), np.diff(peaks.start))
    time, mobility, mz = random.uniform(0, 19, 3), random.uniform(0.97, 1.03, 3), random.uniform(500, 500.2, 6)
    found = measure_signals(points, SoughtIons(time, mobility, np.zeros(3), 2 * np.arange(4), mz), shape, 10.0)
    late = (scan - time.repeat(2)[:, None]) / shape.seconds
    offsets = (
        late / TIME_KERNEL,
        (peaks.mz / mz[:, None] - 1) * 1e5 / MZ_KERNEL,
        (peaks.mobility / mobility.repeat(2)[:, None] - 1) / (MOBILITY_KERNEL * shape.mobility),
    )
    signal = np.prod([(1 - own**2 / 7).clip(0) ** 2 for own in offsets], axis=0) * peaks.intensity / points.unit[scan]
    np.testing.assert_allclose(found.amount, signal.sum(axis=1), 1e-4)
    np.testing.assert_allclose(found.moment, (signal * late).sum(axis=1), 1e-3, 1e-3)


def counted(random, ions, apex=0.0):
    amount = random.poisson(ions, (IONS, RUNS)).astype(float)
    return IonSignals(amount, amount * apex + random.normal(0, np.sqrt(amount)))


@pytest.mark.parametrize("variation", [0.0, 0.6])
@pytest.mark.parametrize("ions", [0.5, 5, 500])
def test_own_fragments_stay_however_faint_and_in_replicates_too(ions, variation):
    random = np.random.default_rng(1)
    amount, apex = random.lognormal(0, variation, (IONS, RUNS)), random.normal(0, 0.3, (IONS, RUNS))
    assert strays(counted(random, ions * amount, apex), counted(random, 200 * amount, apex)).mean() < 0.01


def test_a_fragment_goes_if_its_amount_or_its_apex_varies_on_its_own():
    random = np.random.default_rng(2)
    amounts, apexes = random.lognormal(0, 0.6, (2, IONS, RUNS)), random.normal(0, 0.3, (2, IONS, RUNS))
    assert strays(counted(random, 50 * amounts[0]), counted(random, 200 * amounts[1])).mean() > 0.95
    assert strays(counted(random, 200, apexes[0]), counted(random, 200, apexes[1])).mean() > 0.9
