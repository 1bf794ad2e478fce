"""A logarithm for every raw point. The library's is a call, which keeps a loop from being vectorised."""

import math

import numpy as np

from unbraid.runtime.kernels import Array, leaf
from unbraid.runtime.vectors import float_bits

MANTISSA_BITS = 23  # of a float32
EXPONENT_BIAS = 127  # of a float32
MIDDLE = 1.5  # of the mantissas
LOG_OF_TWO = math.log(2)
LOG_OF_MIDDLE = math.log(MIDDLE)


@leaf
def quick_log(value: np.float32) -> float:
    """Of a positive float32, to within 1e-9. The mantissa's is the series of 2 artanh((m - 1.5) / (m + 1.5))."""
    bits = float_bits(value)
    mantissa = 1.0 + np.int32(bits & (2**MANTISSA_BITS - 1)) * 2.0**-MANTISSA_BITS
    step = (mantissa - MIDDLE) / (mantissa + MIDDLE)
    square = step * step
    series = 2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9 + square * (2 / 11)))))
    return (np.int32(bits >> MANTISSA_BITS) - float(EXPONENT_BIAS)) * LOG_OF_TWO + LOG_OF_MIDDLE + step * series


@leaf
def _fill_steps(values: Array, lowest: float, highest: float, steps_per_log: float, steps: Array) -> None:
    low = np.float32(lowest)
    high = np.float32(highest)
    origin = quick_log(low)
    for at in range(len(values)):
        steps[at] = np.int32((quick_log(min(max(values[at], low), high)) - origin) * steps_per_log)


def log_steps(values: Array, lowest: float, highest: float, steps_per_log: float) -> Array:
    """The number of each value's bin, among equal steps of the logarithm from `lowest`. Values outside are clipped."""
    steps = np.empty(len(values), np.int32)
    _fill_steps(values, lowest, highest, float(steps_per_log), steps)
    return steps
