"""Small estimators that several stages use."""

import numpy as np

from unbraid.runtime.kernels import Array

MAD_TO_DEVIATION = 1.4826
FWHM_TO_DEVIATION = 1 / 2.3548


def robust_spread(values: Array) -> tuple[float, float]:
    """The median, and the standard deviation that a normal distribution with the same median deviation has."""
    centre = float(np.median(values))
    return centre, MAD_TO_DEVIATION * float(np.median(np.abs(values - centre)))


def confident_targets(score: Array, decoy: Array, fdr: float = 0.02) -> Array:
    """A mask of the best targets, down to where decoys make up `fdr` of them. For calibration, not for reporting."""
    order = np.lexsort((~decoy, -score))
    within = np.flatnonzero(np.cumsum(decoy[order]) <= fdr * np.cumsum(~decoy[order]))
    confident = np.zeros(len(score), bool)
    confident[order[: within[-1] + 1 if len(within) else 0]] = True
    return confident & ~decoy
