import numpy as np
import pytest

from unbraid.runtime.vectors import LANES
from unbraid.statistics.network import (
    BIAS,
    FIRST,
    OUTPUT,
    first_weights,
    inputs_of,
    loss_gradient,
    mean_logits,
    neural_network,
)


def plain_logit(weights, evidence):
    rows, first = np.c_[evidence, np.ones(len(evidence))], weights[FIRST:]
    hidden = np.maximum(np.maximum(rows @ first[: rows.shape[1]], 0) @ weights[:LANES] + weights[BIAS], 0)
    return hidden @ weights[OUTPUT] + rows @ first[inputs_of(evidence.shape[1]) :].ravel()[: rows.shape[1]]


@pytest.mark.parametrize("columns", [1, 6, 32])
def test_the_gradient_is_the_slope_of_a_plain_loss(columns):
    random = np.random.default_rng(columns)
    weights = 0.3 * random.standard_normal(first_weights(columns, random).shape, np.float32)
    evidence, is_target = random.standard_normal((64, columns), np.float32), np.arange(64) < 25

    def loss(weights):
        return np.logaddexp(0, (1 - 2 * is_target) * plain_logit(weights, evidence)).mean()

    steps = 1e-7 * np.eye(weights.size).reshape(-1, *weights.shape)
    slopes = [(loss(weights + step) - loss(weights - step)) / 2e-7 for step in steps]
    assert mean_logits([weights], evidence[:50]) == pytest.approx(plain_logit(weights, evidence[:50]), abs=1e-4)
    assert loss_gradient(weights, evidence[:25], evidence[25:]).ravel() == pytest.approx(slopes, abs=1e-5)


def test_it_learns_what_no_line_can():
    evidence = np.random.default_rng(0).standard_normal((3000, 4), np.float32)
    is_target, known = evidence[:, 0] * evidence[:, 1] > 0, np.arange(3000) < 2000
    model = neural_network(evidence[known & is_target], evidence[known & ~is_target])
    assert np.mean((model(evidence[~known]) > 0) == is_target[~known]) > 0.9
    assert len(model(evidence[:0])) == 0
