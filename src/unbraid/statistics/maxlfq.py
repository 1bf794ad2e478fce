"""MaxLFQ (Cox et al. 2014): the profile of a protein that best fits the median precursor ratios between runs."""

import numpy as np

from unbraid.runtime.kernels import Array, starts_of
from unbraid.runtime.tasks import SMALL_TASK_BYTES, in_order
from unbraid.statistics.all_pairs import log_profiles

CELLS_PER_PART = 100_000  # a budget; a cell is a group in a run


def _profiles(quantities: Array, start: Array) -> Array:
    sums = np.add.reduceat(quantities, start[:-1], axis=1, dtype=np.float64)
    group, run = np.nonzero(sums.T)
    logs = np.full(quantities.shape[::-1], -np.inf, np.float32)
    np.log(quantities.T, out=logs, where=quantities.T > 0)
    first_cell = starts_of(np.bincount(group, minlength=len(start) - 1))
    level, linked = log_profiles(logs, start, np.ascontiguousarray(run), first_cell)
    level = np.exp(level)
    # Ratios fix a profile up to a factor in each set of linked runs, which then keeps its summed quantity.
    sums[run, group] = level * np.bincount(linked, sums[run, group])[linked] / np.bincount(linked, level)[linked]
    return sums


def _part_profiles(part: tuple[Array, Array]) -> Array | float:
    return _profiles(*part) if part[0].any() else 0.0


def maxlfq(quantities: Array, member: Array, group: Array, groups: int) -> Array:
    """A matrix of runs by groups, from one of runs by precursors; 0 is missing in both.

    Precursor member[i] belongs to group[i].
    """
    result = np.zeros((len(quantities), groups), np.float32)
    alone = np.bincount(group)[group] == 1
    result[:, group[alone]] = quantities[:, member[alone]]
    member = member[~alone]
    group = group[~alone]
    member = member[np.argsort(group, kind="stable")]
    present, sizes = np.unique(group, return_counts=True)
    start = starts_of(sizes)
    step = max(CELLS_PER_PART // max(len(quantities), 1), 1)
    firsts = range(0, len(present), step)
    bounds = (start[first : first + step + 1] for first in firsts)
    parts = ((quantities[:, member[own[0] : own[-1]]], own - own[0]) for own in bounds)
    memory = SMALL_TASK_BYTES + len(quantities) ** 2  # a byte for each pair of runs
    for first, profiles in zip(firsts, in_order(_part_profiles, parts, memory), strict=True):
        result[:, present[first : first + step]] = profiles
    return result
