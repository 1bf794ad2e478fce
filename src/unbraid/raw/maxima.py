"""Where features are: the points at which the smoothed signal is highest in their neighbourhood.

The grid of m/z by scan by mobility is almost empty, so it is never built. The m/z bins are visited in order, and only
the few scan-by-mobility planes around the present bin exist at a time. Cost follows the points, not the grid.
"""

import math

import numpy as np

from unbraid.raw.patches import PATCH, add_patch, clear_patch
from unbraid.raw.points import Points
from unbraid.runtime.kernels import Array, first_at_or_after, leaf, signed, unsigned

MZ_REACH, PLANES = 2, 8  # bins that the Gaussian spans on each side; planes in the ring, a power of two
NEIGHBOUR_BINS = 3  # a maximum tops all points this many m/z bins away
# In deviations of a peak; fitted on simulated runs.
SMOOTHING, NEIGHBOUR_SCANS, MOBILITY_ROW = 0.7, 1.2, 0.8
LEAST_SMOOTHING, NEIGHBOUR_ROWS = 0.6, 2  # in scans, and in rows of mobility


@leaf
def _filled_bins(bin_start: Array) -> tuple[int, int]:
    """The first bin that holds a point, and the one after the last."""
    first = first_at_or_after(bin_start, signed(0), len(bin_start), signed(1)) - 1
    return first, first_at_or_after(bin_start, signed(0), len(bin_start), signed(bin_start[-1]))


