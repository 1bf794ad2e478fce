from itertools import combinations

import numpy as np
import pytest

from unbraid.evidence.assay_peaks import AREA, MEASURES, PPM, WEIGHT, Sought, Widths, locate_peaks, measure_peaks
from unbraid.quantify.channels import Areas, learn_channels
from unbraid.quantify.extract import matched_filter
from unbraid.raw.points import index_points
from unbraid.statistics.curves import fit_curve
from unbraid.statistics.matches import match_rates
from unbraid.statistics.maxlfq import maxlfq
from unbraid.statistics.normalise import run_factors
from unbraid.tables.quantities import CHANNELS
from unbraid.tables.store import Peaks


def plain_maxlfq(quantities):
    logs, rows, ratios = np.log(np.where(quantities > 0, quantities, np.nan)), [], []
    for one, other in combinations(range(len(logs)), 2):
        if np.isfinite(logs[one] - logs[other]).any():
            rows.append(np.eye(len(logs))[one] - np.eye(len(logs))[other])
            ratios.append(np.nanmedian(logs[one] - logs[other]))
    level = np.exp(np.linalg.lstsq(np.array(rows), np.array(ratios))[0]) * quantities.any(axis=1)
    return level * quantities.sum() / level.sum()


def test_maxlfq_equals_a_plain_least_squares_fit():
    random = np.random.default_rng(0)
    quantities = (random.lognormal(5, 1, (7, 60)) * (random.random((7, 60)) < 0.7)).astype(np.float32)
    group = random.permutation(60) % 5
    found = maxlfq(quantities, np.arange(60), group, 6)
    for number in range(5):
        assert found[:, number] == pytest.approx(plain_maxlfq(quantities[:, group == number]), rel=1e-4)
    assert not found[:, 5].any()


def test_maxlfq_holds_with_many_runs_and_with_unlinked_ones():
    random = np.random.default_rng(1)
    profile = random.lognormal(0, 1, 80)
    quantities = np.outer(profile, random.lognormal(5, 1, 12)) * (random.random((80, 12)) < 0.6)
    ratio = maxlfq(quantities.astype(np.float32), np.arange(12), np.zeros(12, int), 1)[:, 0] / profile
    assert ratio == pytest.approx(ratio[0], rel=1e-4)
    apart = np.array([[2, 0], [6, 0], [0, 5]], np.float32)
    assert maxlfq(apart, np.arange(2), np.zeros(2, int), 1)[:, 0] == pytest.approx([2, 6, 5])


def test_normalisation_ignores_a_large_minority_that_changes():
    random = np.random.default_rng(2)
    quantities = np.outer([1, 3, 0.5, 2], random.lognormal(8, 2, 3000)) * random.lognormal(0, 0.1, (4, 3000))
    quantities[2:, :1200] *= 2
    factors = run_factors(quantities)
    assert factors / factors[0] == pytest.approx([1, 1 / 3, 2, 0.5], rel=0.03)


def test_an_interfered_fragment_does_not_move_the_quantity():
    amounts, shares = np.array([1000.0, 2000, 500, 1000, 4000, 1000]), np.linspace(2, 0.5, CHANNELS)
    areas = np.outer(amounts, shares)
    areas[:, 1] += 4000
    areas[3, 0] *= 5
    runs = [Areas(np.zeros(1, int), area[None], np.sqrt(area[None]), np.ones((1, CHANNELS))) for area in areas]
    channels = learn_channels(lambda: runs, 1)
    ratio = np.concatenate([channels.quantities(run) for run in runs]) / amounts
    assert ratio == pytest.approx(ratio[0], rel=0.04)


def test_a_curve_follows_the_bulk_through_outliers():
    random = np.random.default_rng(3)
    x = random.uniform(-30, 130, 2000)
    truth = 20 * x + 300 * np.sin(x / 30)
    y = np.where(random.random(2000) < 0.3, random.uniform(-600, 2600, 2000), truth + random.normal(0, 10, 2000))
    assert np.quantile(np.abs(fit_curve(x, y)(x) - truth), 0.95) < 8


def test_a_doubtful_entry_makes_a_doubtful_match_however_good_its_peak():
    score, decoy = np.append(np.linspace(5, 9, 1000), np.linspace(0, 1, 40)), np.arange(1040) >= 1000
    entry_pep, nowhere = np.where(np.arange(1040) >= 900, 0.3, 0.0), np.zeros(1040, bool)
    rates = match_rates(score, decoy, nowhere, entry_pep, ~nowhere, np.linspace(-1, 1, 1040))
    assert (rates["q"][:900] < 0.01).all() and (rates["q"][900:] > 0.01).all()
    assert rates["match_q"][900:1000].max() == pytest.approx(30 / 1000, abs=0.002)


def test_a_few_matches_pass_only_if_they_stand_above_the_runs_decoys():
    score, identified = np.append([0.5, 0.6], np.linspace(5, 9, 998)), np.arange(1000) >= 42
    none = np.zeros(1000, bool)
    q = match_rates(score, none, identified, np.zeros(1000), ~none, np.linspace(-1, 1, 1000))["q"]
    assert (q[:2] > 0.01).all() and (q[2:42] < 0.01).all()


def test_the_kernels_find_a_peak_beside_a_taller_stranger_and_subtract_its_background():
    time, ions, shares = np.arange(100.0), np.array([400.0, 500, 600]), np.array([0.5, 0.3, 0.2])
    peak = 1000 * np.outer(np.exp(-0.5 * ((time - 52.3) / 2) ** 2), shares)
    heights = peak + 20
    heights[:, 2] += 9000 * np.exp(-0.5 * ((time - 25) / 2) ** 2)
    mz, intensity, nothing = np.tile(ions * (1 + 1e-6), 100), heights.ravel(), np.empty(0, np.float32)
    columns = (values.astype(np.float32) for values in (mz, intensity, 0 * mz))
    points = index_points(Peaks(time, np.arange(101) * 3, *columns, nothing, nothing), 100.0)
    sought = Sought(np.zeros(1), ions[None], shares[None], np.array([40.0]), np.array([25.0]), np.zeros(1), np.zeros(1))
    widths, work, found = Widths(2.0, 1.0, 0.0, 30.0), np.zeros((8, 100)), np.zeros((1, 3, MEASURES), np.float32)
    locate_peaks(points, sought, widths, matched_filter(2.0), work)
    assert sought.time[0] == pytest.approx(52, abs=1)
    measure_peaks(points, sought, widths, 3, work, found)
    assert sought.time[0] == pytest.approx(52.3, abs=0.1)
    assert found[0, :, AREA] == pytest.approx(np.exp(-0.5 * ((time - 52.3) / (2 * WEIGHT)) ** 2) @ peak, rel=0.01)
    assert found[0, :, PPM] == pytest.approx(1, abs=0.1)
