"""Where features are: the points at which the smoothed signal is highest in their neighbourhood.

The grid of m/z by scan by mobility is almost empty, so it is never built. The m/z bins are visited in order, and only
the few scan-by-mobility planes around the present bin exist at a time. Cost follows the points, not the grid.
"""

import math

import numpy as np

from unbraid.raw.points import Points
from unbraid.runtime.kernels import Array, first_at_or_after, kernel, signed

MZ_REACH, PLANES = 2, 8  # bins that the Gaussian spans on each side; planes in the ring, a power of two
NEIGHBOUR_BINS = 3  # a maximum tops all points this many m/z bins away
# In deviations of a peak; fitted on simulated runs.
SMOOTHING, NEIGHBOUR_SCANS, MOBILITY_ROW = 0.7, 1.2, 0.8
LEAST_SMOOTHING, NEIGHBOUR_ROWS = 0.6, 2  # in scans, and in rows of mobility


@kernel
def smoothed_heights(points: Points, row: Array, rows: int, over_time: Array, over_mobility: Array) -> Array:
    """The signal at each point after smoothing with a Gaussian of one m/z bin and the two given odd-sized kernels.

    `row` is each point's mobility bin, below `rows`. A plane holds one m/z bin's points, spread over scans and rows.
    Planes are reused in a ring; while bin 10 is read, this is their state:

        bin       7        8 and 9    10      11         12
        plane     cleared  read       read    read       filled just now, and read
    """
    bin_start, scan, intensity = points.bin_start, points.scan, points.intensity
    tall, wide = len(over_time), len(over_mobility)
    stride = rows + wide - 1
    size = (len(points.time) + tall - 1) * stride
    planes = np.zeros(PLANES * size, np.float32)
    centre = (tall // 2) * stride + wide // 2
    near, far = np.float32(math.exp(-0.5)), np.float32(math.exp(-2.0))
    heights = np.empty(len(scan), np.float32)
    bins = len(bin_start) - 1
    for ahead in range(bins + MZ_REACH):
        if ahead < bins:
            for point in range(bin_start[ahead], bin_start[ahead + 1]):
                corner = (ahead % PLANES) * size + scan[point] * stride + row[point]
                for step in range(tall):
                    height, at = intensity[point] * over_time[step], np.uint64(corner + step * stride)
                    for side in range(wide):
                        planes[at + np.uint64(side)] += height * over_mobility[side]
        here, behind = ahead - MZ_REACH, ahead - 2 * MZ_REACH
        if here >= 0:
            for point in range(bin_start[here], bin_start[here + 1]):
                at = scan[point] * stride + row[point] + centre
                heights[point] = (
                    planes[here % PLANES * size + at]
                    + near * (planes[(here - 1) % PLANES * size + at] + planes[(here + 1) % PLANES * size + at])
                    + far * (planes[(here - 2) % PLANES * size + at] + planes[(here + 2) % PLANES * size + at])
                )
        if behind >= 0:
            plane = behind % PLANES * size
            if (bin_start[behind + 1] - bin_start[behind]) * tall * wide * 8 > size:
                planes[plane : plane + size] = 0
                continue
            for point in range(bin_start[behind], bin_start[behind + 1]):
                for step in range(tall):
                    at = np.uint64(plane + (scan[point] + step) * stride + row[point])
                    for side in range(wide):
                        planes[at + np.uint64(side)] = 0
    return heights


@kernel
def local_maxima(
    points: Points, row: Array, heights: Array, neighbour_units: float, scan_reach: int, row_reach: int
) -> Array:
    """The points that no neighbour tops, among those whose neighbours add at least `neighbour_units` of signal."""
    bin_start, scan, intensity = points.bin_start, points.scan, points.intensity
    unit, bins = points.unit, len(bin_start) - 1
    maxima, count = np.empty(len(scan), np.int32), 0
    topped = np.zeros(len(scan), np.bool_)
    for here in range(bins):
        for point in range(bin_start[here], bin_start[here + 1]):
            height = heights[point]
            highest = not topped[point] and height - intensity[point] >= neighbour_units * unit[scan[point]]
            turn = 0
            while highest and turn <= 2 * NEIGHBOUR_BINS:
                at = here + (turn + 1) // 2 * (1 if turn & 1 else -1)  # nearest bins first, for an early end
                turn += 1
                if not 0 <= at < bins:
                    continue
                end = signed(bin_start[at + 1])
                first = first_at_or_after(scan, signed(bin_start[at]), end, signed(scan[point] - scan_reach))
                for other in range(first, end):
                    if scan[other] > scan[point] + scan_reach:
                        break
                    near = abs(row[other] - row[point]) <= row_reach
                    tops = (heights[other] > height) | ((heights[other] == height) & (other < point))
                    if near & tops:
                        highest = False
                        break
                    topped[other] |= near & (other != point)  # spares that point its own search
            if highest:
                maxima[count] = point
                count += 1
    return maxima[:count]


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
