"""Small estimators that several stages use."""

import numpy as np

from unbraid.runtime.kernels import Array

MAD_TO_DEVIATION = 1.4826
FWHM_TO_DEVIATION = 1 / 2.3548


def robust_spread(values: Array) -> tuple[float, float]:
    """The median, and the standard deviation that a normal distribution with the same median deviation has."""
    centre = float(np.median(values))
    return centre, MAD_TO_DEVIATION * float(np.median(np.abs(values - centre)))
