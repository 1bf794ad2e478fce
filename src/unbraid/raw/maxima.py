"""Where features are: the points at which the smoothed signal is highest in their neighbourhood.

The grid of m/z by scan by mobility is almost empty, so it is never built. The m/z bins are visited in order, and only
the few scan-by-mobility planes around the present bin exist at a time. Cost follows the points, not the grid.

The planes are reused in a ring, and lie interleaved as [row, scan, plane]. So all that is near a point in one row of
mobility is one short run of memory.
"""

import math
from typing import NamedTuple

import numpy as np

from unbraid.raw.logarithm import log_steps
from unbraid.raw.noise import noise_units
from unbraid.raw.points import HIGHEST_MZ, LOWEST_MZ
from unbraid.runtime.kernels import Array, first_at_or_after, leaf, signed, unsigned
from unbraid.runtime.machine import bits_above
from unbraid.runtime.vectors import LANES, add, aligned, float_bits, load_from, multiply, spread, total
from unbraid.tables.store import Peaks

MZ_REACH = 2  # bins that the Gaussian spans on each side
PLANES = 8  # in the ring; a power of two
NEIGHBOUR_BINS = 3  # a maximum tops all points this many m/z bins away
# In deviations of a peak; fitted on simulated runs.
SMOOTHING = 0.7
NEIGHBOUR_SCANS = 1.2
MOBILITY_ROW = 0.8
LEAST_SMOOTHING = 0.6  # in scans
NEIGHBOUR_ROWS = 2  # of mobility
POINTS_PER_BAND = 2**15  # that are sorted at once; their columns fit in a core's cache
MOBILITIES = 0.1, 5.0  # no 1/K0 lies outside


class Cells(NamedTuple):
    """Points in order of m/z bin, and then as they were read."""

    bin: Array
    scan: Array
    row: Array  # of mobility
    intensity: Array
    place: Array  # among the peaks


class Seeds(NamedTuple):
    scan: Array
    mz: Array
    mobility: Array
    intensity: Array

    def take(self, rows: Array) -> "Seeds":
        return Seeds._make(column[rows] for column in self)


@leaf
def _corner(cells: Cells, point: int, stride: int) -> int:
    """Where a point's neighbourhood begins among the planes. Its own cell lies a fixed step further on."""
    return signed(cells.row[point]) * stride + signed(cells.scan[point]) * PLANES


def _ring(cells: Cells, scans: int, rows: int, kind: type) -> tuple[Array, int, int]:
    """Empty planes for neighbourhoods of odd sizes, the step from row to row, and that from a corner to the middle."""
    stride = (int(cells.scan.max(initial=0)) + scans) * PLANES + LANES
    planes: Array = aligned(np.zeros((int(cells.row.max(initial=0)) + rows) * stride, kind))
    return planes, stride, rows // 2 * stride + scans // 2 * PLANES


@leaf
def _smooth(cells: Cells, taps: Array, over_mobility: Array, ring: tuple[Array, int, int], heights: Array) -> None:
    """`taps` has the weights along a row of a neighbourhood, for each plane that can be the middle one."""
    planes, stride, middle = ring
    bins = cells.bin
    added = unsigned(0)
    cleared = unsigned(0)
    one = unsigned(1)
    for point in range(unsigned(len(bins))):
        here = bins[point]
        while bins[cleared] < here - MZ_REACH:
            planes[unsigned(_corner(cells, cleared, stride) + middle + (bins[cleared] & PLANES - 1))] = 0
            cleared += one
        while added < unsigned(len(bins)) and bins[added] <= here + MZ_REACH:
            at = unsigned(_corner(cells, added, stride) + middle + (bins[added] & PLANES - 1))
            planes[at] = planes[at] + cells.intensity[added]
            added = added + one
        corner = _corner(cells, point, stride)
        weights = taps[here & PLANES - 1]
        height = spread(0.0)
        for first in range(0, len(weights), LANES):
            sums = spread(0.0)
            for row in range(len(over_mobility)):
                sums = add(sums, multiply(spread(over_mobility[row]), load_from(planes, corner + row * stride + first)))
            height = add(height, multiply(sums, load_from(weights, first)))
        heights[point] = total(height)


