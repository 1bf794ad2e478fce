"""Closed search. A narrow precursor window leaves so few forms that each is scored directly, with no fragment index.

Windows that are neighbours in mass hold much the same forms, so seven are searched at once. Their spectra are painted
into one table by m/z, a bit for each, and one walk along a form counts its ions in all of them. Few forms have enough
ions to be worth a full score.
"""

from typing import NamedTuple

import numpy as np

from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON, WATER
from unbraid.open_search.ranking import Ranking, offer, pack_entry
from unbraid.open_search.scoring import BINS_PER_MZ, TABLE_SIZE, Limits, Queries, bins_of, height_from, score_of
from unbraid.peptides.digest import HAS_DECOY
from unbraid.peptides.forms import MAX_SLOTS, Chemistry, accumulate, weigh
from unbraid.peptides.index import Forms
from unbraid.runtime.kernels import Array, first_at_or_after, gather_ranges, kernel, leaf, signed, unsigned

AT_ONCE = 7  # a byte of a word for each, and the top one spare, so that no sum overflows
STEPS, STEP_BITS = 2.0**22, 16  # whole-number masses: steps per dalton, and per bin as a power of two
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


def windows_of(queries: Queries, rows: Array, limits: Limits) -> Windows:
    stated, isotopes = queries.charge[rows], limits.max_isotope_error + 1
    counts = np.where(stated > 0, 1, limits.highest_charge - limits.lowest_charge + 1)
    query = rows.repeat(counts * isotopes)
    charge = gather_ranges(np.where(stated > 0, stated, limits.lowest_charge), counts).repeat(isotopes)
    isotope, measured = np.arange(len(query)) % isotopes, (queries.precursor_mz[query] - PROTON) * charge
    centre, reach = measured - isotope * ISOTOPE_SPACING, np.minimum(measured * limits.precursor, 0.5)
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
    proton, whole, swap = int(PROTON * STEPS), int(mass * STEPS), int((masses[size - 1] - masses[0] + WATER) * STEPS)
    target, decoy, prefix = 0, 0, 0
    for bond in range(size - 1):
        prefix += int(masses[unsigned(bond)] * STEPS)
        target += _flags_at(table, (prefix >> halving) + proton)
        target += _flags_at(table, (whole - prefix >> halving) + proton)
        decoy += _flags_at(table, (prefix + swap >> halving) + proton)
        decoy += _flags_at(table, (whole - prefix - swap >> halving) + proton)
    return target, decoy


@leaf
def _height(table: Array, bit: int, queries: Queries, query: int, tolerance: float, mz: float) -> float:
    if not table[min(unsigned(signed(mz * BINS_PER_MZ)), unsigned(TABLE_SIZE - 1))] & bit:
        return 0.0
    peak, end, lowest = queries.start[query], queries.start[query + 1], mz * (1 - tolerance)
    left = end - peak
    while left > 1:  # a bisection with no branch to mispredict
        peak += (left >> 1) * (queries.mz[unsigned(peak + (left >> 1))] < lowest)
        left -= left >> 1
    return height_from(queries.mz, queries.intensity, peak, end, tolerance, mz)


@leaf
def _hyperscore(
    table: Array, bit: int, queries: Queries, query: int, limits: Limits, prefix: Array, mass: float, charge: int
) -> float:
    """As `scoring.hyperscore`, for one of the table's spectra."""
    b_count, y_count, b_sum, y_sum = 0, 0, 0.0, 0.0
    for ion_charge in range(1, 3 if charge > 2 else 2):
        share = 1 / ion_charge
        for before in prefix:
            b = _height(table, bit, queries, query, limits.fragment, share * before + PROTON)
            y = _height(table, bit, queries, query, limits.fragment, share * (mass - before) + PROTON)
            b_count, y_count, b_sum, y_sum = b_count + (b > 0), y_count + (y > 0), b_sum + b, y_sum + y
    return score_of(b_count, y_count, b_sum, y_sum, limits.fewest_ions)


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
    form_mass, position, length, flags, mods = forms
    table, masses, prefix = np.zeros(TABLE_SIZE, np.uint8), np.empty(MAX_SLOTS), np.empty(MAX_SLOTS)
    first, end = np.empty(AT_ONCE, np.int64), np.empty(AT_ONCE, np.int64)
    # Added to a count, this sets its top bit if it is enough.
    lacking = (128 - limits.fewest_ions) * EVERY_BYTE
    for group in range(0, len(sought.query), AT_ONCE):
        count, doubly = min(AT_ONCE, len(sought.query) - group), 0
        for at in range(count):
            query = sought.query[group + at]
            first[at] = first_at_or_after(form_mass, signed(0), len(form_mass), sought.low[group + at])
            end[at] = first_at_or_after(form_mass, first[at], len(form_mass), sought.high[group + at])
            if first[at] < end[at]:
                _flag_peaks(table, queries, query, limits.fragment, signed(255), 1 << at)
                doubly |= 255 * (sought.charge[group + at] > 2) << 8 * at
            scored = 0
            for row in range(unsigned(first[at]), unsigned(end[at])):
                # Every letter is above 0. Reading one here fetches many peptides into the cache at once.
                scored += signed(letters[unsigned(position[row])] > 0) + signed(flags[row] & HAS_DECOY > 0)
            ranking.scored[query] += scored
        form, last = first[:count].min() - 1, end[:count].max()
        while (form := form + 1) < last:
            inside, following = 0, last
            for at in range(count):
                inside |= 128 * ((first[at] <= form) & (form < end[at])) << 8 * at
                following = min(following, first[at] if first[at] > form else last)
            if not inside:
                form = following - 1
                continue
            place, size = signed(position[form]), signed(length[form])
            weigh(chemistry, letters, place, size, mods[form], masses)
            bounds = _most_matches(table, masses, size, form_mass[form], signed(0))
            if doubly & inside:
                more = _most_matches(table, masses, size, form_mass[form], signed(1))
                bounds = bounds[0] + (more[0] & doubly), bounds[1] + (more[1] & doubly)
            for decoy in range(2 if flags[form] & HAS_DECOY else 1):
                enough = (bounds[decoy] | bounds[decoy] + lacking) & inside
                if not enough:
                    continue
                mass = accumulate(masses, size, decoy, prefix)
                for at in range(count):
                    if enough >> 8 * at & 128:
                        query, charge, isotope = (
                            sought.query[group + at],
                            sought.charge[group + at],
                            sought.isotope[group + at],
                        )
                        score = _hyperscore(table, 1 << at, queries, query, limits, prefix[: size - 1], mass, charge)
                        if score > 0:
                            entry = pack_entry(place, size, signed(flags[form]), charge, isotope, 0, decoy)
                            offer(ranking, query, score, entry, mods[form], 0.0)
        for at in range(count):
            if first[at] < end[at]:
                _flag_peaks(table, queries, sought.query[group + at], limits.fragment, signed(0), signed(0))
