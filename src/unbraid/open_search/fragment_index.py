"""Wide and open search. A wide precursor window holds too many forms to score, so a fragment index picks a shortlist.

The forms are taken in pages of 8,192, so that a form and its decoy have 16-bit numbers and the page's tallies stay in
the cache. A page's index lists, for each narrow m/z bin, the entries that have an ion there:

    bin 500.270: 7, 912     peaks at 500.27 and 613.36 add to the tallies of 7, 912, 7 and 40,
    bin 613.355: 7, 40      so entry 7 leads with two

It is built in milliseconds, used by every query whose masses reach the page, and dropped.
"""

import math
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.fragments import b_mz, complement_mz, y_mz
from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON
from unbraid.open_search.ranking import Ranking, offer, pack_entry
from unbraid.open_search.scoring import (
    BOND_SWAP,
    TABLE_SIZE,
    Limits,
    Painted,
    Queries,
    hyperscore,
    paint,
    shifted_hyperscore,
)
from unbraid.peptides.digest import HAS_DECOY, PEPTIDES_AHEAD
from unbraid.peptides.forms import MAX_SLOTS, Chemistry, accumulate, weigh
from unbraid.peptides.index import Forms
from unbraid.runtime.kernels import Array, first_at_or_after, kernel, leaf, signed, unsigned
from unbraid.runtime.machine import WIDE, bits_between, prefetch
from unbraid.runtime.vectors import lowest_bit

FORMS_PER_PAGE = 8192  # a budget
BINS_PER_MZ = 200.0
BINS = 400_000
MOST_PEAKS = 10_000  # of a query: twice the highest --search-peaks, for ties
BLOCK = 64  # tallies that are passed over with one branch
LEAST_TALLY = 12  # three faint peaks


class Page(NamedTuple):
    """Entry 2i is form i and entry 2i + 1 its decoy. Bin b lists entries[bin_start[b]:bin_start[b + 1]]."""

    forms: Forms
    bin_start: Array
    entries: Array


class Shifts(NamedTuple):
    """The ranges of mass shift that are searched, in rising order; none in a closed search."""

    low: Array
    high: Array


@kernel
def index_page(letters: Array, chemistry: Chemistry, forms: Forms) -> Page:
    """Index singly charged ions, but for b1, b2 and y1, which too many peptides share."""
    masses = np.empty(MAX_SLOTS)
    prefix = np.empty(MAX_SLOTS)
    bins = np.empty(4 * forms.length.sum(), np.int32)
    ends = np.zeros(2 * len(forms.mass) + 1, np.int64)
    following = np.zeros(BINS + 3, np.int32)
    count = 0
    for form in range(len(forms.mass)):
        prefetch(letters, forms.position[min(form + PEPTIDES_AHEAD, len(forms.mass) - 1)])
        size = signed(forms.length[form])
        weigh(chemistry, letters, signed(forms.position[form]), size, forms.mods[form], masses)
        for decoy in range(2):
            mass = accumulate(masses, size, decoy, prefix)
            for bond in range(size - 1 if decoy == 0 or forms.flags[form] & HAS_DECOY else 0):
                bins[count] = int(b_mz(prefix[bond], signed(1)) * BINS_PER_MZ)
                count += (bond > 1) & (bins[count] < BINS)
                bins[count] = int(y_mz(prefix[bond], mass, signed(1)) * BINS_PER_MZ)
                count += (bond < size - 2) & (bins[count] < BINS)
            ends[2 * form + decoy + 1] = count
    for ion in range(count):
        following[unsigned(bins[ion] + 2)] += 1
    so_far = 0
    for at in range(len(following)):
        following[at] = so_far = so_far + following[at]
    entries = np.empty(count, np.uint16)
    for entry in range(len(ends) - 1):
        for ion in range(ends[entry], ends[entry + 1]):
            at = unsigned(bins[ion] + 1)
            entries[unsigned(following[at])] = entry
            following[at] += 1
    return Page(forms, following[:-1], entries)


@leaf
def _find_entries(page: Page, mz: float, reach: float, weight: int, found: Array, count: int) -> int:
    """Add the range of the entries that have an ion near `mz`, with its weight, to the `count` rows of `found`."""
    low = int((mz - reach) * BINS_PER_MZ)
    high = int((mz + reach) * BINS_PER_MZ) + 1
    if low < 0 or high > BINS:
        return count
    first = page.bin_start[unsigned(low)]
    end = page.bin_start[unsigned(high)]
    found[count, 0] = first
    found[count, 1] = end
    found[count, 2] = weight
    prefetch(page.entries, first)
    prefetch(page.entries, end)
    return count + 1


@leaf
def _tally(page: Page, queries: Queries, query: int, limits: Limits, mass: float, found: Array, tallies: Array) -> None:
    """Add a weight for each peak to the entries with an ion there.

    Given the precursor's `mass`, a peak's complement counts too. The complement of a fragment that carries a shift
    carries none, so shifted fragments find their peptide in an index of unshifted ones.
    """
    count = 0
    precursor_error = 0.5 * limits.precursor * mass
    for peak in range(unsigned(queries.start[query]), unsigned(queries.start[query + 1])):
        mz = queries.mz[peak]
        weight = 4 + int(queries.intensity[peak] * 0.05)
        count = _find_entries(page, mz, 0.8 * limits.fragment * mz, weight, found, count)
        if mass > 0:
            reach = 0.6 * math.sqrt((limits.fragment * mz) ** 2 + precursor_error**2)
            count = _find_entries(page, complement_mz(mz, mass), reach, weight - 1, found, count)
    for entry in range(len(tallies)):
        tallies[entry] = 0
    for row in range(count):
        weight = found[row, 2]
        for at in range(found[row, 0], found[row, 1]):
            tallies[page.entries[at]] += weight


