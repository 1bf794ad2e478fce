"""MaxLFQ (Cox et al. 2014): the profile of a protein that best fits the median precursor ratios between runs."""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from unbraid.runtime.kernels import Array, gather_ranges, leaf, starts_of
from unbraid.runtime.tasks import in_order

# Up to this many runs, all pairs are compared. Beyond, each run has as many partners, so the cost stays linear.
ALL_PAIRS = 17
PARTNERS = ALL_PAIRS - 1
CELLS_PER_PART = 100_000
PART_BYTES = 250 * 2**20  # for the pairs of so many cells; from the arrays' sizes


@leaf
def median_ratios(logs: Array, first: Array, end: Array, one: Array, other: Array, work: Array, out: Array) -> None:
    """For each pair of runs, the median difference over the precursors first:end that both hold; NaN for none."""
    for pair in range(len(out)):
        count = 0
        for precursor in range(first[pair], end[pair]):
            ratio = logs[one[pair], precursor] - logs[other[pair], precursor]
            if ratio == ratio:
                at = count
                while at > 0 and work[at - 1] > ratio:
                    work[at] = work[at - 1]
                    at = at - 1
                work[at] = ratio
                count = count + 1
        out[pair] = (work[(count - 1) // 2] + work[count // 2]) / 2 if count else np.nan


@leaf
def choose_partners(held: Array, first: Array, end: Array, run: Array, fullest: Array, partners: Array) -> None:
    """Fill each row of `partners`, which is -1 throughout, with the runs that share most with run[row].

    held[run, precursor] tells what a run holds of the group's precursors first[row]:end[row], and fullest[rank,
    precursor] lists the runs that hold a precursor, those with most of its group first. A run takes the fullest holder
    of each of its precursors, then the second, and so on. So whatever runs a precursor links, the pairs link too.
    """
    for row in range(len(run)):
        count = 0
        for rank in range(len(fullest)):
            for precursor in range(first[row], end[row]):
                other = fullest[rank, precursor]
                is_new = held[run[row], precursor] and held[other, precursor] and other != run[row]
                for at in range(count if is_new else 0):
                    is_new = is_new and partners[row, at] != other
                if is_new and count < partners.shape[1]:
                    partners[row, count] = other
                    count = count + 1


def _pairs(held: Array, sums: Array, start: Array, group: Array, run: Array) -> tuple[Array, Array]:
    """Pairs of cells of one group. A cell is a group in a run, and `group` rises."""
    cell = np.arange(len(group))
    sizes = np.bincount(group)
    size = sizes[group]
    first = starts_of(sizes)[group]
    later = np.where(size <= ALL_PAIRS, first + size - 1 - cell, 0)
    one = cell.repeat(later)
    other = gather_ranges(cell + 1, later)
    if len(many := np.flatnonzero(size > ALL_PAIRS)):
        # The summed quantity breaks ties, so the order of the runs plays no part.
        fullness = np.add.reduceat(held, start[:-1], axis=1, dtype=np.int64) + sums / (2 * sums.max(axis=0) + 1)
        fullest = np.argsort(-fullness.repeat(np.diff(start), axis=1) * held, axis=0)[: PARTNERS + 1]
        partners = np.full((len(many), PARTNERS), -1)
        bounds = start[group[many]], start[group[many] + 1]
        choose_partners(held, *bounds, run[many], np.ascontiguousarray(fullest), partners)
        cell_of = np.zeros(sums.shape, np.int64)
        cell_of[run, group] = cell
        own = many[np.nonzero(partners >= 0)[0]]
        partner = cell_of[partners[partners >= 0], group[own]]
        pairs = np.sort(np.minimum(own, partner) * len(cell) + np.maximum(own, partner))
        low, high = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], len(cell))  # np.unique hashes, which is far slower
        one = np.append(one, low)
        other = np.append(other, high)
    return one, other


def _profiles(quantities: Array, start: Array) -> Array:
    sums = np.add.reduceat(quantities, start[:-1], axis=1, dtype=np.float64)
    group, run = np.nonzero(sums.T)
    one, other = _pairs(np.ascontiguousarray(quantities > 0), sums, start, group, run)
    logs = np.log(np.where(quantities > 0, quantities, np.nan), dtype=np.float64)
    ratio = np.empty(len(one))
    bounds = start[group[one]], start[group[one] + 1]
    median_ratios(np.ascontiguousarray(logs), *bounds, run[one], run[other], np.empty(logs.shape[1]), ratio)
    one, other, ratio = (column[np.isfinite(ratio)] for column in (one, other, ratio))
    signs = np.repeat([1.0, -1.0], len(one))
    edge = np.tile(np.arange(len(one)), 2)
    incidence = scipy.sparse.csr_array((signs, (edge, np.append(one, other))), (len(one), len(group)))
    laplacian = (incidence.T @ incidence + 1e-9 * scipy.sparse.eye_array(len(group))).tocsr()
    level = np.exp(scipy.sparse.linalg.cg(laplacian, incidence.T @ ratio, rtol=1e-10)[0])
    # Ratios fix a profile up to a factor in each set of linked runs, which then keeps its summed quantity.
    linked = scipy.sparse.csgraph.connected_components(laplacian, directed=False)[1]
    sums[run, group] = level * (np.bincount(linked, sums[run, group]) / np.bincount(linked, level))[linked]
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
    for first, profiles in zip(firsts, in_order(_part_profiles, parts, PART_BYTES), strict=True):
        result[:, present[first : first + step]] = profiles
    return result
