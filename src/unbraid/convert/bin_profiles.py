"""Splitting a chain over the bins into the profiles of single precursors.

A bin holds the ions of every step of the quadrupole whose window covered it, so each ion is in several bins in a row.
That sum is undone first, which leaves precursors half as wide. With three bins to a window:

    chain    1   1   1   9  18  27  18   9
    steps    .   1   .   .   9   9   9   .      a lone ion, and a precursor that passed in three steps
"""

from typing import NamedTuple

import numpy as np

from unbraid.convert.bin_chains import Chains
from unbraid.convert.stacking import PEAK_HALF_WIDTH
from unbraid.runtime.kernels import Array, leaf

ROUNDING = 1e-3  # of a height: what is left after a subtraction is no ion below this


class Profiles(NamedTuple):
    """One row for each ion's rise and fall over the bins."""

    mz: Array
    height: Array  # its area over the bins of a window: what a bin at its centre holds of it
    centre: Array  # this and the next are of the steps in which it passed, counted in bins
    variance: Array


@leaf
def _unsum(height: Array, moment: Array, span: int, steps: Array) -> None:
    """Fill the rows of `steps` with the height and the moment of each step of one chain.

    From the left, as much as `span` bins in a row all have is one step's. What fits no such row, as in a file whose
    bins are no sums, counts as a step at its own bin, so no signal is lost or moved.
    """
    size = len(height)
    left = steps[2]
    left_moment = steps[3]
    for at in range(size):
        steps[0, at] = 0.0
        steps[1, at] = 0.0
        left[at] = height[at]
        left_moment[at] = moment[at]
    for at in range(size):
        if left[at] <= ROUNDING * height[at]:
            continue
        mz = left_moment[at] / left[at]
        common = left[at] if at + span <= size else 0.0
        if abs(mz * height[at] - moment[at]) > 2 * PEAK_HALF_WIDTH * moment[at]:
            mz = moment[at] / height[at]
        for other in range(at + 1, min(at + span, size)):
            common = min(common, left[other])
        rest = (left[at] - common) / span if left[at] - common > ROUNDING * height[at] else 0.0
        steps[0, at] += rest
        steps[1, at] += rest * mz
        if common > ROUNDING * height[at]:
            for other in range(at, at + span):
                left[other] -= common
                left_moment[other] -= common * mz
            for middle in (at + (span - 1) // 2, at + span // 2):
                steps[0, middle] += common / 2
                steps[1, middle] += common / 2 * mz


@leaf
def _split(chains: Chains, span: int, steps: Array, out: Profiles) -> int:
    """The fullest steps in a row that one precursor could pass in are a profile; and so on, with those that remain."""
    count = 0
    for chain in range(len(chains.first)):
        begin = chains.start[chain]
        end = chains.start[chain + 1]
        _unsum(chains.height[begin:end], chains.moment[begin:end], span, steps)
        least = 0.0
        while True:
            first = 0
            most = 0.0
            for at in range(end - begin):
                if steps[0, at] > 0:
                    total = 0.0
                    for step in range(at, min(at + span + 1, end - begin)):  # isotopes pass for a step longer
                        total += steps[0, step]
                    if total > most:
                        first = at
                        most = total
            if most <= least:
                break
            least = max(least, ROUNDING * most)
            moment = 0.0
            centre = 0.0
            square = 0.0
            for step in range(first, min(first + span + 1, end - begin)):
                share = steps[0, step] / most
                moment = moment + steps[1, step]
                centre = centre + share * step
                square = square + share * step * step
                steps[0, step] = 0.0
                steps[1, step] = 0.0
            out.mz[count] = moment / most
            out.height[count] = most
            out.centre[count] = chains.first[chain] + centre
            out.variance[count] = max(square - centre * centre, 0.0)
            count += 1
    return count


def split_chains(chains: Chains, span: int) -> Profiles:
    """In rising m/z. `span` is the number of bins in a window."""
    out = Profiles(*np.empty((len(Profiles._fields), len(chains.height)), np.float32))
    count = _split(chains, span, np.empty((4, np.diff(chains.start).max(initial=0))), out)
    # Positive floats sort as their bits do, and keys that carry their position sort far quicker than an argsort.
    order = np.sort(out.mz[:count].view(np.int32).astype(np.int64) << 32 | np.arange(count)) & 0xFFFFFFFF
    return Profiles(*(column.take(order) for column in out))
