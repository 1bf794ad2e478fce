"""The mass of a precursor that MS1 does not show. The b and the y ion of a bond add up to it."""

import math

import numpy as np

from unbraid.chemistry.masses import PROTON
from unbraid.de_novo.peaks import PeakLists
from unbraid.runtime.kernels import Array, kernel

TOP_PEAKS = 40  # with more peaks, three pairs agree by chance
FEWEST_PAIRS = 3
SAME_SUM = 3.0  # in deviations


@kernel
def complementary_masses(lists: PeakLists, rows: Array, low: Array, high: Array) -> Array:
    """For the spectrum rows[i], the neutral mass from low[i] to high[i] that most pairs of peaks give, or NaN."""
    masses = np.full(len(rows), np.nan)
    sums = np.empty(TOP_PEAKS**2)
    variances = np.empty(TOP_PEAKS**2)
    top = np.empty(TOP_PEAKS, np.int64)
    for at in range(len(rows)):
        peaks = lists.peaks[lists.start[rows[at]] : lists.start[rows[at] + 1]]
        size = 0
        count = 0
        for peak in range(len(peaks)):
            if peaks[peak].rank < TOP_PEAKS:
                top[size] = peak
                size = size + 1
        for one in top[:size]:
            for other in top[:size]:
                mass = peaks[one].mz + peaks[other].mz - 2 * PROTON
                if one < other and low[at] <= mass <= high[at]:
                    sums[count] = mass
                    variances[count] = peaks[one].variance + peaks[other].variance
                    count = count + 1
        most = FEWEST_PAIRS - 1
        for centre in range(count):
            pairs = 0
            total = 0.0
            weights = 0.0
            for pair in range(count):
                if abs(sums[pair] - sums[centre]) < SAME_SUM * math.sqrt(variances[pair] + variances[centre]):
                    pairs = pairs + 1
                    total = total + sums[pair] / variances[pair]
                    weights = weights + 1 / variances[pair]
            if pairs > most:
                most = pairs
                masses[at] = total / weights
    return masses
