"""The hyperscore, ln(Nb! Ny! (1 + Ib) (1 + Iy)), against a spectrum that is painted into a table by m/z.

The table gives, for each m/z bin, the first peak that could match there. Most ions miss, and cost one look-up.
"""

import math
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.fragments import after_loss, b_mz, highest_counted_charge, y_mz
from unbraid.peptides.forms import MAX_SLOTS
from unbraid.runtime.kernels import Array, gather_ranges, leaf, signed, starts_of, unsigned

BINS_PER_MZ = 64.0
HIGHEST_MZ = 4096.0
TABLE_SIZE = int(BINS_PER_MZ * HIGHEST_MZ)
ROUNDING = 1e-4  # the error of the whole-number masses that the closed search adds up
LOG_FACTORIAL = np.array([math.lgamma(count + 1) for count in range(2 * MAX_SLOTS)])
# What moving a shift past a bond changes.
BOND_SWAP = np.dtype([("b_count", "i8"), ("y_count", "i8"), ("b_sum", "f8"), ("y_sum", "f8")])


class Queries(NamedTuple):
    """Query i has the peaks start[i]:start[i + 1], in rising m/z, with intensities scaled to at most 100."""

    precursor_mz: Array  # NaN where there is none
    charge: Array  # 0 where unknown
    window_low: Array
    window_high: Array
    start: Array
    mz: Array
    intensity: Array

    def rows(self, first: int, end: int) -> "Queries":
        return Queries(*(column[first:end] for column in self[:4]), self.start[first : end + 1], *self[5:])  # type: ignore[call-arg]

    def take(self, rows: Array) -> "Queries":
        peaks = gather_ranges(self.start[rows], counts := np.diff(self.start)[rows])
        return Queries._make(
            [*(own[rows] for own in self[:4]), starts_of(counts), self.mz[peaks], self.intensity[peaks]]
        )


class Limits(NamedTuple):
    precursor: float  # tolerances, relative
    fragment: float
    max_isotope_error: int
    fewest_ions: int
    lowest_charge: int  # tried where a query has none
    highest_charge: int


class Painted(NamedTuple):
    table: Array
    mz: Array
    intensity: Array
    tolerance: float


@leaf
def bins_of(mz: float, tolerance: float) -> tuple[int, int]:
    """The first and the last bin in which an ion could match a peak."""
    last = min(int((mz * (1 + tolerance) + ROUNDING) * BINS_PER_MZ), TABLE_SIZE - 2)
    return int((mz * (1 - tolerance) - ROUNDING) * BINS_PER_MZ), last


@leaf
def paint(spectrum: Painted, on: bool) -> None:
    for peak in range(len(spectrum.mz) - 1, -1, -1):
        first, last = bins_of(spectrum.mz[peak], spectrum.tolerance)
        for at in range(first, last + 1):
            spectrum.table[at] = peak + 1 if on else 0


@leaf
def height_from(mz: Array, intensity: Array, peak: int, end: int, tolerance: float, target: float) -> float:
    """The strongest of the peaks peak:end within the tolerance of an m/z, or 0."""
    best = 0.0
    while 0 <= peak < end and mz[peak] * (1 - tolerance) <= target:
        if mz[peak] * (1 + tolerance) >= target:
            best = max(best, intensity[peak])
        peak += 1
    return best


@leaf
def first_peak(spectrum: Painted, target: float) -> int:
    """The first that could match an m/z, or -1."""
    return signed(spectrum.table[min(unsigned(signed(target * BINS_PER_MZ)), unsigned(TABLE_SIZE - 1))]) - 1


@leaf
def height_at(spectrum: Painted, target: float) -> float:
    peak = first_peak(spectrum, target)
    return height_from(spectrum.mz, spectrum.intensity, peak, len(spectrum.mz), spectrum.tolerance, target)


