"""MaxLFQ (Cox et al. 2014): the profile of a protein that best fits the median precursor ratios between runs."""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from unbraid.runtime.kernels import Array, gather_ranges, leaf, starts_of

# Up to this many runs, all pairs are compared. Beyond, each run has as many partners, so the cost stays linear.
ALL_PAIRS = 17
STRIDES = np.array([1, 2, 3, 5, 8, 13, 21, 34])
CELLS_PER_PART = 100_000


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
                    work[at], at = work[at - 1], at - 1
                work[at], count = ratio, count + 1
        out[pair] = (work[(count - 1) // 2] + work[count // 2]) / 2 if count else np.nan


def _pairs(group: Array) -> tuple[Array, Array]:
    """Pairs of cells of one group; `group` rises."""
    cell, sizes = np.arange(len(group)), np.bincount(group)
    size, first = sizes[group], starts_of(sizes)[group]
    later = np.where(size <= ALL_PAIRS, first + size - 1 - cell, 0)
    many = np.flatnonzero(size > ALL_PAIRS)[:, None]
    around = first[many] + (many - first[many] + STRIDES) % size[many]
    one = np.append(cell.repeat(later), many.repeat(len(STRIDES)))
    return one, np.append(gather_ranges(cell + 1, later), around)


def _profiles(quantities: Array, start: Array) -> Array:
    sums = np.add.reduceat(quantities, start[:-1], axis=1, dtype=np.float64)
    group, run = np.nonzero(sums.T)
    one, other = _pairs(group)
    logs, ratio = np.log(np.where(quantities > 0, quantities, np.nan), dtype=np.float64), np.empty(len(one))
    bounds = start[group[one]], start[group[one] + 1]
    median_ratios(np.ascontiguousarray(logs), *bounds, run[one], run[other], np.empty(logs.shape[1]), ratio)
    one, other, ratio = (column[np.isfinite(ratio)] for column in (one, other, ratio))
    signs, edge = np.repeat([1.0, -1.0], len(one)), np.tile(np.arange(len(one)), 2)
    incidence = scipy.sparse.csr_array((signs, (edge, np.append(one, other))), (len(one), len(group)))
    laplacian = (incidence.T @ incidence + 1e-9 * scipy.sparse.eye_array(len(group))).tocsr()
    level = np.exp(scipy.sparse.linalg.cg(laplacian, incidence.T @ ratio, rtol=1e-10)[0])
    # Ratios fix a profile up to a factor in each set of linked runs, which then keeps its summed quantity.
    linked = scipy.sparse.csgraph.connected_components(laplacian, directed=False)[1]
    sums[run, group] = level * (np.bincount(linked, sums[run, group]) / np.bincount(linked, level))[linked]
    return sums


def maxlfq(quantities: Array, member: Array, group: Array, groups: int) -> Array:
    """A matrix of runs by groups, from one of runs by precursors; 0 is missing in both.

    Precursor member[i] belongs to group[i].
    """
    member, (present, sizes) = member[np.argsort(group, kind="stable")], np.unique(group, return_counts=True)
    start, step = starts_of(sizes), max(CELLS_PER_PART // len(quantities), 1)
    result = np.zeros((len(quantities), groups), np.float32)
    for first in range(0, len(present), step):
        own = start[first : first + step + 1]
        if (part := quantities[:, member[own[0] : own[-1]]]).any():
            result[:, present[first : first + step]] = _profiles(part, own - own[0])
    return result
