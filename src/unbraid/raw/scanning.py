"""What the points of a scanning quadrupole say of their precursor's m/z.

`convert` turns a fragment's profile over the bins into one point. Its isolation bounds are the range that its precursor
must lie in, so their middle is the profile's centre.
"""

import numpy as np
import pyarrow as pa

from unbraid.chemistry.isotopes import NEUTRONS_PER_DALTON
from unbraid.raw.points import Points, bin_of
from unbraid.raw.shape import BIWEIGHT_REACH, biweight
from unbraid.runtime.kernels import Array, first_at_or_after, kernel, signed, starts_of
from unbraid.tables.columns import numbers
from unbraid.tables.store import Peaks

# Of a window's width: how well the strongest profile's centre is known, given isotopes and the steps of the bins.
LEAST_DEVIATION = 0.05
DEVIATIONS = 2.5  # on each side of a centre, for the range that its precursor must lie in
# A fragment's first isotope passes with any precursor ion whose extra neutrons lie in the other half, on average.
CENTRE_PER_MZ = 1 + NEUTRONS_PER_DALTON / 2
FAINT_SHARE = 0.75
# Columns that the features of a scanning run have besides the usual, in Th. Both are 0 for those of MS1.
CENTRE, DEVIATION = "precursor_centre", "precursor_deviation"


def centre_deviation(window: float, ions: Array) -> Array:
    """Of the centre of a profile of so many ions. Each passed anywhere in the window, with equal chance."""
    return window * np.sqrt(LEAST_DEVIATION**2 + 1 / (12 * np.maximum(ions, 1)))


def faint_points(peaks: Peaks) -> Peaks:
    """The points whose scatter in m/z matters. A high one is the mean of many ions, and would make it look too small."""
    faint = peaks.intensity <= np.quantile(peaks.intensity, FAINT_SHARE) if len(peaks.mz) else np.empty(0, bool)
    return Peaks(peaks.time, starts_of(faint)[peaks.start], *(column[faint] for column in peaks[2:]))


def precursor_places(features: pa.Table) -> tuple[Array, Array]:
    """The monoisotopic m/z that each feature's profile points to, and one over its deviation; 0 where none does."""
    if CENTRE not in features.column_names:
        return np.zeros(features.num_rows, np.float32), np.zeros(features.num_rows, np.float32)
    deviation = numbers(features[DEVIATION])
    return numbers(features[CENTRE]), np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > 0)


@kernel
def _centres(
    points: Points, mz: Array, time: Array, seconds: Array, low: Array, high: Array, ppm: float
) -> tuple[Array, Array]:
    centres, ions, reach = np.zeros(len(mz)), np.zeros(len(mz)), BIWEIGHT_REACH * 1e-6 * ppm
    for ion in range(len(mz)):
        begin, finish = time[ion] - BIWEIGHT_REACH * seconds[ion], time[ion] + BIWEIGHT_REACH * seconds[ion]
        first = first_at_or_after(points.time, signed(0), len(points.time), begin)
        total, moment, variance = 0.0, 0.0, 0.0
        lowest = bin_of(mz[ion] * (1 - reach), points.bins_per_log)
        for at in range(lowest, bin_of(mz[ion] * (1 + reach), points.bins_per_log) + 1):
            end = signed(points.bin_start[at + 1])
            for point in range(first_at_or_after(points.scan, signed(points.bin_start[at]), end, first), end):
                scan, centre = points.scan[point], 0.5 * (points.isolated_low[point] + points.isolated_high[point])
                if points.time[scan] > finish:
                    break
                if low[ion] <= centre <= high[ion]:
                    weight = biweight((points.time[scan] - time[ion]) / seconds[ion])
                    weight *= biweight(1e6 * (points.mz[point] / mz[ion] - 1) / ppm)
                    height = weight * points.intensity[point]
                    total, moment = total + height, moment + height * centre
                    variance += weight * height * points.unit[scan]
        if total > 0:
            centres[ion], ions[ion] = moment / total, total * total / variance
    return centres, ions


def trace_centres(
    points: Points, mz: Array, time: Array, seconds: Array, between: tuple[Array, Array], ppm: float, window: float
) -> tuple[Array, Array]:
    """The precursor m/z that each of some elution peaks points to, and its deviation. It is 0 for a peak of no points.

    mz, time, seconds: a peak's own m/z, its apex, and its deviation in time.
    between: for each peak, the lowest and the highest centre of a point that may be its own.
    ppm: the width of the kernel in m/z.
    """
    centres, ions = _centres(points, mz, time, seconds, *between, ppm)
    return centres / CENTRE_PER_MZ, centre_deviation(window, ions)
