"""Raw points ordered by m/z bin and then by scan, so that any ion's chromatogram is a few short reads."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.raw.shape import BIWEIGHT_REACH, biweight
from unbraid.runtime.kernels import Array, first_at_or_after, kernel, leaf, signed, unsigned
from unbraid.tables.store import CentredPeaks, Peaks

LOWEST_MZ, HIGHEST_MZ = 50.0, 6000.0
ISOTOPE_REACH = 1.0  # Th above a precursor within which its strong isotopes lie
POINTS_PER_BAND = 2**15  # that are sorted at once; their columns fit in a core's cache
SHARPEST = 2.0  # of the most ions; calibration and unresolved neighbours leave this much. Fitted on simulated runs.
SAMPLED_PEAKS = 512  # of a scan, for its noise unit; a budget


class Points(NamedTuple):
    """Bin b holds the points bin_start[b]:bin_start[b + 1]. Bins are equal steps of log m/z from LOWEST_MZ."""

    time: Array  # by scan
    unit: Array  # by scan
    bins_per_log: float
    bin_start: Array
    scan: Array
    mz: Array
    intensity: Array
    mobility: Array
    isolated_low: Array
    isolated_high: Array
    are_centred: bool = False  # see CentredPeaks


class Box(NamedTuple):
    """Where the ions of one precursor are looked for."""

    first: int  # scan
    ppm: float  # width of the kernel in m/z
    mobility: float
    scale: float  # from mobility offsets to kernel widths; 0 without mobility
    precursor: float  # m/z; 0 takes every point, whatever was isolated


@kernel
def noise_units(start: Array, intensity: Array) -> Array:
    """The height of a faint peak in each scan: about one ion on a TOF, and just over the noise floor on an Orbitrap.

    It is the geometric mean of the peaks that lie under the scan's geometric mean.
    """
    unit = np.zeros(len(start) - 1)
    for scan in range(len(unit)):
        ceiling, step = np.inf, 1 + (start[scan + 1] - start[scan]) // SAMPLED_PEAKS
        for _ in range(2):
            total, count = 0.0, 0
            for peak in range(start[scan], start[scan + 1], step):
                if 0 < intensity[peak] <= ceiling:
                    total, count = total + math.log(intensity[peak]), count + 1
            if count:
                unit[scan] = math.exp(total / count)
                ceiling = unit[scan] * 1.0001
    typical = unit.sum() / (unit > 0).sum() if (unit > 0).any() else 1.0
    for scan in range(len(unit)):
        if unit[scan] == 0:
            unit[scan] = typical
    return unit


@leaf
def bin_of(mz: float, bins_per_log: float) -> int:
    return int(math.log(min(max(LOWEST_MZ, mz), HIGHEST_MZ) * (1 / LOWEST_MZ)) * bins_per_log)


@leaf
def find_bins(mz: Array, bins_per_log: float, bins: Array) -> None:
    for point in range(len(mz)):
        bins[point] = bin_of(np.float64(mz[point]), bins_per_log)


@leaf
def _order_by_bin(peaks: tuple[Array, ...], bins: Array, cursors: Array, following: Array, points: Points) -> None:
    """A counting sort into `points`, whose `bin_start` is all but the last of `following`, which starts as zeros.

    as read     scan 0: bins 7, 9    scan 1: bins 7, 8
    in order    bin 7: scans 0, 1    bin 8: scan 1    bin 9: scan 0

    It takes a band of bins from all scans at a time, so that what it writes stays in the cache.
    """
    start, mz, intensity, mobility, low, high = peaks
    for point in range(len(bins)):
        following[unsigned(bins[point] + 2)] += 1
    for at in range(1, len(following)):
        following[at] += following[at - 1]
    top, last = signed(0), len(following) - 2
    while top < last:
        top = first_at_or_after(following, top + 2, last + 1, signed(following[top + 1] + POINTS_PER_BAND)) - 1
        for scan in range(len(cursors)):
            point, end = unsigned(cursors[scan]), unsigned(start[scan + 1])
            while point < end and bins[point] < top:
                at = unsigned(following[unsigned(bins[point] + 1)])
                following[unsigned(bins[point] + 1)] += 1
                points.scan[at], points.mz[at] = scan, mz[point]
                points.intensity[at], points.mobility[at] = intensity[point], mobility[point]
                if len(low):
                    points.isolated_low[at], points.isolated_high[at] = low[point], high[point]
                point += unsigned(1)
            cursors[scan] = point


def index_points(peaks: Peaks, bin_ppm: float) -> Points:
    """The peaks of some scans, in m/z bins that are `bin_ppm` wide."""
    bins, bins_per_log = np.empty(len(peaks.mz), np.int32), 1e6 / bin_ppm
    find_bins(peaks.mz, bins_per_log, bins)
    following = np.zeros(int(math.log(HIGHEST_MZ * (1 / LOWEST_MZ)) * bins_per_log) + 3, np.int32)
    mz, intensity, mobility, low, high = map(np.empty_like, peaks[2:])
    points = Points(
        peaks.time, noise_units(peaks.start, peaks.intensity), bins_per_log, following[:-1], np.empty_like(bins),
        mz, intensity, mobility, low, high, isinstance(peaks, CentredPeaks),
    )  # fmt: skip
    _order_by_bin(peaks[1:], bins, peaks.start[:-1].copy(), following, points)
    return points


@leaf
def own_share(passed: float, shut_out: float) -> float:
    """A precursor's own fragment has no signal where the quadrupole shut that precursor out."""
    return (passed / (passed + shut_out)) ** 3


