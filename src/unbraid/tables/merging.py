"""Putting a pseudo-window's scans together from the lanes that hold their points."""

import numpy as np

from unbraid.runtime.kernels import Array, kernel, leaf, unsigned


@leaf
def _merge(mz: Array, first: Array, second: Array, out: Array) -> None:
    """Both list points in rising m/z. Which has the next one is as good as random, so no branch decides it."""
    one = unsigned(0)
    other = unsigned(0)
    while one < unsigned(len(first)) and other < unsigned(len(second)):
        is_first = mz[first[one]] <= mz[second[other]]
        out[one + other] = first[one] if is_first else second[other]
        one += unsigned(is_first)
        other += unsigned(not is_first)
    for at in range(one, unsigned(len(first))):
        out[at + other] = first[at]
    for at in range(other, unsigned(len(second))):
        out[one + at] = second[at]


@kernel
def merged_points(
    mz: Array, isolated_high: Array, first: Array, end: Array, lowest: float, by_mz: bool
) -> tuple[Array, Array]:
    """The starts of the scans, and their points: those whose isolation reaches above `lowest`.

    Lane i holds the points first[i, scan]:end[i, scan] of a scan, in rising m/z. Unless they are wanted `by_mz`, one
    lane's follow another's.
    """
    lanes, scans = first.shape
    start = np.zeros(scans + 1, np.int64)
    points = np.empty((end - first).sum(), np.uint32)
    so_far = np.empty(len(points), np.uint32)
    more = np.empty(len(points), np.uint32)
    for scan in range(scans):
        out = points[start[scan] :]
        count = 0
        for lane in range(lanes):
            is_merged = by_mz and count > 0
            passing = more if is_merged else out[count:]
            added = 0
            for point in range(unsigned(first[lane, scan]), unsigned(end[lane, scan])):
                passing[unsigned(added)] = point
                added += isolated_high[point] > lowest
            if is_merged:
                for at in range(count):
                    so_far[at] = out[at]
                _merge(mz, so_far[:count], more[:added], out)
            count += added
        start[scan + 1] = start[scan] + count
    return start, points[: start[scans]]
