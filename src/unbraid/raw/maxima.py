"""Where features are: the points at which the smoothed signal is highest in their neighbourhood.

The grid of m/z by scan by mobility is almost empty, so it is never built. The m/z bins are visited in order, and only
the few scan-by-mobility planes around the present bin exist at a time. Cost follows the points, not the grid.
"""

import math
from typing import NamedTuple

import numpy as np

from unbraid.raw.logarithm import log_steps
from unbraid.raw.noise import noise_units
from unbraid.raw.patches import PATCH, add_patch, clear_patch
from unbraid.raw.points import HIGHEST_MZ, LOWEST_MZ
from unbraid.runtime.kernels import Array, leaf, signed, unsigned
from unbraid.runtime.machine import bits_above
from unbraid.runtime.vectors import float_bits
from unbraid.tables.store import Peaks

MZ_REACH, PLANES = 2, 8  # bins that the Gaussian spans on each side; planes in the ring, a power of two
NEIGHBOUR_BINS = 3  # a maximum tops all points this many m/z bins away
# In deviations of a peak; fitted on simulated runs.
SMOOTHING, NEIGHBOUR_SCANS, MOBILITY_ROW = 0.7, 1.2, 0.8
LEAST_SMOOTHING, NEIGHBOUR_ROWS = 0.6, 2  # in scans, and in rows of mobility
MOBILITIES = 0.1, 5.0  # no 1/K0 lies outside


class Cells(NamedTuple):
    """Points in order of m/z bin, and then as they were read."""

    bin: Array
    scan: Array
    row: Array  # of mobility
    intensity: Array


class Seeds(NamedTuple):
    scan: Array
    mz: Array
    mobility: Array
    intensity: Array

    def take(self, rows: Array) -> "Seeds":
        return Seeds._make(column[rows] for column in self)


