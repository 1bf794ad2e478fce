"""Following each fragment over the bins of one sweep of a scanning quadrupole."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.convert.stacking import PEAK_HALF_WIDTH
from unbraid.runtime.kernels import Array, leaf, starts_of
from unbraid.tables.scan import Scan

# A profile that has fallen under the first share of its top, and then rises by the second factor, runs into another.
VALLEY_DEPTH, NEXT_RISE = 0.7, 1.25
NEIGHBOURS = 1.6  # in bins: centres further apart have a missing scan between them
SUMS = np.dtype([(name, "f8") for name in ("area", "mz", "centre", "square", "top", "floor")] + [("bins", "i8")])


class Profiles(NamedTuple):
    """One row for each ion's rise and fall over the bins, in rising m/z."""

    mz: Array
    area: Array  # its summed intensity
    top: Array  # its highest
    centre: Array  # the m/z of the bins, weighted by its intensity in each
    variance: Array  # of the same
    bins: Array  # how many it was seen in


def bin_centre(scan: Scan) -> float:
    return sum(scan.window) / 2 if scan.window else scan.precursor_mz


@leaf
def _follow(
    start: Array, mz: Array, intensity: Array, centres: Array, step: float, most_bins: int, owner: Array, sums: Array
) -> int:
    """Give each peak to a profile, and return the number of those. `owner` is scratch space, as long as `mz`.

    A peak continues the profile of the nearest peak in the bin before, unless it rises out of a valley:

        bin        1   2   3   4   5   6   7   8   9
        m/z 500   10  20  30  20  10  40  80  40   .     two profiles: bins 1 to 5, and 6 to 8
    """
    count = 0
    for scan in range(len(centres)):
        end = start[scan]
        before = start[scan - 1] if scan and abs(centres[scan] - centres[scan - 1]) < NEIGHBOURS * step else end
        for peak in range(end, start[scan + 1]):
            here, height, profile = mz[peak], np.float64(intensity[peak]), -1
            while before + 1 < end and mz[before + 1] - here < here - mz[before]:
                before += 1
            if before < end and abs(mz[before] - here) <= PEAK_HALF_WIDTH * here:
                profile = owner[before]
                known = sums[profile]
                rises_again = known.floor < VALLEY_DEPTH * known.top and height > NEXT_RISE * known.floor
                if rises_again or known.bins >= most_bins:
                    profile = -1
                if peak + 1 < start[scan + 1] and mz[peak + 1] - mz[before] < mz[before] - here:
                    profile = -1  # the next peak is nearer
                else:
                    before += 1
            if profile < 0:
                profile, count = count, count + 1
            owner[peak], own = profile, sums[profile]
            own.area += height
            own.mz += height * here
            own.centre += height * centres[scan]
            own.square += height * centres[scan] ** 2
            own.floor = height if height > own.top else min(own.floor, height)
            own.top = max(own.top, height)
            own.bins += 1
    return count


def follow_profiles(sweep: Sequence[Scan], step: float, most_bins: int) -> Profiles:
    """`sweep` holds the scans of bins that lie `step` Th apart, in their order. A longer profile is cut."""
    start, centres = starts_of(np.array([len(scan.mz) for scan in sweep])), np.array([*map(bin_centre, sweep)])
    mz, intensity = np.concatenate([scan.mz for scan in sweep]), np.concatenate([scan.intensity for scan in sweep])
    sums = np.zeros(len(mz), SUMS)
    sums = sums[: _follow(start, mz, intensity, centres, step, most_bins, np.empty(len(mz), np.int64), sums)]
    mz = (sums["mz"] / sums["area"]).astype(np.float32)
    # Positive floats sort as their bits do, and keys that carry their position sort far quicker than an argsort.
    order = np.sort(mz.view(np.int32).astype(np.int64) << 32 | np.arange(len(mz))) & 0xFFFFFFFF
    sums = sums.take(order)
    centre = sums["centre"] / sums["area"]
    return Profiles(
        mz[order], sums["area"], sums["top"], centre, sums["square"] / sums["area"] - centre**2, sums["bins"]
    )