@leaf
def passes(low: float, high: float, precursor: float) -> bool:
    """Whether a quadrupole setting lets a precursor or its next isotopes through."""
    return (low <= precursor + ISOTOPE_REACH) & (precursor <= high)


@leaf
def bins_around(points: Points, mz: float, ppm: float) -> tuple[int, int]:
    """The first and the last bin that a kernel in m/z reaches. The margin covers the curve of the logarithm."""
    centre = math.log(min(max(LOWEST_MZ, mz), HIGHEST_MZ) * (1 / LOWEST_MZ)) * points.bins_per_log
    reach = 1.001e-6 * BIWEIGHT_REACH * ppm * points.bins_per_log
    return max(int(centre - reach), 0), min(int(centre + reach), len(points.bin_start) - 2)


@leaf
def sharpness(points: Points, point: int) -> float:
    """How many times better a centred point's m/z is known than a lone ion's, as it is the mean of its ions'."""
    ions = max(points.intensity[point] / points.unit[points.scan[point]], 1.0)
    return math.sqrt(ions / (1 + (ions - 1) / SHARPEST**2))


@leaf
def probe(points: Points, mz: float, box: Box, weights: Array, trace: Array) -> tuple[float, float, float, int]:
    """Integrate one ion into `trace`, a scan at a time, under the box's kernels in m/z and in mobility.

    Returns the trace's sum under the time `weights`; under those weights, the mean offsets in m/z and in mobility, both
    in kernel widths; and the number of points that carried weight. In a pseudo-window, points that arrived while the
    quadrupole shut the box's precursor out belong to another: they are left out, and lower the sum. Centred points
    are only left out, as each has all the ions of its own precursor.
    """
    scans, size = points.scan, len(trace)
    for step in range(size):
        trace[step] = 0.0
    per_mz, total, foreign, mz_sum, mobility_sum, count = 1e6 / (box.ppm * mz), 0.0, 0.0, 0.0, 0.0, 0
    moving = len(points.isolated_low) > 0 and box.precursor > 0
    lowest, highest = bins_around(points, mz, box.ppm)
    for at in range(lowest, highest + 1):
        end = signed(points.bin_start[at + 1])
        for point in range(first_at_or_after(scans, signed(points.bin_start[at]), end, box.first), end):
            step = scans[point] - box.first
            if step >= size:
                break
            mz_offset, mobility_offset = (
                (points.mz[point] - mz) * per_mz,
                (points.mobility[point] - box.mobility) * box.scale,
            )
            sharpened = mz_offset * sharpness(points, point) if points.are_centred else mz_offset
            height = points.intensity[point] * biweight(sharpened) * biweight(mobility_offset)
            if moving and not passes(points.isolated_low[point], points.isolated_high[point], box.precursor):
                foreign += height * weights[step]
                continue
            trace[step] += height
            height *= weights[step]
            total, count = total + height, count + (height > 0)
            mz_sum, mobility_sum = mz_sum + height * mz_offset, mobility_sum + height * mobility_offset
    if total <= 0:
        return 0.0, 0.0, 0.0, 0
    return (
        total * (1.0 if points.are_centred else own_share(total, foreign)),
        mz_sum / total,
        mobility_sum / total,
        count,
    )


@leaf
def correlation_of(size: int, x: float, y: float, xx: float, yy: float, xy: float) -> float:
    """From the sums of two traces, of their squares and of their products; 0 where either is flat."""
    first_spread, second_spread = size * xx - x * x, size * yy - y * y
    if first_spread <= 1e-9 * x * x or second_spread <= 1e-9 * y * y:
        return 0.0
    return (size * xy - x * y) / math.sqrt(first_spread * second_spread)


@leaf
def pearson(first: Array, second: Array) -> float:
    """The correlation of two traces; 0 where either is flat."""
    size, x, y, xx, yy, xy = len(first), 0.0, 0.0, 0.0, 0.0, 0.0
    for at in range(size):
        a, b = first[at], second[at]
        x, y, xx, yy, xy = x + a, y + b, xx + a * a, yy + b * b, xy + a * b
    return correlation_of(size, x, y, xx, yy, xy)