@leaf
def _smooth(
    cells: Cells, over_time: Array, over_mobility: Array, layout: tuple[int, int], planes: Array, heights: Array
) -> None:
    """`layout` is the rows of a plane, margins included, and the place of the centre in `over_mobility`."""
    bins, scan, row, intensity = cells
    tall, (stride, middle), size = len(over_time), layout, len(planes) // PLANES
    centre = (tall // 2) * stride + middle
    near, far = np.float32(math.exp(-0.5)), np.float32(math.exp(-2.0))
    point, added, cleared, one, count = unsigned(0), unsigned(0), unsigned(0), unsigned(1), unsigned(len(bins))
    while point < count:
        here = signed(bins[point])
        while bins[cleared] < here - MZ_REACH:
            corner = (bins[cleared] & PLANES - 1) * size + scan[cleared] * stride + row[cleared]
            for step in range(tall):
                clear_patch(planes, corner + step * stride)
            cleared += one
        while added < count and bins[added] <= here + MZ_REACH:
            corner = (bins[added] & PLANES - 1) * size + scan[added] * stride + row[added]
            for step in range(tall):
                add_patch(planes, corner + step * stride, intensity[added] * over_time[step], over_mobility)
            added += one
        own, below, above = (here & PLANES - 1) * size, (here - 1 & PLANES - 1) * size, (here + 1 & PLANES - 1) * size
        lowest, highest = (here - 2 & PLANES - 1) * size, (here + 2 & PLANES - 1) * size
        while point < count and bins[point] == here:
            at = scan[point] * stride + row[point] + centre
            heights[point] = (
                planes[unsigned(own + at)]
                + near * (planes[unsigned(below + at)] + planes[unsigned(above + at)])
                + far * (planes[unsigned(lowest + at)] + planes[unsigned(highest + at)])
            )
            point += one


def smoothed_heights(cells: Cells, over_time: Array, over_mobility: Array) -> Array:
    """The signal at each point after smoothing with a Gaussian of one m/z bin and the two given odd-sized kernels.

    A plane holds one m/z bin's points, spread over scans and rows. Planes are reused in a ring; while bin 10 is read,
    this is their state:

        bin       7        8 and 9    10      11         12
        plane     cleared  read       read    read       filled just now, and read
    """
    patch, heights = np.zeros(PATCH, np.float32), np.empty(len(cells.bin), np.float32)
    patch[: len(over_mobility)] = over_mobility
    stride = int(cells.row.max(initial=0)) + PATCH
    planes = np.zeros(PLANES * (int(cells.scan.max(initial=0)) + len(over_time)) * stride, np.float32)
    _smooth(cells, over_time, patch, (stride, len(over_mobility) // 2), planes, heights)
    return heights


@leaf
def _mark_maxima(
    cells: Cells, heights: Array, reaches: tuple[int, int], stride: int, planes: Array, stands: Array
) -> None:
    """Clear `stands` for each point that a neighbour tops. A plane holds the bits of each cell's greatest height."""
    (bins, scan, row, _), (scan_reach, row_reach), size = cells, reaches, len(planes) // PLANES
    centre, near_rows = scan_reach * stride + row_reach, (2 << 2 * row_reach) - 1
    point, added, cleared, one, count = unsigned(0), unsigned(0), unsigned(0), unsigned(1), unsigned(len(bins))
    while point < count:
        here = signed(bins[point])
        while bins[cleared] < here - NEIGHBOUR_BINS:
            planes[unsigned((bins[cleared] & PLANES - 1) * size + scan[cleared] * stride + row[cleared] + centre)] = 0
            cleared += one
        while added < count and bins[added] <= here + NEIGHBOUR_BINS:
            at = unsigned((bins[added] & PLANES - 1) * size + scan[added] * stride + row[added] + centre)
            planes[at], added = max(planes[at], float_bits(heights[added])), added + one
        while point < count and bins[point] == here:
            corner, level, turn = scan[point] * stride + row[point], float_bits(heights[point]), 0
            own, is_highest = unsigned((here & PLANES - 1) * size + corner + centre), stands[point]
            is_highest &= planes[own] <= level
            while is_highest and turn <= 2 * NEIGHBOUR_BINS:
                other = here + (turn + 1 >> 1) * (2 * (turn & 1) - 1)  # nearest bins first, for an early end
                higher, first = 0, (other & PLANES - 1) * size + corner
                for step in range(2 * scan_reach + 1):
                    higher |= bits_above(planes, first + step * stride, level)
                is_highest, turn = higher & near_rows == 0, turn + 1
            # Of equal heights the first wins, so it tops those that come later.
            stands[point], planes[own], point = is_highest, max(planes[own], level + 1), point + one


def local_maxima(cells: Cells, heights: Array, stands: Array, scan_reach: int, row_reach: int) -> Array:
    """Those of the points in the mask `stands` that no neighbour tops."""
    stride, stands = int(cells.row.max(initial=0)) + PATCH, stands.copy()
    planes = np.zeros(PLANES * (int(cells.scan.max(initial=0)) + 2 * scan_reach + 1) * stride, np.int32)
    _mark_maxima(cells, heights, (scan_reach, row_reach), stride, planes, stands)
    return np.flatnonzero(stands)


@leaf
def _pack_keys(bins: Array, keys: Array) -> None:
    for point in range(len(bins)):
        keys[point] = signed(bins[point]) << 32 | point


@leaf
def _fill_cells(keys: Array, read: Cells, cells: Cells) -> None:
    for at in range(len(keys)):
        point = unsigned(keys[at] & 0xFFFFFFFF)
        cells.bin[at], cells.scan[at] = keys[at] >> 32, read.scan[point]
        cells.row[at], cells.intensity[at] = read.row[point], read.intensity[point]


def cells_of(peaks: Peaks, ppm: float, mobility: float) -> tuple[Cells, Array]:
    """In bins `ppm` wide and rows of the share `mobility` of 1/K0; and each point's place among the peaks."""
    bins, keys = log_steps(peaks.mz, LOWEST_MZ, HIGHEST_MZ, 1e6 / ppm), np.empty(len(peaks.mz), np.int64)
    _pack_keys(bins, keys)
    keys.sort()
    row = np.zeros(len(bins), np.uint16)
    if mobility and len(row):
        lowest = max(float(peaks.mobility.min()), MOBILITIES[0])
        row = log_steps(peaks.mobility, lowest, MOBILITIES[1], 1 / mobility).astype(np.uint16)
    read = Cells(bins, np.arange(len(peaks.time), dtype=np.int32).repeat(np.diff(peaks.start)), row, peaks.intensity)
    _fill_cells(keys, read, cells := Cells(bins, *map(np.empty_like, read[1:])))
    return cells, np.bitwise_and(keys, 0xFFFFFFFF, out=keys)


def _gaussian(deviation: float) -> Array:
    reach = max(1, round(2 * deviation))
    return np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2).astype(np.float32)


def find_maxima(
    peaks: Peaks, ppm: float, scans: float, mobility: float, neighbour_units: float, summed_frames: int = 0
) -> Seeds:
    """Seed points, in rising m/z, for features that deviate by `ppm`, `scans` scans, and the share `mobility` of 1/K0.

    A seed's neighbours add at least `neighbour_units` of signal to it. Smoothing is narrower than a peak, so that
    close features stay apart. In time it is a plain sum of `summed_frames` frames where that is given.
    """
    over_time = (
        np.ones(summed_frames | 1, np.float32) if summed_frames else _gaussian(max(SMOOTHING * scans, LEAST_SMOOTHING))
    )
    cells, place = cells_of(peaks, ppm, MOBILITY_ROW * mobility)
    heights = smoothed_heights(cells, over_time, _gaussian(1.0) if mobility else np.ones(1, np.float32))
    least = (neighbour_units * noise_units(peaks.start, peaks.intensity)).astype(np.float32)
    stands = heights - cells.intensity >= least[cells.scan]
    found = local_maxima(cells, heights, stands, math.ceil(NEIGHBOUR_SCANS * scans), NEIGHBOUR_ROWS)
    return Seeds(cells.scan[found], peaks.mz[place[found]], peaks.mobility[place[found]], cells.intensity[found])
