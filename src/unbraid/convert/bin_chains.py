"""Following each m/z over the bins of one sweep of a scanning quadrupole."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.convert.stacking import PEAK_HALF_WIDTH
from unbraid.runtime.kernels import Array, leaf, starts_of, unsigned
from unbraid.tables.scan import Scan

NEIGHBOURS = 1.6  # in bins: centres further apart have a missing scan between them


class Chains(NamedTuple):
    """Chain i has the intensities height[start[i]:start[i + 1]], in the bins from first[i] on."""

    start: Array
    first: Array
    height: Array
    moment: Array  # intensity times m/z


def bin_centre(scan: Scan) -> float:
    return sum(scan.window) / 2 if scan.window else scan.precursor_mz


@leaf
def _root(parent: Array, peak: int) -> int:
    while parent[peak] != peak:
        parent[peak] = parent[unsigned(parent[peak])]
        peak = unsigned(parent[peak])
    return peak


@leaf
def _link(start: Array, mz: Array, follows: Array, parent: Array, first: Array, last: Array) -> int:
    """Number the chains: fill `parent` with each peak's, and the other two with their bins. Returns how many.

    A peak is linked to the nearest in the bin before it, and to the nearest in the bin after. `parent` starts as each
    peak's own number, and a chain's root is its first peak.
    """
    for scan in range(1, len(follows)):
        for side in range(2 if follows[scan] else 0):
            near = unsigned(start[scan - 1 + side])
            end = unsigned(start[scan + side])
            for peak in range(unsigned(start[scan - side]), unsigned(start[scan + 1 - side])):
                while near + unsigned(1) < end and mz[near + unsigned(1)] - mz[peak] < mz[peak] - mz[near]:
                    near += unsigned(1)
                if (
                    near < end
                    and parent[near] != parent[peak]
                    and abs(mz[near] - mz[peak]) <= PEAK_HALF_WIDTH * mz[peak]
                ):
                    one = _root(parent, near)
                    other = _root(parent, peak)
                    parent[max(one, other)] = min(one, other)
    count = 0
    for scan in range(len(follows)):
        for peak in range(start[scan], start[scan + 1]):
            if parent[peak] == peak:
                parent[peak] = count
                first[count] = scan
                count = count + 1
            else:
                parent[peak] = parent[unsigned(parent[peak])]
            last[unsigned(parent[peak])] = scan
    return count


def link_bins(sweep: Sequence[Scan], step: float) -> Chains:
    """`sweep` holds the scans of bins that lie `step` Th apart, in their order."""
    counts = np.array([len(scan.mz) for scan in sweep])
    mz = np.concatenate([scan.mz for scan in sweep])
    intensity = np.concatenate([scan.intensity for scan in sweep])
    follows = np.abs(np.diff([bin_centre(scan) for scan in sweep], prepend=np.inf)) < NEIGHBOURS * step
    chain = np.arange(len(mz))
    first, last = np.empty((2, len(mz)), np.int64)
    count = _link(starts_of(counts), mz, follows, chain, first, last)
    start = starts_of(last[:count] + 1 - first[:count])
    place = (start[:-1] - first[:count]).take(chain)
    height = intensity.astype(np.float64)
    place += np.repeat(np.arange(len(sweep)), counts)
    sums = (np.bincount(place, weights, start[-1]).astype(np.float64, copy=False) for weights in (height, height * mz))
    return Chains(start, first[:count], *sums)
