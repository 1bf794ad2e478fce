"""What the points of a scanning quadrupole say of their precursor's m/z.

`convert` turns a fragment's profile over the bins into one point. Its isolation bounds are the range that its precursor
must lie in, so their middle is the profile's centre.
"""

import numpy as np
import pyarrow as pa

from unbraid.chemistry.isotopes import NEUTRONS_PER_DALTON
from unbraid.raw.points import Points, passes, run_of, sharpness, slabs_of
from unbraid.raw.shape import BIWEIGHT_REACH, biweight
from unbraid.runtime.kernels import Array, first_at_or_after, leaf, signed, starts_of, unsigned
from unbraid.tables.columns import numbers
from unbraid.tables.store import Peaks

# Of a window's width: how well the strongest profile's centre is known, given isotopes and the steps of the bins.
LEAST_DEVIATION = 0.05
DEVIATIONS = 2.5  # on each side of a centre, for the range that its precursor must lie in
# A fragment's first isotope passes with any precursor ion whose extra neutrons lie in the other half, on average.
CENTRE_PER_MZ = 1 + NEUTRONS_PER_DALTON / 2
FAINT_SHARE = 0.75
# Columns that the features of a scanning run have besides the usual, in Th. Both are 0 for those of MS1.
CENTRE = "precursor_centre"
DEVIATION = "precursor_deviation"


def centre_deviation(window: float, ions: Array) -> Array:
    """Of the centre of a profile of so many ions. Each passed anywhere in the window, with equal chance."""
    return window * np.sqrt(LEAST_DEVIATION**2 + 1 / (12 * np.maximum(ions, 1)))


def faint_points(peaks: Peaks) -> Peaks:
    """The points whose scatter in m/z matters. A high one is a mean of many ions, and would make it look too low."""
    faint = peaks.intensity <= np.quantile(peaks.intensity, FAINT_SHARE) if len(peaks.mz) else np.empty(0, bool)
    return Peaks(peaks.time, starts_of(faint)[peaks.start], *(column[faint] for column in peaks[2:]))


def precursor_places(features: pa.Table) -> tuple[Array, Array]:
    """The monoisotopic m/z that each feature's profile points to, and one over its deviation; 0 where none does."""
    if CENTRE not in features.column_names:
        return np.zeros(features.num_rows, np.float32), np.zeros(features.num_rows, np.float32)
    deviation = numbers(features[DEVIATION])
    return numbers(features[CENTRE]), np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > 0)


@leaf
def _centres(points: Points, peaks: tuple[Array, ...], ppm: float, centres: Array, variances: Array) -> None:
    mz, time, seconds, precursor = peaks
    for peak in range(len(mz)):
        reach = BIWEIGHT_REACH * seconds[peak]
        per_second = 1 / seconds[peak]
        per_mz = 1e6 / (ppm * mz[peak])
        first = first_at_or_after(points.time, signed(0), len(points.time), time[peak] - reach)
        end = first_at_or_after(points.time, first, len(points.time), time[peak] + reach)
        first_slab, end_slab = slabs_of(points, first, end)
        total = 0.0
        moment = 0.0
        variance = 0.0
        for slab in range(first_slab, end_slab):
            first_point, end_point = run_of(points, slab, mz[peak], ppm)
            for point in range(unsigned(first_point), unsigned(end_point)):
                scan = (slab << points.slab_bits) + points.scan[point]
                if not (first <= scan) & (scan < end):
                    continue
                low = points.isolated_low[point]
                high = points.isolated_high[point]
                if precursor[peak] == 0 or passes(low, high, precursor[peak]):
                    sharper = sharpness(points.intensity[point], points.unit[scan])
                    weight = biweight((points.time[scan] - time[peak]) * per_second)
                    weight *= biweight((points.mz[point] - mz[peak]) * per_mz * sharper)
                    trust = weight * (2 * DEVIATIONS / (high - low)) ** 2
                    total = total + trust
                    moment = moment + trust * 0.5 * (low + high)
                    variance += weight * trust
        if total > 0:
            centres[peak] = moment / total
            variances[peak] = variance / (total * total)


def trace_centres(
    points: Points, mz: Array, time: Array, seconds: Array, precursor: Array, ppm: float, window: float
) -> tuple[Array, Array]:
    """The precursor m/z that each of some elution peaks points to, and its deviation. It is 0 for a peak of no points.

    mz, time, seconds: a peak's own m/z, its apex, and its deviation in time.
    precursor: for each peak, the m/z whose points alone count; 0 takes all.
    ppm: the width of the kernel in m/z.
    """
    centres = np.zeros(len(mz))
    variances = np.zeros(len(mz))
    _centres(points, (mz, time, seconds, precursor), ppm, centres, variances)
    return centres / CENTRE_PER_MZ, np.sqrt((LEAST_DEVIATION * window) ** 2 + variances)