@leaf
def _collect(page: Page, tallies: Array, first: int, end: int, charge: int, query: int, shortlist: Ranking) -> None:
    """Offer the forms first:end, and their decoys, by their tallies."""
    forms = page.forms
    last = shortlist.score.shape[1] - 1
    shortlist.scored[query] += 2 * (end - first)
    floor = max(int(shortlist.score[query, last]), LEAST_TALLY)
    for block in range(2 * first // BLOCK * BLOCK, 2 * end, BLOCK):
        high = 0
        for part in range(0, BLOCK, WIDE):
            high |= bits_between(tallies, block + part, floor, 2**16 - 1) << part
        while high:
            entry = block + lowest_bit(high)
            high = high & (high - 1)
            if first <= entry >> 1 < end and tallies[entry] >= floor:
                form = unsigned(entry >> 1)
                place = signed(forms.position[form])
                size = signed(forms.length[form])
                flags = signed(forms.flags[form])
                packed = pack_entry(place, size, flags, charge, 0, 0, entry & 1)
                offer(shortlist, query, np.float64(tallies[entry]), packed, forms.mods[form], 0.0)
                floor = max(int(shortlist.score[query, last]), LEAST_TALLY)


@kernel
def shortlist_page(page: Page, limits: Limits, shifts: Shifts, queries: Queries, shortlist: Ranking) -> None:
    """A query with no precursor takes the masses of its whole window; one with a charge, those that `shifts` allow."""
    masses = page.forms.mass
    tallies = np.zeros(2 * FORMS_PER_PAGE, np.uint16)
    found = np.empty((2 * MOST_PEAKS, 3), np.uint32)
    for query in range(len(queries.charge)):
        wide = np.isnan(queries.precursor_mz[query])
        tallied = False
        mass = 0.0 if wide else (queries.precursor_mz[query] - PROTON) * queries.charge[query]
        reached = len(masses)  # ranges of shift can overlap once the tolerance is added
        for window in range(limits.highest_charge - limits.lowest_charge + 1 if wide else len(shifts.low) * (mass > 0)):
            charge = limits.lowest_charge + window if wide else queries.charge[query]
            if wide:
                # Isotopes of a precursor just under the window still pass it.
                low = (queries.window_low[query] - PROTON) * charge - ISOTOPE_SPACING
                high = (queries.window_high[query] - PROTON) * charge
            else:
                low = mass - shifts.high[window] - limits.precursor * mass
                high = mass - shifts.low[window] + limits.precursor * mass
            if high < masses[0] or low > masses[-1]:
                continue
            first = first_at_or_after(masses, signed(0), len(masses), low)
            end = min(first_at_or_after(masses, first, len(masses), high), reached)
            if first < end:
                if not tallied:
                    _tally(page, queries, query, limits, mass, found, tallies)
                    tallied = True
                _collect(page, tallies, first, end, charge, query, shortlist)
                reached = reached if wide else first


@kernel
def score_shortlist(
    letters: Array, chemistry: Chemistry, limits: Limits, queries: Queries, shortlist: Ranking, ranking: Ranking
) -> None:
    """Score each shortlisted entry in full. One whose shift is only an isotope error is left to the closed search."""
    table = np.zeros(TABLE_SIZE, np.int16)
    masses = np.empty(MAX_SLOTS)
    prefix = np.empty(MAX_SLOTS)
    scratch = np.empty(MAX_SLOTS, BOND_SWAP)
    for query in range(len(queries.charge)):
        if shortlist.score[query, 0] == 0:
            continue
        first = queries.start[query]
        end = queries.start[query + 1]
        spectrum = Painted(table, queries.mz[first:end], queries.intensity[first:end], limits.fragment)
        paint(spectrum, True)
        ranking.scored[query] = shortlist.scored[query]
        for rank in range(shortlist.entry.shape[1]):
            if shortlist.score[query, rank] == 0:
                break
            entry = shortlist.entry[query, rank]
            mods = shortlist.mods[query, rank]
            size = entry >> 22 & 63
            charge = entry >> 12 & 15
            weigh(chemistry, letters, entry >> 28, size, mods, masses)
            mass = accumulate(masses, size, entry & 1, prefix)
            shift = (queries.precursor_mz[query] - PROTON) * charge - mass
            if np.isnan(shift):
                score = hyperscore(spectrum, prefix, size - 1, mass, charge, limits.fewest_ions)
                site = 0
                shift = 0.0
            else:
                isotope = min(max(round(shift / ISOTOPE_SPACING), 0), limits.max_isotope_error)
                if abs(shift - isotope * ISOTOPE_SPACING) <= min(limits.precursor * mass, 0.008 if isotope else 0.5):
                    continue
                score, site = shifted_hyperscore(
                    spectrum, prefix, size - 1, mass, shift, charge, limits.fewest_ions, scratch
                )
            if score > 0:
                offer(ranking, query, score, entry | site << 1, mods, shift)
        paint(spectrum, False)
