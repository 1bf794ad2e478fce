"""Exact MaxLFQ of a group: every pair of runs is compared.

With r[i, j] the median log ratio of the precursors that runs i and j share, the log profile x minimises the sum of
(x[i] - x[j] - r[i, j])² over those pairs. So L x = b, where L is the Laplacian of the linked runs and b[i] is the
sum of r[i, j] over j.
"""

import numpy as np

from unbraid.runtime.kernels import Array, kernel, leaf

LANES = 256  # runs that one is compared with at a time; a budget that keeps their ratios in the cache
RIDGE = 1e-9  # makes L definite
SQUARED_TOLERANCE = 1e-16  # of the residual, over that at the start


@leaf
def _order_rows(low: Array, high: Array, lanes: int) -> None:
    for lane in range(lanes):
        one = low[lane]
        other = high[lane]
        low[lane] = one if one < other else other
        high[lane] = other if one < other else one


@leaf
def _sort_columns(ratios: Array, rows: int, lanes: int) -> None:
    """Batcher's odd-even merge sort. Its steps do not depend on the values, so many columns take each one together."""
    size = 1
    while size < rows:
        gap = size
        while gap > 0:
            for first in range(gap & (size - 1), rows - gap, 2 * gap):
                for row in range(first, min(first + gap, rows - gap)):
                    if row ^ (row + gap) < 2 * size:
                        _order_rows(ratios[row], ratios[row + gap], lanes)
            gap >>= 1
        size *= 2


@leaf
def _sorted_ratios(logs: Array, run: int, first: int, lanes: int, ratios: Array, shared: Array) -> None:
    """Of `run` over each of the runs from `first`: a rising column of ratios, and how many are finite."""
    rows = 0
    for lane in range(lanes):
        shared[lane] = 0
    for precursor in range(len(logs)):
        own = logs[precursor, run]
        if own > -np.inf:
            others = logs[precursor, first:]
            row = ratios[rows]
            for lane in range(lanes):
                row[lane] = own - others[lane]
                shared[lane] += others[lane] > -np.inf
            rows += 1
    _sort_columns(ratios, rows, lanes)


@leaf
def _compare_runs(logs: Array, ratios: Array, shared: Array, linked: Array, sums: Array, degree: Array) -> None:
    """Fill `linked` above its diagonal. `logs` is precursors by runs, with -inf for a missing value."""
    runs = len(sums)
    for run in range(runs):
        for first in range(run + 1, runs, LANES):
            lanes = min(LANES, runs - first)
            _sorted_ratios(logs, run, first, lanes, ratios, shared)
            total = 0.0
            partners = 0
            for lane in range(lanes):
                count = shared[lane]
                if count > 0:
                    median = 0.5 * (ratios[(count - 1) >> 1, lane] + ratios[count >> 1, lane])
                    linked[run, first + lane] = 1
                    sums[first + lane] -= median
                    degree[first + lane] += 1
                    total += median
                    partners += 1
            sums[run] += total
            degree[run] += partners


@leaf
def _times_laplacian(linked: Array, degree: Array, values: Array, out: Array) -> None:
    for run in range(len(out)):
        out[run] = degree[run] * values[run]
    for run in range(len(out)):
        row = linked[run]
        own = values[run]
        for other in range(len(out)):
            out[other] -= row[other] * own


@leaf
def _dot(one: Array, other: Array) -> float:
    total = 0.0
    for at in range(len(one)):
        total += one[at] * other[at]
    return total


@leaf
def _solve(linked: Array, degree: Array, residual: Array, work: Array, level: Array) -> None:
    """Conjugate gradients, scaled by the degrees. Where most pairs are linked, that takes a few steps."""
    runs = len(level)
    scaled = work[0]
    direction = work[1]
    product = work[2]
    previous = 1.0
    goal = 0.0
    for step in range(4 * runs):
        for run in range(runs):
            scaled[run] = residual[run] / degree[run]
        size = _dot(scaled, residual)
        goal = goal if step else SQUARED_TOLERANCE * size
        if size <= goal:
            return
        for run in range(runs):
            direction[run] = scaled[run] + size / previous * direction[run]
        _times_laplacian(linked, degree, direction, product)
        length = size / _dot(direction, product)
        for run in range(runs):
            level[run] += length * direction[run]
            residual[run] -= length * product[run]
        previous = size


@leaf
def _number_sets(linked: Array, first: int, queue: Array, sets: Array) -> None:
    """Give each run, for which `sets` holds -1, the lowest run that a chain of links reaches, counted from `first`."""
    runs = len(sets)
    found = 0
    for root in range(runs):
        if sets[root] < 0:
            sets[root] = first + root
            queue[found] = root
            at = found
            found += 1
            while at < found and found < runs:
                for other in range(runs):
                    if sets[other] < 0 and linked[queue[at], other] > 0:
                        sets[other] = first + root
                        queue[found] = other
                        found += 1
                at += 1


@kernel
def log_profiles(logs: Array, start: Array, run: Array, first_cell: Array) -> tuple[Array, Array]:
    """The log level of each cell, up to a constant in each set of linked cells, and the first cell of its set.

    Group g has the rows start[g]:start[g + 1] of `logs`, and is held by the runs run[first_cell[g]:first_cell[g + 1]].
    """
    level = np.zeros(len(run))
    sets = np.full(len(run), -1)
    shared = np.empty(LANES, np.int32)
    for group in range(len(start) - 1):
        holders = run[first_cell[group] : first_cell[group + 1]]
        runs = len(holders)
        own = np.empty((start[group + 1] - start[group], runs), np.float32)
        for precursor in range(len(own)):
            for at in range(runs):
                own[precursor, at] = logs[start[group] + precursor, holders[at]]
        linked = np.zeros((runs, runs), np.uint8)
        sums = np.zeros(runs)
        degree = np.full(runs, RIDGE)
        _compare_runs(own, np.empty((len(own), LANES), np.float32), shared, linked, sums, degree)
        for one in range(runs):
            for other in range(one):
                linked[one, other] = linked[other, one]
        _solve(linked, degree, sums, np.zeros((3, runs)), level[first_cell[group] : first_cell[group + 1]])
        _number_sets(
            linked, first_cell[group], np.empty(runs, np.int64), sets[first_cell[group] : first_cell[group + 1]]
        )
    return level, sets
