"""AdamW (Loshchilov and Hutter 2019), the optimiser of all our networks."""

from typing import NamedTuple

import numpy as np

from unbraid.runtime.kernels import Array, leaf
from unbraid.runtime.vectors import aligned

MEAN_MEMORY = 0.1  # 1 - beta1, as published
SQUARE_MEMORY = 0.01  # 1 - beta2; shorter than published, as training takes a few hundred steps
FLOOR = 1e-6  # epsilon; well above the rounding of a float32 gradient
NOT_SUBNORMAL = 1e-20  # added to the averages, as those of unused weights would become subnormal, which is very slow


class Adam(NamedTuple):
    """The arrays are flat and float32. The first two are views of the caller's."""

    weights: Array
    gradient: Array
    mean: Array
    square: Array
    decay: float
    square_memory: float
    floor: float  # weights whose gradients are well under this hardly move


def new_adam(
    weights: Array, gradient: Array, decay: float, square_memory: float = SQUARE_MEMORY, floor: float = FLOOR
) -> Adam:
    """`weights` and `gradient` must be contiguous."""
    mean, square = (aligned(np.zeros(weights.size, np.float32)) for _ in range(2))
    return Adam(weights.reshape(-1), gradient.reshape(-1), mean, square, decay, square_memory, floor)


@leaf
def take_step(adam: Adam, step: int, rate: float) -> None:
    """Move the weights against the gradient, and clear that. Steps count from 0."""
    weights, gradient, mean, square = adam[:4]
    memory = np.float32(max(adam.square_memory, 1 / (step + 1)))
    kept = np.float32(1 - rate * adam.decay)
    for at in range(len(weights)):
        slope = gradient[at]
        gradient[at] = 0
        mean[at] += np.float32(MEAN_MEMORY) * (slope - mean[at]) + np.float32(NOT_SUBNORMAL)
        square[at] += memory * (slope * slope - square[at]) + np.float32(NOT_SUBNORMAL)
        change = np.float32(rate) * mean[at] / (np.sqrt(square[at]) + np.float32(adam.floor))
        weights[at] = kept * weights[at] - change
