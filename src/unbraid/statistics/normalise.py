"""Scaling runs so that the bulk of their precursors is unchanged."""

import numpy as np

from unbraid.runtime.kernels import Array
from unbraid.statistics.robust import robust_spread

FEWEST_SHARED, ROUNDS = 10, 4


def commonest(values: Array) -> float:
    """The middle of the densest third, refined under a narrow weight. Unlike the median, it is not drawn aside
    by a large minority that changes in one direction."""
    values, third = np.sort(values), len(values) // 3
    first = int(np.argmin(values[third:] - values[: len(values) - third]))
    centre = float(values[first + third // 2])
    width = max(0.5 * float(values[first + third] - values[first]), 0.1 * robust_spread(values)[1], 1e-9)
    for _ in range(10):
        centre = float(np.average(values, weights=np.exp(-0.5 * ((values - centre) / width) ** 2)))
    return centre


def run_factors(quantities: Array) -> Array:
    """A factor for each row of a matrix of runs by precursors, in which 0 is missing. Their geometric mean is 1.

    A run that shares too few precursors with the others keeps the factor 1.
    """
    seen = quantities > 0
    logs, shift = np.log2(np.where(seen, quantities, 1)), np.zeros(len(quantities))
    shared = seen & (seen.sum(axis=0) > 1)
    usable = np.flatnonzero(shared.sum(axis=1) >= FEWEST_SHARED)
    count, total = seen.sum(axis=0), logs.sum(axis=0, dtype=np.float64)
    for _ in range(ROUNDS):
        for run in usable:
            own = logs[run, shared[run]] + shift[run]
            step = commonest((total[shared[run]] - own) / (count[shared[run]] - 1) - own)
            shift[run] += step
            total[seen[run]] += step
    shift[usable] -= shift[usable].sum() / max(len(usable), 1)
    return 2**shift
