"""Closed search. A narrow precursor window leaves so few forms that each is scored directly, with no fragment index.

Windows that are neighbours in mass hold much the same forms, so seven are searched at once. Their spectra are painted
into one table by m/z, a bit for each, and one walk along a form counts its ions in all of them. Few forms have enough
ions to be worth a full score. With three spectra, and a form whose ions fall in bins 12, 40 and 71:

    bin 12    bits 101    as bytes 01 00 01
    bin 40    bits 001             00 00 01
    bin 71    bits 011             00 01 01
                               sum 01 01 03    only the first spectrum has three ions
"""

from typing import NamedTuple

import numpy as np

from unbraid.chemistry.fragments import STEPS_PER_DALTON, highest_counted_charge, ions_in_steps
from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON, WATER
from unbraid.open_search.ranking import Ranking, offer, pack_entry
from unbraid.open_search.scoring import BINS_PER_MZ, TABLE_SIZE, Limits, Painted, Queries, bins_of, hyperscore
from unbraid.peptides.digest import HAS_DECOY
from unbraid.peptides.forms import MAX_SLOTS, Chemistry, accumulate, weigh
from unbraid.peptides.index import Forms
from unbraid.runtime.kernels import Array, first_at_or_after, gather_ranges, kernel, leaf, signed, unsigned

AT_ONCE = 7  # a byte of a word for each, and the top one spare, so that no sum overflows
STEP_BITS = int(np.log2(STEPS_PER_DALTON / BINS_PER_MZ))  # a whole-number mass shifted by this is its bin
# Each bit as a byte of a word, so that one addition counts for all the spectra.
SPREAD = (np.arange(2**AT_ONCE)[:, None] >> np.arange(AT_ONCE) & 1) @ 256 ** np.arange(AT_ONCE)
EVERY_BYTE = int(SPREAD[-1])


class Windows(NamedTuple):
    """The ranges of mass that queries allow, one for each charge and isotope error, in rising order."""

    query: Array
    charge: Array
    isotope: Array
    low: Array
    high: Array


class WindowGroup(NamedTuple):
    """The windows that are searched at once. The i-th of them holds the forms first[i]:end[i]."""

    first_window: int
    size: int
    first: Array
    end: Array
    table: Array  # by m/z bin: bit i is set where the i-th window's spectrum has a peak


def windows_of(queries: Queries, rows: Array, limits: Limits) -> Windows:
    stated = queries.charge[rows]
    isotopes = limits.max_isotope_error + 1
    counts = np.where(stated > 0, 1, limits.highest_charge - limits.lowest_charge + 1)
    query = rows.repeat(counts * isotopes)
    charge = gather_ranges(np.where(stated > 0, stated, limits.lowest_charge), counts).repeat(isotopes)
    isotope = np.arange(len(query)) % isotopes
    measured = (queries.precursor_mz[query] - PROTON) * charge
    centre = measured - isotope * ISOTOPE_SPACING
    reach = np.minimum(measured * limits.precursor, 0.5)
    order = np.argsort(centre, kind="stable")
    return Windows._make(column[order] for column in (query, charge, isotope, centre - reach, centre + reach))


@leaf
def _flag_peaks(table: Array, queries: Queries, query: int, tolerance: float, keep: int, bit: int) -> None:
    for peak in range(queries.start[query], queries.start[query + 1]):
        first, last = bins_of(queries.mz[peak], tolerance)
        for at in range(unsigned(first), unsigned(last + 1)):
            table[at] = table[at] & keep | bit


@leaf
def _flags_at(table: Array, steps: int) -> int:
    return SPREAD[table[min(unsigned(steps >> STEP_BITS), unsigned(TABLE_SIZE - 1))]]


@leaf
def _most_matches(table: Array, masses: Array, size: int, mass: float, halving: int) -> tuple[int, int]:
    """A byte for each spectrum, with how many ions of a target and of its decoy fall on its bins, without a branch.

    The decoy's inner residues are reversed, so its ions are constants plus or minus the target's prefix masses too.
    """
    whole = int(mass * STEPS_PER_DALTON)
    swap = int((masses[size - 1] - masses[0] + WATER) * STEPS_PER_DALTON)
    target = 0
    decoy = 0
    prefix = 0
    for bond in range(size - 1):
        prefix += int(masses[unsigned(bond)] * STEPS_PER_DALTON)
        b, y = ions_in_steps(prefix, whole, halving)
        target += _flags_at(table, b) + _flags_at(table, y)
        y, b = ions_in_steps(prefix + swap, whole, halving)
        decoy += _flags_at(table, y) + _flags_at(table, b)
    return target, decoy


