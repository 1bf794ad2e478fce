"""Raw points ordered by m/z bin and then by scan, so that any ion's chromatogram is a few short reads."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.raw.shape import BIWEIGHT_REACH, biweight
from unbraid.runtime.kernels import Array, first_at_or_after, kernel, leaf, signed, unsigned
from unbraid.tables.store import Peaks

LOWEST_MZ, HIGHEST_MZ = 50.0, 6000.0
ISOTOPE_REACH = 1.0  # Th above a precursor within which its strong isotopes lie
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


@kernel
def _order_by_bin(start: Array, mz: Array, bins_per_log: float) -> tuple[Array, Array, Array]:
    """A counting sort: the start of each bin, and the place and the scan of each point in the new order.

    as read     scan 0: bins 7, 9    scan 1: bins 7, 8
    in order    bin 7: scans 0, 1    bin 8: scan 1    bin 9: scan 0     places 0, 3, 1, 2
    """
    place = np.empty(len(mz), np.int32)
    following = np.zeros(bin_of(HIGHEST_MZ, bins_per_log) + 3, np.int32)
    for point in range(len(mz)):
        place[point] = bin_of(np.float64(mz[point]), bins_per_log)
        following[place[point] + 2] += 1
    for at in range(1, len(following)):
        following[at] += following[at - 1]
    scans = np.empty(len(mz), np.int32)
    for scan in range(len(start) - 1):
        for point in range(start[scan], start[scan + 1]):
            at = following[place[point] + 1]
            following[place[point] + 1] = at + 1
            place[point], scans[at] = at, scan
    return following[:-1], place, scans


@kernel
def moved(values: Array, place: Array) -> Array:
    """Each value at its new place. An empty column stays empty."""
    result = np.empty_like(values)
    for point in range(len(values)):
        result[unsigned(place[point])] = values[point]
    return result


def index_points(peaks: Peaks, bin_ppm: float) -> Points:
    """The peaks of some scans, in m/z bins that are `bin_ppm` wide."""
    unit = noise_units(peaks.start, peaks.intensity)
    bin_start, place, scan = _order_by_bin(peaks.start, peaks.mz, 1e6 / bin_ppm)
    return Points(peaks.time, unit, 1e6 / bin_ppm, bin_start, scan, *(moved(column, place) for column in peaks[2:]))


@leaf
def own_share(passed: float, shut_out: float) -> float:
    """A precursor's own fragment has no signal where the quadrupole shut that precursor out."""
    return (passed / (passed + shut_out)) ** 3


@leaf
def passes(low: float, high: float, precursor: float) -> bool:
    """Whether a quadrupole setting lets a precursor or its next isotopes through."""
    return low <= precursor + ISOTOPE_REACH and precursor <= high


@leaf
def probe(points: Points, mz: float, box: Box, weights: Array, trace: Array) -> tuple[float, float, float, int]:
    """Integrate one ion into `trace`, a scan at a time, under the box's kernels in m/z and in mobility.

    Returns the trace's sum under the time `weights`; under those weights, the mean offsets in m/z and in mobility, both
    in kernel widths; and the number of points that carried weight. In a pseudo-window, points that arrived while the
    quadrupole shut the box's precursor out belong to another: they are left out, and lower the sum.
    """
    scans, size = points.scan, len(trace)
    for step in range(size):
        trace[step] = 0.0
    per_mz, reach = 1e6 / (box.ppm * mz), BIWEIGHT_REACH * 1e-6 * box.ppm
    total, foreign, mz_sum, mobility_sum, count = 0.0, 0.0, 0.0, 0.0, 0
    moving = len(points.isolated_low) > 0 and box.precursor > 0
    for at in range(bin_of(mz * (1 - reach), points.bins_per_log), bin_of(mz * (1 + reach), points.bins_per_log) + 1):
        end = signed(points.bin_start[at + 1])
        for point in range(first_at_or_after(scans, signed(points.bin_start[at]), end, box.first), end):
            step = scans[point] - box.first
            if step >= size:
                break
            mz_offset, mobility_offset = (
                (points.mz[point] - mz) * per_mz,
                (points.mobility[point] - box.mobility) * box.scale,
            )
            height = points.intensity[point] * biweight(mz_offset) * biweight(mobility_offset)
            if moving and not passes(points.isolated_low[point], points.isolated_high[point], box.precursor):
                foreign += height * weights[step]
                continue
            trace[step] += height
            height *= weights[step]
            total, count = total + height, count + (height > 0)
            mz_sum, mobility_sum = mz_sum + height * mz_offset, mobility_sum + height * mobility_offset
    if total <= 0:
        return 0.0, 0.0, 0.0, 0
    return total * own_share(total, foreign), mz_sum / total, mobility_sum / total, count


@leaf
def pearson(first: Array, second: Array) -> float:
    """The correlation of two traces; 0 where either is flat."""
    size, x, y, xx, yy, xy = len(first), 0.0, 0.0, 0.0, 0.0, 0.0
    for at in range(size):
        a, b = first[at], second[at]
        x, y, xx, yy, xy = x + a, y + b, xx + a * a, yy + b * b, xy + a * b
    first_spread, second_spread = size * xx - x * x, size * yy - y * y
    if first_spread <= 1e-9 * x * x or second_spread <= 1e-9 * y * y:
        return 0.0
    return (size * xy - x * y) / math.sqrt(first_spread * second_spread)
