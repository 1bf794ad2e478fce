import numpy as np
import pytest
from scipy.stats import exponnorm

from unbraid.evidence.areas import read_traces
from unbraid.models.elution import GRID, STEP, IonTraces, fit_elution, half_height_widths
from unbraid.raw.points import index_points
from unbraid.tables.store import Peaks

SHARES = np.array([0.4, 0.3, 0.2, 0.1])


def fitted(heights):
    ones = np.ones((1, len(heights)), np.float32)
    return fit_elution(IonTraces(heights[None].astype(np.float32), ones, ones), ones, np.zeros((1, 3)))


@pytest.mark.parametrize(("width", "tail"), [(0.6, 0.01), (1, 0.01), (2, 0.01), (3, 0.01), (1, 1), (1, 2.5), (2, 1.2)])
@pytest.mark.parametrize("side", [1, -1])
def test_an_area_is_the_same_whatever_the_width_or_the_tail(width, tail, side):
    peak = exponnorm.pdf(side * GRID, tail, -min(tail, 1) * 0.7 * width, width)
    found = fitted(np.random.default_rng(0).poisson(1e4 * np.outer(SHARES, peak) + 5))
    assert found.area.sum() == pytest.approx(1e4 * peak.sum() * STEP, rel=0.08)
    assert half_height_widths(found.shape)[0] == pytest.approx(STEP * (peak > peak.max() / 2).sum(), abs=0.8)


def test_a_neighbour_on_one_ion_and_a_background_add_nothing():
    heights = 1e4 * np.outer(SHARES, exponnorm.pdf(GRID, 0.01)) + 100
    heights[1] += 2e4 * exponnorm.pdf(GRID, 0.01, 4)
    assert fitted(heights).area[0] == pytest.approx(1e4 * SHARES, rel=0.1)
    assert not fitted(0 * heights).area.any()


@pytest.mark.parametrize("cycle", [0.2, 1.0, 2.5])
def test_traces_keep_the_area_at_any_cycle(cycle):
    time = np.arange(0, 100, cycle)
    heights = 1000 * np.exp(-0.5 * ((time - 40.3) / 2) ** 2) + 1e-3
    columns = (values.astype(np.float32) for values in (np.full(len(time), 500), heights, 0 * time, time[:0], time[:0]))
    points = index_points(Peaks(time, np.arange(len(time) + 1), *columns), 30.0)
    ions = np.array([[[500.0, 0], [600, 601], [499, 500]]])  # the last is seen only by its next isotope
    traces, _ = read_traces(points, ions, np.zeros(1), np.array([40.0]), np.zeros(1), (2.0, cycle, 0.0, 10.0))
    assert 2 * STEP * traces[0].sum(axis=1) == pytest.approx(np.array([1, 0, 1]) * heights.sum() * cycle, rel=0.02)
