"""One retention scale and one mobility scale for all runs, from the peptides that they share."""

from collections import deque

import numpy as np

from unbraid.runtime.kernels import Array
from unbraid.statistics.curves import FEWEST_POINTS, fit_curve, group_medians
from unbraid.statistics.robust import robust_spread

GOOD_OVERLAP = 200  # shared peptides that fix a curve well (empirical)
OUTLIER_DEVIATIONS = 5.0  # further from the other runs than this, a match is taken for another peak


def aligned(run: Array, key: Array, value: Array) -> tuple[Array, list[int]]:
    """Carry each value to the scale of the fullest run. Values of one key are expected to agree.

    Runs join one by one, so a fraction needs to overlap only with some run before it. Also returns the runs that
    overlap with none; they keep their own scale.
    """
    value = value.astype(np.float64)
    unaligned = []
    total, count = np.zeros((2, key.max(initial=-1) + 1))
    sizes = np.bincount(run)
    rows_of = np.split(np.argsort(run, kind="stable"), sizes.cumsum()[:-1])
    waiting = deque(int(at) for at in np.argsort(-sizes, kind="stable") if sizes[at])
    passed_over = 0
    while waiting:
        rows = rows_of[waiting[0]]
        shared = rows[count[key[rows]] > 0]
        # A run waits while another may yet bridge the gap: one round for a good overlap, and one for any.
        wanted = (min(GOOD_OVERLAP, max(len(rows) // 4, FEWEST_POINTS)), FEWEST_POINTS, 0)[passed_over // len(waiting)]
        if count.any() and len(shared) < wanted:
            waiting.rotate(-1)
            passed_over += 1
            continue
        if len(shared) >= FEWEST_POINTS:
            value[rows] = fit_curve(value[shared], total[key[shared]] / count[key[shared]])(value[rows])
        elif count.any():
            unaligned.append(waiting[0])
        np.add.at(total, key[rows], value[rows])
        np.add.at(count, key[rows], 1)
        waiting.popleft()
        passed_over = 0
    return value, unaligned


def consensus_values(entry: Array, value: Array, score: Array, entries: int) -> Array:
    """The mean of each entry's values that lie near their median, or near the better of two. 0 for none."""
    count = np.bincount(entry, minlength=entries)
    centre = group_medians(entry, value, entries)
    order = np.argsort(score, kind="stable")
    best = np.zeros(entries)
    best[entry[order]] = value[order]
    offset = value - np.where(count % 2 == 0, np.where(count > 2, centre, best), centre)[entry]
    moved = offset[offset != 0]
    reach = OUTLIER_DEVIATIONS * robust_spread(np.append(moved, -moved))[1] if len(moved) else 0.0
    near = np.abs(offset) <= reach
    kept = np.bincount(entry[near], minlength=entries)
    return np.where(kept > 0, np.bincount(entry[near], value[near], entries) / np.maximum(kept, 1), best)
