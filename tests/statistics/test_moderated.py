from pathlib import Path

import numpy as np
import pytest
from scipy.stats import false_discovery_control

from unbraid.statistics.linear_models import consensus_correlation, fit_models
from unbraid.statistics.moderated import benjamini_hochberg, f_test, moderated, t_test


def moderated_p_values(fit, abundance=None, least=0.0):
    variance, freedom = moderated(fit, abundance)
    return t_test(fit.estimate, np.sqrt(fit.unscaled * variance), freedom, least)


def made():
    """Three conditions in two unbalanced batches, with unequal variances and a tenth of the values missing."""
    random = np.random.RandomState(0)
    condition, batch = np.repeat([0, 1, 2], [5, 5, 4]), np.array([0, 0, 0, 1, 1, 0, 1, 1, 1, 0, 0, 1, 0, 1])
    values = 20 + random.normal(0, 1, (14, 60)) * random.lognormal(-1, 0.5, 60) + 0.7 * batch[:, None]
    values[condition == 1, :10] += 1.5
    return np.where(random.random_sample(values.shape) < 0.1, np.nan, values), condition, batch


@pytest.mark.parametrize("batches", ["none", "absorbed", "columns"])
def test_the_tests_equal_those_of_limma(batches):
    values, condition, batch = made()
    design = np.column_stack([np.eye(3)[condition], batch * (batches == "columns")])
    fit = fit_models(values, design, batch * (batches == "absorbed"), np.array([[-1.0, 1, 0, 0]]))
    p = moderated_p_values(fit)[0]
    expected = np.split(np.loadtxt(Path(__file__).with_name("limma.tsv")), 2, axis=1)[batches != "none"]
    assert np.column_stack([fit.estimate[0], p, benjamini_hochberg(p)]) == pytest.approx(expected, rel=1e-5)


def test_what_cannot_be_told_is_not_tested():
    values, condition, _ = made()
    values[condition == 1, 0] = np.nan
    contrast = np.array([[-1.0, 1, 0]])
    p = moderated_p_values(fit_models(values, np.eye(3)[condition], 0 * condition, contrast))[0]
    q = benjamini_hochberg(p)
    assert np.isnan(q[0]) and q[1:] == pytest.approx(false_discovery_control(p[1:]))
    assert np.isnan(fit_models(values, np.eye(3)[condition], condition, contrast).estimate).all()


def made_trial():
    """Two arms of four subjects, before and after. Faint features scatter more, and a twentieth is missing."""
    random = np.random.RandomState(1)
    subject = np.arange(8).repeat(2)
    design = np.column_stack([np.eye(4)[2 * (subject // 4) + np.tile([0, 1], 8)], random.normal(0, 1, 8)[subject]])
    level = random.normal(20, 2, 60)
    noise = random.lognormal(-1, 0.4, 60) * 2 ** (-0.2 * (level - 20))
    values = level + noise * (random.normal(0, 1, (16, 60)) + random.normal(0, 1, (8, 60))[subject])
    values[design[:, 1] == 1, :10] += 1.5
    return np.where(random.random_sample(values.shape) < 0.05, np.nan, values), design, subject


@pytest.fixture(scope="module")
def limma():
    return np.genfromtxt(Path(__file__).with_name("limma_trial.tsv"), names=True, skip_header=1)


def test_a_covariate_a_trend_and_a_least_change_are_as_in_limma(limma):
    values, design, subject = made_trial()
    fit = fit_models(values, design, 0 * subject, np.array([[0, 1.0, 0, -1, 0]]))
    assert fit.estimate[0] == pytest.approx(limma["ratio"], rel=1e-5)
    assert moderated_p_values(fit, np.nanmean(values, axis=0))[0] == pytest.approx(limma["trend"], rel=1e-5)
    assert moderated_p_values(fit, least=0.5)[0] == pytest.approx(limma["treat"], rel=1e-5)


def test_a_difference_of_differences_within_pairs_is_as_in_limma(limma):
    values, design, subject = made_trial()
    fit = fit_models(values, design[:, :4], subject, np.array([[-1.0, 1, 1, -1]]))
    assert moderated_p_values(fit)[0] == pytest.approx(limma["differences"], rel=1e-5)


def test_nested_pairs_are_a_random_effect_as_in_limma(limma):
    values, design, subject = made_trial()
    correlation = limma["correlation"][0]
    assert consensus_correlation(values, design[:, :4], subject) == pytest.approx(correlation, abs=0.005)
    fit = fit_models(values, design[:, :4], subject, np.array([[0, 1.0, 0, -1]]), correlation)
    assert moderated_p_values(fit)[0] == pytest.approx(limma["nested"], rel=1e-5)


def test_the_f_test_is_limmas_where_no_value_is_missing(limma):
    """With missing values, limma takes the correlation of the contrasts from the whole design."""
    values, design, subject = made_trial()
    fit, without = (fit_models(values, own, 0 * subject, own[:0]) for own in (design[:, :4], np.ones((16, 1))))
    is_whole = np.isfinite(values).all(axis=0)
    assert f_test(fit, without, moderated(fit))[1][is_whole] == pytest.approx(limma["any"][is_whole], rel=1e-5)
