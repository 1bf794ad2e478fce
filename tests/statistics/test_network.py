import numpy as np
import pytest

from unbraid.statistics.network import HIDDEN, SECOND, fan_in, forward, loss_gradient, neural_network


def plain_logit(weights, evidence):
    columns = evidence.shape[1]
    sizes = [columns * HIDDEN, HIDDEN * SECOND, SECOND, columns, HIDDEN, SECOND]
    first, second, output, bypass, first_bias, second_bias, bias = np.split(weights, np.cumsum(sizes))
    hidden = np.maximum(evidence @ first.reshape(columns, -1) + first_bias, 0)
    return np.maximum(hidden @ second.reshape(HIDDEN, -1) + second_bias, 0) @ output + evidence @ bypass + bias


@pytest.mark.parametrize("columns", [1, 7])
def test_the_gradient_is_the_slope_of_a_plain_loss(columns):
    random = np.random.default_rng(columns)
    weights = 0.3 * random.standard_normal(len(fan_in(columns)), np.float32)
    evidence, is_target = random.standard_normal((20, columns), np.float32), np.float32(random.random(20) < 0.5)

    def loss(weights):
        return np.logaddexp(0, (1 - 2 * is_target) * plain_logit(weights, evidence)).mean()

    slopes = [(loss(weights + step) - loss(weights - step)) / 2e-7 for step in 1e-7 * np.eye(len(weights))]
    assert forward(weights, evidence)[2] == pytest.approx(plain_logit(weights, evidence), abs=1e-5)
    assert loss_gradient(weights, evidence, is_target) == pytest.approx(slopes, abs=1e-5)


def test_it_learns_what_no_line_can():
    evidence = np.random.default_rng(0).standard_normal((3000, 4), np.float32)
    is_target, known = evidence[:, 0] * evidence[:, 1] > 0, np.arange(3000) < 2000
    model = neural_network(evidence[known & is_target], evidence[known & ~is_target])
    assert np.mean((model(evidence[~known]) > 0) == is_target[~known]) > 0.9
    assert len(model(evidence[:0])) == 0