@leaf
def _smooth(
    points: Points,
    row: Array,
    over_time: Array,
    over_mobility: Array,
    layout: tuple[int, int],
    cells: Array,
    heights: Array,
) -> None:
    """`layout` is the rows of a plane, margins included, and the place of the centre in `over_mobility`."""
    bin_start, scan, intensity = points.bin_start, points.scan, points.intensity
    tall, (stride, middle), size = len(over_time), layout, len(cells) // PLANES
    centre = (tall // 2) * stride + middle
    near, far = np.float32(math.exp(-0.5)), np.float32(math.exp(-2.0))
    first, end = _filled_bins(bin_start)
    for ahead in range(first, end + MZ_REACH):
        here, behind = ahead - MZ_REACH, ahead - 2 * MZ_REACH
        if bin_start[unsigned(max(behind, first))] == bin_start[unsigned(min(ahead + 1, end))]:
            continue
        if ahead < end:
            for point in range(bin_start[ahead], bin_start[ahead + 1]):
                corner = (ahead % PLANES) * size + scan[point] * stride + row[point]
                for step in range(tall):
                    add_patch(cells, corner + step * stride, intensity[point] * over_time[step], over_mobility)
        if here >= first:
            for point in range(bin_start[here], bin_start[here + 1]):
                at = scan[point] * stride + row[point] + centre
                heights[point] = (
                    cells[here % PLANES * size + at]
                    + near * (cells[(here - 1) % PLANES * size + at] + cells[(here + 1) % PLANES * size + at])
                    + far * (cells[(here - 2) % PLANES * size + at] + cells[(here + 2) % PLANES * size + at])
                )
        if behind >= first:
            for point in range(bin_start[behind], bin_start[behind + 1]):
                corner = (behind % PLANES) * size + scan[point] * stride + row[point]
                for step in range(tall):
                    clear_patch(cells, corner + step * stride)


def smoothed_heights(points: Points, row: Array, rows: int, over_time: Array, over_mobility: Array) -> Array:
    """The signal at each point after smoothing with a Gaussian of one m/z bin and the two given odd-sized kernels.

    `row` is each point's mobility bin, below `rows`. A plane holds one m/z bin's points, spread over scans and rows.
    Planes are reused in a ring; while bin 10 is read, this is their state:

        bin       7        8 and 9    10      11         12
        plane     cleared  read       read    read       filled just now, and read
    """
    patch, heights = np.zeros(PATCH, np.float32), np.empty(len(row), np.float32)
    patch[: len(over_mobility)] = over_mobility
    stride = rows + PATCH - 1
    planes = np.zeros(PLANES * (len(points.time) + len(over_time) - 1) * stride, np.float32)
    if len(row):
        _smooth(points, row, over_time, patch, (stride, len(over_mobility) // 2), planes, heights)
    return heights


@leaf
def _mark_maxima(
    points: Points, row: Array, heights: Array, reaches: tuple[int, int], cursors: Array, stands: Array
) -> None:
    """Clear `stands` for each point that a neighbour tops. `cursors` has room for each neighbouring bin."""
    bin_start, scan, (scan_reach, row_reach) = points.bin_start, points.scan, reaches
    first, end = _filled_bins(bin_start)
    for here in range(first, end):
        if bin_start[unsigned(here)] == bin_start[unsigned(here + 1)]:
            continue
        for turn in range(len(cursors)):
            cursors[turn] = 0
        for point in range(bin_start[here], bin_start[here + 1]):
            height, own_scan, own_row, turn = heights[point], scan[point], row[point], 0
            while stands[point] and turn < len(cursors):
                at = here + (turn + 1) // 2 * (1 if turn & 1 else -1)  # nearest bins first, for an early end
                if first <= at < end:
                    # A bin's points rise in scan, so where their neighbours begin never moves back.
                    other, last = unsigned(max(cursors[turn], bin_start[at])), unsigned(bin_start[at + 1])
                    while other < last and scan[other] < own_scan - scan_reach:
                        other += unsigned(1)
                    cursors[turn] = other
                    while other < last and scan[other] <= own_scan + scan_reach:
                        near = (abs(row[other] - own_row) <= row_reach) & (signed(other) != point)
                        if near & ((heights[other] > height) | ((heights[other] == height) & (signed(other) < point))):
                            stands[point] = False
                            break
                        stands[other] &= not near  # spares that point its own search
                        other += unsigned(1)
                turn += 1


def local_maxima(
    points: Points, row: Array, heights: Array, neighbour_units: float, scan_reach: int, row_reach: int
) -> Array:
    """The points that no neighbour tops, among those whose neighbours add at least `neighbour_units` of signal."""
    stands = heights - points.intensity >= (neighbour_units * points.unit).take(points.scan)
    if len(row):
        _mark_maxima(points, row, heights, (scan_reach, row_reach), np.empty(2 * NEIGHBOUR_BINS + 1, np.int64), stands)
    return np.flatnonzero(stands).astype(np.int32)


def _gaussian(deviation: float) -> Array:
    reach = max(1, round(2 * deviation))
    return np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2).astype(np.float32)


def find_maxima(points: Points, scans: float, mobility: float, neighbour_units: float, summed_frames: int = 0) -> Array:
    """Seed points for features of given deviations.

    Those are one m/z bin, `scans` scans, and the share `mobility` of 1/K0.
    Smoothing is narrower than a peak, so that close features stay apart. In time it is a plain sum of
    `summed_frames` frames where that is given.
    """
    over_time = (
        np.ones(summed_frames | 1, np.float32) if summed_frames else _gaussian(max(SMOOTHING * scans, LEAST_SMOOTHING))
    )
    if mobility and len(points.mobility):
        row = (np.log(points.mobility.clip(0.1, 5)) * np.float32(1 / (MOBILITY_ROW * mobility))).astype(np.float32)
        row, over_mobility = (row - row.min()).astype(np.int32), _gaussian(1.0)
    else:
        row, over_mobility = np.zeros(len(points.scan), np.int32), np.ones(1, np.float32)
    heights = smoothed_heights(points, row, int(row.max(initial=0)) + 1, over_time, over_mobility)
    return local_maxima(points, row, heights, neighbour_units, math.ceil(NEIGHBOUR_SCANS * scans), NEIGHBOUR_ROWS)
