import numpy as np
import pytest

from unbraid.statistics.adam import new_adam, take_step


def test_steps_follow_the_formula_and_clear_the_gradient():
    random = np.random.default_rng(0)
    weights = random.standard_normal((3, 32), np.float32)
    gradient = np.zeros_like(weights)
    adam = new_adam(weights, gradient, decay=0.2, square_memory=0.25, floor=0.1)
    expected = weights.astype(np.float64)
    mean, square = np.zeros((2, *weights.shape))
    for step in range(8):
        gradient += (slope := random.standard_normal(weights.shape, np.float32))
        take_step(adam, step, 0.05)
        mean += 0.1 * (slope - mean)
        square += max(0.25, 1 / (step + 1)) * (slope**2 - square)
        expected -= 0.05 * (mean / (np.sqrt(square) + 0.1) + 0.2 * expected)
    assert weights == pytest.approx(expected, abs=1e-5)
