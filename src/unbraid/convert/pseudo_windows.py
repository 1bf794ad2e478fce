"""Pseudo-windows: fixed, abutting m/z ranges for schemes whose quadrupole does not stand still.

Each gets one scan a cycle, with every point whose isolation touched it. The points keep their true isolation. In a
diagonal scheme only the lowest of those scans holds a point, and the others borrow it (see `tables/store.py`).
"""

import math
from bisect import bisect, insort
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from unbraid.convert.lookahead import look_ahead
from unbraid.convert.stacking import as_slice, stack, take
from unbraid.runtime.kernels import Array, kernel
from unbraid.tables.scan import Scan
from unbraid.tables.store import EDGE_MARGIN

DIAGONAL_WIDTH = 30.0  # Th, as in diaTracer
MAX_COPIES = 2.5  # pseudo-windows that a point belongs to, on average
SAMPLE_FRAMES = 64
WHOLE_PASS = 0.65  # of the scheme's area; frames between two MS1 frames that cover this much are a cycle of their own
SAME_PLACE = 0.4  # of a window's width; staggered windows lie further apart


class WindowGrid(NamedTuple):
    origin: float
    width: float
    borrows: bool


def stack_diagonal_frames(scans: Iterator[Scan]) -> Iterator[Scan]:
    """A cycle ends where a frame's slices recur, or at an MS1 frame that ends a shifted sub-cycle."""
    sample, scans = look_ahead(scans, SAMPLE_FRAMES)
    while sample and not any(scan.level == 2 for scan in sample):
        yield from [next(scans) for _ in range(len(sample))]
        sample, scans = look_ahead(scans, SAMPLE_FRAMES)
    if not sample:
        return
    every = np.concatenate([scan.slices for scan in sample if scan.slices is not None])
    width = max(DIAGONAL_WIDTH, math.ceil(np.mean(every[:, 1] - every[:, 0]) / (MAX_COPIES - 1)))
    grid = WindowGrid(math.floor(every[:, 0].min()), width, borrows=True)
    whole = _area(every, every)
    cycle: dict[bytes, Scan] = {}
    is_pass: dict[frozenset[bytes], bool] = {frozenset(): False}
    seen_ms1 = False
    for scan in scans:
        if scan.slices is None:
            if (kinds := frozenset(cycle)) not in is_pass:
                is_pass[kinds] = _area(_slices(cycle.values()), every) >= WHOLE_PASS * whole
            ends = is_pass[kinds] or not seen_ms1
            seen_ms1 = True
        else:
            ends = (kind := scan.slices[:, :2].tobytes()) in cycle
        if ends:
            yield from _pseudo_scans(list(cycle.values()), grid)
            cycle = {}
        if scan.slices is None:
            yield scan
        else:
            cycle[kind] = scan
    yield from _pseudo_scans(list(cycle.values()), grid)


def stack_sliding_windows(scans: Iterator[Scan]) -> Iterator[Scan]:
    """A cycle ends where the quadrupole returns to about a place where it has been."""
    sample, scans = look_ahead(scans)
    windows = np.array([scan.window for scan in sample if scan.level == 2 and scan.window])
    grid = WindowGrid(float(windows.min()), float(np.mean(np.diff(windows))), borrows=False)
    cycles: defaultdict[float | None, tuple[list[Scan], list[float]]] = defaultdict(lambda: ([], []))
    for scan in scans:
        if scan.level == 1 or scan.window is None:
            yield scan
            continue
        cycle, centres = cycles[scan.faims_voltage]
        low, high = scan.window
        at = bisect(centres, centre := (low + high) / 2)
        if any(abs(centre - other) < SAME_PLACE * (high - low) for other in centres[max(at - 1, 0) : at + 1]):
            yield from _pseudo_scans(cycle, grid)
            cycle.clear()
            centres.clear()
        cycle.append(as_slice(scan))
        insort(centres, centre)
    for cycle, _ in cycles.values():
        yield from _pseudo_scans(cycle, grid)


def _slices(frames: Iterable[Scan]) -> Array:
    return np.concatenate([cast(Array, frame.slices) for frame in frames])


def _area(slices: Array, every: Array) -> int:
    """How many points of a coarse net over `every` slice lie in one of `slices`."""
    mz = np.linspace(every[:, 0].min(), every[:, 1].max(), 400)
    covered = 0
    for mobility in np.linspace(every[:, 2].min(), every[:, 3].max(), 42)[1:-1]:
        here = slices[(slices[:, 2] <= mobility) & (mobility < slices[:, 3])]
        covered += int(((here[:, :1] <= mz) & (mz < here[:, 1:2])).any(axis=0).sum())
    return covered


def _pseudo_scans(frames: Sequence[Scan], grid: WindowGrid) -> Iterator[Scan]:
    if not frames:
        return
    points = stack(frames)
    slices = _slices(frames)
    times = np.repeat([frame.time for frame in frames], [len(cast(Array, frame.slices)) for frame in frames])
    low, high = slices[:, :2].T.astype(np.float32)
    count = int((high.max() - grid.origin) // grid.width) + 2
    lowest = int((low.min() - grid.origin) // grid.width)
    edges = grid.origin + grid.width * np.arange(lowest, count)
    slice_start, slice_rows, _ = members(low, high, edges, False)
    bounds = cast(Array, points.isolated_low), cast(Array, points.isolated_high)
    start, rows, touching = members(*bounds, edges, grid.borrows)
    for lane in np.flatnonzero(np.diff(slice_start)):
        scan = take(points, rows[start[lane] : start[lane + 1]])
        scan.borrowed_peaks = int(touching[lane]) - len(scan.mz)
        own = slice_rows[slice_start[lane] : slice_start[lane + 1]]
        scan.window = (float(edges[lane]), float(edges[lane + 1]))
        scan.time = float(times[own].mean())
        scan.precursor_mz = sum(scan.window) / 2
        scan.slices = None
        if scan.mobility is not None:
            scan.mobility_range = (float(slices[own, 2].min()), float(slices[own, 3].max()))
        yield scan


@kernel
def members(low: Array, high: Array, edges: Array, lowest_only: bool) -> tuple[Array, Array, Array]:
    """For each step between evenly spaced edges, the ranges that reach into it: rows[start[i]:start[i + 1]].

    With `lowest_only`, a range is listed for its first step alone. The last result counts them all even so.
    """
    lanes = len(edges) - 1
    scale = 1 / (edges[1] - edges[0])
    first = np.empty(len(low), np.int32)
    end = np.empty(len(low), np.int32)
    start = np.zeros(lanes + 1, np.int64)
    touching = np.zeros(lanes, np.int64)
    for row in range(len(low)):
        first[row] = max(0, int((low[row] - edges[0]) * scale + EDGE_MARGIN))
        end[row] = min(lanes, int((high[row] - edges[0]) * scale + (1 - EDGE_MARGIN)))
        for lane in range(first[row], end[row]):
            touching[lane] += 1
        if lowest_only:
            end[row] = min(end[row], first[row] + 1)
        for lane in range(first[row], end[row]):
            start[lane + 1] += 1
    start = np.cumsum(start)
    rows = np.empty(start[-1], np.int64)
    filled = start[:-1].copy()
    for row in range(len(low)):
        for lane in range(first[row], end[row]):
            rows[filled[lane]] = row
            filled[lane] += 1
    return start, rows, touching
