"""Whether a feature that one condition lacks would have been seen there, had it not changed."""

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtri

from unbraid.runtime.kernels import Array

QUANTILES = ndtri((np.arange(21) + 0.5) / 21)  # of a normal distribution, over which a chance is averaged


def missing_curve(logs: Array, condition: Array) -> tuple[Array, Array]:
    """Rising log quantities, and the chance that a value is missing where the others of its condition lie there.

    `logs` are samples by features. One more missing value is counted at the top, so no chance is 0.
    """
    level, missed, tries = [np.empty(0)], [np.empty(0)], [np.empty(0)]
    for name in np.unique(condition):
        own = logs[condition == name]
        count = np.isfinite(own).sum(axis=0)
        # A value that is seen tells of the chance only where another one says what it should be.
        told = len(own) - (count == 1)
        known = (count > 0) & (told > 0)
        level.append(np.nansum(own, axis=0)[known] / count[known])
        missed.append(len(own) - count[known])
        tries.append(told[known])
    levels, misses, weights = map(np.concatenate, (level, missed, tries))
    if len(levels) == 0:
        return np.zeros(1), np.ones(1)
    order = np.argsort(levels, kind="stable")
    shares = np.append((misses / weights)[order], 1)
    return levels[order], isotonic_regression(shares, weights=np.append(weights[order], 1), increasing=False).x[:-1]


def absence_p_values(curve: tuple[Array, Array], level: Array, deviation: Array, missing: int) -> Array:
    """The chance that `missing` samples all lack each feature, where their mean is `level` ± `deviation`."""
    chance = np.interp(level[:, None] + deviation[:, None] * QUANTILES, *curve)
    return np.asarray((chance**missing).mean(axis=1))