@leaf
def _height_if_flagged(spectrum: Painted, flag: int, target: float) -> float:
    """As `height_at`, where the table serves several spectra and only flags the bins in which each has a peak."""
    if not spectrum.table[min(unsigned(signed(target * BINS_PER_MZ)), unsigned(TABLE_SIZE - 1))] & flag:
        return 0.0
    peak = 0
    left = len(spectrum.mz)
    lowest = target * (1 - spectrum.tolerance)
    while left > 1:  # a bisection with no branch to mispredict
        peak += (left >> 1) * (spectrum.mz[unsigned(peak + (left >> 1))] < lowest)
        left -= left >> 1
    return height_from(spectrum.mz, spectrum.intensity, peak, len(spectrum.mz), spectrum.tolerance, target)


@leaf
def score_of(b_count: int, y_count: int, b_sum: float, y_sum: float, fewest: int) -> float:
    if b_count + y_count < fewest:
        return 0.0
    return LOG_FACTORIAL[b_count] + LOG_FACTORIAL[y_count] + math.log((1 + b_sum) * (1 + y_sum))


@leaf
def hyperscore(
    spectrum: Painted, prefix: Array, bonds: int, mass: float, charge: int, fewest: int, flag: int | None = None
) -> float:
    """The score is 0 with under `fewest` matches.

    `prefix` holds the summed residue masses before each bond, and `mass` is the peptide's, in Da. `flag` is the
    spectrum's bit in a table that the closed search has painted for several.
    """
    b_count = 0
    y_count = 0
    b_sum = 0.0
    y_sum = 0.0
    for ion_charge in range(1, highest_counted_charge(charge) + 1):
        for bond in range(bonds):
            b_ion = b_mz(prefix[bond], ion_charge)
            y_ion = y_mz(prefix[bond], mass, ion_charge)
            b = height_at(spectrum, b_ion) if flag is None else _height_if_flagged(spectrum, flag, b_ion)
            y = height_at(spectrum, y_ion) if flag is None else _height_if_flagged(spectrum, flag, y_ion)
            b_count += b > 0
            y_count += y > 0
            b_sum += b
            y_sum += y
    return score_of(b_count, y_count, b_sum, y_sum, fewest)


@leaf
def shifted_hyperscore(
    spectrum: Painted, prefix: Array, bonds: int, mass: float, shift: float, charge: int, fewest: int, scratch: Array
) -> tuple[float, int]:
    """The best score over the residues that could carry a shift, and that residue.

    `scratch` holds a BOND_SWAP for each bond.
    With the shift on the first residue all b ions carry it and no y ion does. Moving it past a bond swaps that for
    the bond's two ions, so one walk scores every site.
    """
    b_count = 0
    y_count = 0
    b_sum = 0.0
    y_sum = 0.0
    for bond in range(bonds):
        swap = scratch[bond]
        swap.b_count = swap.y_count = swap.b_sum = swap.y_sum = 0
        for ion_charge in range(1, highest_counted_charge(charge) + 1):
            b = b_mz(prefix[bond], ion_charge)
            y = y_mz(prefix[bond], mass, ion_charge)
            plain_b = height_at(spectrum, b)
            moved_b = height_at(spectrum, after_loss(b, -shift, ion_charge))
            plain_y = height_at(spectrum, y)
            moved_y = height_at(spectrum, after_loss(y, -shift, ion_charge))
            b_count += moved_b > 0
            y_count += plain_y > 0
            b_sum += moved_b
            y_sum += plain_y
            swap.b_count += signed(plain_b > 0) - signed(moved_b > 0)
            swap.y_count += signed(moved_y > 0) - signed(plain_y > 0)
            swap.b_sum += plain_b - moved_b
            swap.y_sum += moved_y - plain_y
    best = 0.0
    best_site = 0
    for site in range(bonds + 1):
        residue = (prefix[site] if site < bonds else mass - 18.0) - (prefix[site - 1] if site else 0.0)
        score = score_of(b_count, y_count, b_sum, y_sum, fewest) if residue + shift > 1 else 0.0
        if score > best + 1e-9:
            best = score
            best_site = site
        if site < bonds:
            b_count = b_count + scratch[site].b_count
            y_count = y_count + scratch[site].y_count
            b_sum = b_sum + scratch[site].b_sum
            y_sum = y_sum + scratch[site].y_sum
    return best, best_site
