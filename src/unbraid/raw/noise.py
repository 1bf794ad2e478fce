"""The scale of a scan's noise."""

import math

import numpy as np

from unbraid.runtime.kernels import Array, leaf, unsigned

SAMPLED_PEAKS = 512  # of a scan; a budget
PER_PRODUCT = 8  # so many float32 values can be multiplied in double precision, which spares most logarithms


@leaf
def _fill_units(start: Array, intensity: Array, unit: Array) -> None:
    for scan in range(len(unit)):
        ceiling = np.inf
        step = 1 + (start[scan + 1] - start[scan]) // SAMPLED_PEAKS
        for _ in range(2):
            total = 0.0
            count = 0
            for first in range(start[scan], start[scan + 1], PER_PRODUCT * step):
                product = 1.0
                peak = first
                end = min(first + PER_PRODUCT * step, start[scan + 1])
                while peak < end:
                    height = intensity[unsigned(peak)]
                    peak = peak + step
                    counts = (height > 1e-30) & (height <= ceiling)
                    product = product * (height * counts + (1 - counts))
                    count = count + counts
                total += math.log(product)
            if count:
                unit[scan] = math.exp(total / count)
                ceiling = unit[scan] * 1.0001


def noise_units(start: Array, intensity: Array) -> Array:
    """The height of a faint peak in each scan: about one ion on a TOF, and just over the noise floor on an Orbitrap.

    It is the geometric mean of the peaks that lie under the scan's geometric mean.
    """
    unit = np.zeros(len(start) - 1)
    _fill_units(start, intensity, unit)
    return np.where(unit > 0, unit, unit[unit > 0].mean() if unit.any() else 1.0)
