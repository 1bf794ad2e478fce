"""A spectrum's peaks, each with the surprise that it would be to find it where an ion is expected."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.runtime.kernels import Array, kernel, leaf, starts_of
from unbraid.tables.groups import ranks_in_groups

MOST_PEAKS = 400  # a budget
HIGHEST_MZ = 5000  # a budget
BINS_PER_TH = 8  # a budget
RANK_KNOTS = np.log([4, 20, 60, 180])  # the scatter of m/z is known at these ranks of intensity
FLOOR_RANK = 0.7  # heights are counted from that of the peak this far down a spectrum's list
# Physics: peptides' fragments fill only a band of each dalton, which widens with their mass.
BAND = 0.04
BAND_PER_TH = 1.2e-4
NEIGHBOURHOOD = 60.0  # Th on each side of a peak
USUAL_SPAN = 1200.0  # Th over which a spectrum's peaks spread
REACH = 5.0  # deviations that are searched
STUDENT_TOP = 0.38  # the top of Student's t with five degrees of freedom

PEAK = np.dtype(
    [
        ("mz", "f8"),  # calibrated
        ("intensity", "f4"),
        ("level", "f4"),  # the log of its height, the root of its intensity, over the spectrum's floor
        ("variance", "f4"),  # of its m/z
        ("crowding", "f4"),  # peaks at least as high, for each Th that a fragment could have there
        ("rank", "i4"),
    ]
)


class PeakLists(NamedTuple):
    """Spectrum i has the peaks start[i]:start[i + 1], in rising m/z."""

    start: Array
    peaks: Array
    widest_error: float  # the highest relative deviation of any peak


class Spectrum(NamedTuple):
    """One spectrum, ready for look-ups."""

    peaks: Array
    first_in_bin: Array
    widest_error: float


@kernel
def _add_crowding(start: Array, peaks: Array) -> None:
    for spectrum in range(len(start) - 1):
        low = start[spectrum]
        for at in range(start[spectrum], start[spectrum + 1]):
            peak = peaks[at]
            higher = 0
            while peaks[low].mz < peak.mz - NEIGHBOURHOOD:
                low += 1
            for other in range(low, start[spectrum + 1]):
                if peaks[other].mz > peak.mz + NEIGHBOURHOOD:
                    break
                higher += peaks[other].rank < peak.rank
            per_th = (higher / (2 * NEIGHBOURHOOD) + (peak.rank + 3) / USUAL_SPAN) / 2
            peak.crowding = per_th / (BAND + BAND_PER_TH * peak.mz)


def peak_lists(start: Array, mz: Array, intensity: Array, ppm_by_rank: Array) -> PeakLists:
    """Peaks without intensity are left out. `ppm_by_rank` is the scatter of m/z at each of RANK_KNOTS."""
    owner = np.repeat(np.arange(len(start) - 1), np.diff(start))
    usable = np.flatnonzero((intensity > 0) & np.isfinite(intensity) & (mz > 0) & (mz < HIGHEST_MZ))
    rank = ranks_in_groups(owner[usable], intensity[usable])
    usable = usable[rank < MOST_PEAKS]
    rank = rank[rank < MOST_PEAKS]
    owner = owner[usable]
    peaks = np.empty(len(usable), PEAK)
    counts = np.bincount(owner, minlength=len(start) - 1)
    floor = np.ones(len(counts))
    is_floor = rank == (FLOOR_RANK * counts).astype(int)[owner]
    floor[owner[is_floor]] = intensity[usable[is_floor]]
    peaks["mz"] = mz[usable]
    peaks["intensity"] = intensity[usable]
    peaks["rank"] = rank
    peaks["level"] = np.maximum(np.log(peaks["intensity"] / floor[owner]) / 2, -1)
    scatter = 1e-6 * np.interp(np.log1p(np.arange(MOST_PEAKS)), RANK_KNOTS, ppm_by_rank)
    peaks["variance"] = (scatter[rank] * peaks["mz"]) ** 2
    _add_crowding(starts_of(counts), peaks)
    return PeakLists(starts_of(counts), peaks, float(scatter.max()))


def without_peaks(lists: PeakLists, dropped: Array) -> PeakLists:
    """The others keep their rank, as they are no less likely to be there by chance."""
    return lists._replace(start=starts_of(~dropped)[lists.start], peaks=lists.peaks[~dropped])


def with_moved_peaks(lists: PeakLists, moved: Array, shift: Array) -> PeakLists:
    peaks = lists.peaks.copy()
    owner = np.repeat(np.arange(len(lists.start) - 1), np.diff(lists.start))
    peaks["mz"][moved] = (peaks["mz"][moved] + shift).clip(1, HIGHEST_MZ)
    return lists._replace(peaks=peaks[np.lexsort((peaks["mz"], owner))])


@kernel
def open_spectrum(lists: PeakLists, row: int) -> Spectrum:
    peaks = lists.peaks[lists.start[row] : lists.start[row + 1]]
    first_in_bin = np.empty(int(peaks[-1].mz * BINS_PER_TH) + 1 if len(peaks) else 0, np.int16)
    filled = 0
    for at in range(len(peaks)):
        while filled <= int(peaks[at].mz * BINS_PER_TH):
            first_in_bin[filled] = at
            filled = filled + 1
    return Spectrum(peaks, first_in_bin, lists.widest_error)


@leaf
def find(spectrum: Spectrum, mz: float, doubt: float) -> tuple[int, float]:
    """The peak that fits an m/z best, or -1, and the log odds that this is no chance.

    `doubt` is the deviation of the m/z itself, which is above 0 where it rests on the precursor's.
    """
    peaks = spectrum.peaks
    reach = REACH * (spectrum.widest_error * mz + doubt / 2)
    place = int((mz - reach) * BINS_PER_TH)
    best = -1
    odds = 0.0
    if place < 0 or place >= len(spectrum.first_in_bin):
        return best, odds
    for at in range(spectrum.first_in_bin[place], len(peaks)):
        error = peaks[at].mz - mz
        if error > reach:
            break
        variance = peaks[at].variance + doubt * doubt
        if error * error < REACH * REACH * variance:
            tail = 1 + error * error / (5 * variance)
            own = STUDENT_TOP / (math.sqrt(variance) * tail * tail * tail * peaks[at].crowding)
            if own > odds:
                best = at
                odds = own
    return best, math.log1p(odds) if best >= 0 else 0.0