def smoothed_heights(cells: Cells, over_time: Array, over_mobility: Array) -> Array:
    """The signal at each point after smoothing with a Gaussian of one m/z bin and the two given odd-sized kernels."""
    over_mz = np.pad(_gaussian(1.0), (0, PLANES - 2 * MZ_REACH - 1))
    size = PLANES * len(over_time)
    taps = np.zeros((PLANES, size + -size % LANES), np.float32)
    heights = np.empty(len(cells.bin), np.float32)
    for plane in range(PLANES):
        taps[plane, :size] = np.outer(over_time, np.roll(over_mz, plane - MZ_REACH)).ravel()
    _smooth(cells, aligned(taps), over_mobility, _ring(cells, len(over_time), len(over_mobility), np.float32), heights)
    return heights


@leaf
def _mark_maxima(
    cells: Cells, heights: Array, reaches: tuple[int, int], ring: tuple[Array, int, int], is_maximum: Array
) -> None:
    """Clear `is_maximum` where a neighbour is higher. A plane holds the bits of each cell's greatest height."""
    planes, stride, middle = ring
    scan_reach, row_reach = reaches
    bins = cells.bin
    added = unsigned(0)
    cleared = unsigned(0)
    one = unsigned(1)
    for point in range(unsigned(len(bins))):
        here = bins[point]
        while bins[cleared] < here - NEIGHBOUR_BINS:
            planes[unsigned(_corner(cells, cleared, stride) + middle + (bins[cleared] & PLANES - 1))] = 0
            cleared += one
        while added < unsigned(len(bins)) and bins[added] <= here + NEIGHBOUR_BINS:
            at = unsigned(_corner(cells, added, stride) + middle + (bins[added] & PLANES - 1))
            planes[at] = max(planes[at], float_bits(heights[added]))
            added = added + one
        corner = _corner(cells, point, stride)
        level = float_bits(heights[point])
        turn = 0
        while is_maximum[point] and turn <= 2 * row_reach:
            row = row_reach + (turn + 1 >> 1) * (2 * (turn & 1) - 1)  # nearest first, for an early end
            higher = 0
            for step in range(2 * scan_reach + 1):
                higher |= bits_above(planes, corner + row * stride + step * PLANES, level)
            is_maximum[point] = higher == 0
            turn = turn + 1
        own = unsigned(corner + middle + (here & PLANES - 1))
        planes[own] = max(planes[own], level + 1)  # of equal heights the first wins, so it tops those that come later


def local_maxima(cells: Cells, heights: Array, is_maximum: Array, scan_reach: int, row_reach: int) -> Array:
    """Those of the points in the mask `is_maximum` that no neighbour tops."""
    ring = _ring(cells, 2 * scan_reach + 1, 2 * row_reach + 1, np.int32)
    is_maximum = is_maximum.copy()
    _mark_maxima(cells, heights, (scan_reach, row_reach), ring, is_maximum)
    return np.flatnonzero(is_maximum)


