"""The mass of a precursor that MS1 does not show. The b and the y ion of a bond add up to it."""

import math

import numpy as np

from unbraid.chemistry.masses import PROTON
from unbraid.de_novo.peaks import PeakLists
from unbraid.runtime.kernels import Array, kernel

TOP_PEAKS, FEWEST_PAIRS, SAME_SUM = 40, 3, 3.0  # with more peaks, three pairs agree by chance; the last in deviations


@kernel
def complementary_masses(lists: PeakLists, rows: Array, low: Array, high: Array) -> Array:
    """For the spectrum rows[i], the neutral mass from low[i] to high[i] that most pairs of peaks give, or NaN."""
    masses = np.full(len(rows), np.nan)
    sums, variances, top = np.empty(TOP_PEAKS**2), np.empty(TOP_PEAKS**2), np.empty(TOP_PEAKS, np.int64)
    for at in range(len(rows)):
        peaks, size, count = lists.peaks[lists.start[rows[at]] : lists.start[rows[at] + 1]], 0, 0
        for peak in range(len(peaks)):
            if peaks[peak].rank < TOP_PEAKS:
                top[size], size = peak, size + 1
        for one in top[:size]:
            for other in top[:size]:
                mass = peaks[one].mz + peaks[other].mz - 2 * PROTON
                if one < other and low[at] <= mass <= high[at]:
                    sums[count], variances[count], count = mass, peaks[one].variance + peaks[other].variance, count + 1
        most = FEWEST_PAIRS - 1
        for centre in range(count):
            pairs, total, weights = 0, 0.0, 0.0
            for pair in range(count):
                if abs(sums[pair] - sums[centre]) < SAME_SUM * math.sqrt(variances[pair] + variances[centre]):
                    pairs, total, weights = (
                        pairs + 1,
                        total + sums[pair] / variances[pair],
                        weights + 1 / variances[pair],
                    )
            if pairs > most:
                most, masses[at] = pairs, total / weights
    return masses
