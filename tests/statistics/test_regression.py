import numpy as np
import pytest

from unbraid.statistics.regression import cauchy_weights, hat_basis, penalised_fit, robust_fit, within
from unbraid.statistics.robust import robust_spread

KNOTS = np.array([0.0, 1.0, 3.0, 4.0])
VALUES = np.array([2.0, -1.0, 0.5, 4.0])


@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_basis_interpolates(count):
    x = np.r_[np.random.default_rng(0).uniform(-1, 5, 50), KNOTS]
    assert hat_basis(x, KNOTS[:count]) @ VALUES[:count] == pytest.approx(np.interp(x, KNOTS[:count], VALUES[:count]))


def test_a_penalised_fit_is_least_squares_with_more_rows():
    random = np.random.default_rng(0)
    design = hat_basis(random.uniform(0, 4, 30), KNOTS)
    wanted, weights = random.random((2, 30))
    steps = np.diff(np.eye(4), axis=0)
    rows = np.vstack([np.sqrt(weights)[:, None] * design.toarray(), steps])
    expected = np.linalg.lstsq(rows, np.r_[np.sqrt(weights) * wanted, np.zeros(3)])[0]
    for own in (design, design.toarray()):
        assert penalised_fit(own, wanted, weights, steps.T @ steps) == pytest.approx(expected)


@pytest.mark.parametrize("weigh", [within(3.0), lambda left: cauchy_weights(left, robust_spread(left)[1])])
def test_outliers_bend_the_first_round_but_not_the_last(weigh):
    random = np.random.default_rng(0)
    design = hat_basis(random.uniform(0, 4, 2000), KNOTS)
    wanted = design @ VALUES + random.normal(0, 0.1, 2000) + 20 * (random.random(2000) < 0.1)
    assert np.abs(robust_fit(design, wanted, np.zeros((4, 4)), weigh, 1) - VALUES).min() > 1
    assert robust_fit(design, wanted, np.zeros((4, 4)), weigh, 6) == pytest.approx(VALUES, abs=0.03)