@leaf
def _sort_cells(
    read: tuple[Array, Array, Array, Array], shift: int, cursors: Array, following: Array, cells: Cells
) -> None:
    """A counting sort on the bins without their lowest `shift` bits, by insertion among those that then tie.

    It takes a band of bins from all scans at a time, so that what it writes stays in the cache. `following` is zeros.
    """
    start, bins, row, intensity = read
    one = unsigned(1)
    so_far = 0
    for point in range(len(bins)):
        following[unsigned((bins[point] >> shift) + 2)] += 1
    for at in range(len(following)):
        following[at] = so_far = so_far + following[at]
    top = signed(0)
    last = len(following) - 2
    while top < last:
        top = first_at_or_after(following, top + 2, last + 1, signed(following[top + 1] + POINTS_PER_BAND)) - 1
        for scan in range(len(cursors)):
            point = unsigned(cursors[scan])
            end = unsigned(start[scan + 1])
            while point < end and bins[point] >> shift < top:
                slot = unsigned((bins[point] >> shift) + 1)
                at = unsigned(following[slot])
                following[slot] = following[slot] + 1
                # The place before a slot's first is unfilled, and so 0, or holds a lower bin.
                while shift and at and cells.bin[at - one] > bins[point]:
                    cells.bin[at] = cells.bin[at - one]
                    cells.scan[at] = cells.scan[at - one]
                    cells.row[at] = cells.row[at - one]
                    cells.intensity[at] = cells.intensity[at - one]
                    cells.place[at] = cells.place[at - one]
                    at = at - one
                cells.bin[at] = bins[point]
                cells.scan[at] = scan
                cells.row[at] = row[point]
                cells.intensity[at] = intensity[point]
                cells.place[at] = point
                point = point + one
            cursors[scan] = point


def cells_of(peaks: Peaks, ppm: float, mobility: float) -> Cells:
    """In bins `ppm` wide, and rows of the share `mobility` of 1/K0."""
    bins = log_steps(peaks.mz, LOWEST_MZ, HIGHEST_MZ, 1e6 / ppm)
    count = len(peaks.mz)
    row = np.zeros(count, np.uint16)
    highest = int(bins.max(initial=0))
    if mobility and count:
        lowest = max(float(peaks.mobility.min()), MOBILITIES[0])
        row = log_steps(peaks.mobility, lowest, MOBILITIES[1], 1 / mobility).astype(np.uint16)
    shift = (highest // (4 * count + 1)).bit_length()  # in a sparse lane, counting through all bins would cost most
    cells = Cells(
        np.zeros_like(bins), np.empty_like(bins), np.empty_like(row), np.empty(count, "f4"), np.empty_like(bins)
    )
    following = np.zeros((highest >> shift) + 3, np.int32)
    _sort_cells((peaks.start, bins, row, peaks.intensity), shift, peaks.start[:-1].copy(), following, cells)
    return cells


def _gaussian(deviation: float) -> Array:
    reach = max(1, round(2 * deviation))
    return np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2).astype(np.float32)


def find_maxima(
    peaks: Peaks,
    ppm: float,
    scans: float,
    mobility: float,
    neighbour_units: float,
    summed_frames: int = 0,
    unit: Array | None = None,
) -> Seeds:
    """Seed points, in rising m/z, for features that deviate by `ppm`, `scans` scans, and the share `mobility` of 1/K0.

    A seed's neighbours add at least `neighbour_units` of signal to it. Smoothing is narrower than a peak, so that
    close features stay apart. In time it is a plain sum of `summed_frames` frames where that is given. `unit` is as
    for `index_points`.
    """
    over_time = (
        np.ones(summed_frames | 1, np.float32) if summed_frames else _gaussian(max(SMOOTHING * scans, LEAST_SMOOTHING))
    )
    cells = cells_of(peaks, ppm, MOBILITY_ROW * mobility)
    heights = smoothed_heights(cells, over_time, _gaussian(1.0) if mobility else np.ones(1, np.float32))
    unit = noise_units(peaks.start, peaks.intensity) if unit is None else unit
    least = (neighbour_units * unit).astype(np.float32)
    is_maximum = heights - cells.intensity >= least.take(cells.scan)
    found = local_maxima(
        cells, heights, is_maximum, math.ceil(NEIGHBOUR_SCANS * scans), NEIGHBOUR_ROWS * bool(mobility)
    )
    place = cells.place[found]
    return Seeds(cells.scan[found], peaks.mz[place], peaks.mobility[place], cells.intensity[found])