@leaf
def _open_windows(
    letters: Array,
    forms: Forms,
    limits: Limits,
    queries: Queries,
    ranking: Ranking,
    sought: Windows,
    group: WindowGroup,
) -> int:
    """Find each window's forms and paint its spectrum. Returns a mask of the bytes whose ions may be doubly charged."""
    doubly = 0
    for at in range(group.size):
        window = group.first_window + at
        query = sought.query[window]
        group.first[at] = first_at_or_after(forms.mass, signed(0), len(forms.mass), sought.low[window])
        group.end[at] = first_at_or_after(forms.mass, group.first[at], len(forms.mass), sought.high[window])
        if group.first[at] < group.end[at]:
            _flag_peaks(group.table, queries, query, limits.fragment, signed(255), 1 << at)
            doubly |= 255 * (highest_counted_charge(sought.charge[window]) > 1) << 8 * at
        scored = 0
        for row in range(unsigned(group.first[at]), unsigned(group.end[at])):
            # Every letter is above 0. Reading one here fetches many peptides into the cache at once.
            scored += signed(letters[unsigned(forms.position[row])] > 0) + signed(forms.flags[row] & HAS_DECOY > 0)
        ranking.scored[query] += scored
    return doubly


@leaf
def _windows_holding(group: WindowGroup, form: int, last: int) -> tuple[int, int]:
    """The top bit of the byte of each window that holds a form, and the next form at which a window begins."""
    inside = 0
    following = last
    for at in range(group.size):
        inside |= 128 * ((group.first[at] <= form) & (form < group.end[at])) << 8 * at
        following = min(following, group.first[at] if group.first[at] > form else last)
    return inside, following


@leaf
def _score_form(
    forms: Forms,
    form: int,
    decoy: int,
    masses: Array,
    prefix: Array,
    chosen: int,
    limits: Limits,
    queries: Queries,
    ranking: Ranking,
    sought: Windows,
    group: WindowGroup,
) -> None:
    """Offer a form, or its decoy, to each window whose byte has its top bit set in `chosen`."""
    place = signed(forms.position[form])
    size = signed(forms.length[form])
    mass = accumulate(masses, size, decoy, prefix)
    for at in range(group.size):
        if not chosen >> 8 * at & 128:
            continue
        window = group.first_window + at
        query = sought.query[window]
        charge = sought.charge[window]
        peaks = slice(queries.start[query], queries.start[query + 1])
        spectrum = Painted(group.table, queries.mz[peaks], queries.intensity[peaks], limits.fragment)
        score = hyperscore(spectrum, prefix, size - 1, mass, charge, limits.fewest_ions, 1 << at)
        if score > 0:
            entry = pack_entry(place, size, signed(forms.flags[form]), charge, sought.isotope[window], 0, decoy)
            offer(ranking, query, score, entry, forms.mods[form], 0.0)


@kernel
def search_closed(
    letters: Array,
    chemistry: Chemistry,
    forms: Forms,
    limits: Limits,
    queries: Queries,
    ranking: Ranking,
    sought: Windows,
) -> None:
    """Offer to the ranking every form of a slice, and its decoy, whose mass lies in a window."""
    table = np.zeros(TABLE_SIZE, np.uint8)
    masses = np.empty(MAX_SLOTS)
    prefix = np.empty(MAX_SLOTS)
    first = np.empty(AT_ONCE, np.int64)
    end = np.empty(AT_ONCE, np.int64)
    # Added to a count, this sets its top bit if it is enough.
    lacking = (128 - limits.fewest_ions) * EVERY_BYTE
    for first_window in range(0, len(sought.query), AT_ONCE):
        group = WindowGroup(first_window, min(AT_ONCE, len(sought.query) - first_window), first, end, table)
        doubly = _open_windows(letters, forms, limits, queries, ranking, sought, group)
        form = first[: group.size].min() - 1
        last = end[: group.size].max()
        while (form := form + 1) < last:
            inside, following = _windows_holding(group, form, last)
            if not inside:
                form = following - 1
                continue
            size = signed(forms.length[form])
            weigh(chemistry, letters, signed(forms.position[form]), size, forms.mods[form], masses)
            counts = _most_matches(table, masses, size, forms.mass[form], signed(0))
            if doubly & inside:
                more = _most_matches(table, masses, size, forms.mass[form], signed(1))
                counts = counts[0] + (more[0] & doubly), counts[1] + (more[1] & doubly)
            for decoy in range(2 if forms.flags[form] & HAS_DECOY else 1):
                enough = (counts[decoy] | counts[decoy] + lacking) & inside
                if enough:
                    _score_form(forms, form, decoy, masses, prefix, enough, limits, queries, ranking, sought, group)
        for at in range(group.size):
            if first[at] < end[at]:
                _flag_peaks(table, queries, sought.query[first_window + at], limits.fragment, signed(0), signed(0))
