from pathlib import Path

import numpy as np
import pytest
from scipy.stats import false_discovery_control

from unbraid.statistics.moderated import benjamini_hochberg, fit_models, moderated_p_values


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
