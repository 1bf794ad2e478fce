"""From a proteome to its distinct peptides in one range of mass."""

from typing import NamedTuple

import numpy as np

from unbraid.chemistry.masses import RESIDUE_MASSES
from unbraid.peptides.proteome import CUT, ISOLEUCINE, LEUCINE, PROTEIN_START, STOP, Proteome
from unbraid.runtime.kernels import HASH_FACTOR, Array, kernel, leaf, signed
from unbraid.runtime.machine import prefetch
from unbraid.settings import IndexSettings

PROTEIN_N_TERM = 1
PROTEIN_C_TERM = 2
HAS_DECOY = 4
FULLY_SPECIFIC = 8
SPECIFIC_ENDS = {"full": 2, "semi": 1, "none": 0}
PEPTIDES_AHEAD = 8  # their letters are fetched this early
HASH_START = np.uint64(0xCBF29CE484222325)
# Whole-number masses add up alike in any order, so a peptide, its repeats and its decoy always share a range.
NOMINAL = np.zeros(256, np.int64)
NOMINAL[list("".join(RESIDUE_MASSES).encode())] = np.rint(list(RESIDUE_MASSES.values()))
HIGHEST_NOMINAL = 64 * int(NOMINAL.max())


class PeptideSpans(NamedTuple):
    """Peptide i is letters[position[i]:][:length[i]]."""

    position: Array
    length: Array
    flags: Array


class DigestRules(NamedTuple):
    specific_ends: int
    missed_cleavages: int
    shortest: int
    longest: int

    @staticmethod
    def of(settings: IndexSettings) -> "DigestRules":
        missed = settings.max_length if settings.specificity == "none" else settings.missed_cleavages
        return DigestRules(SPECIFIC_ENDS[settings.specificity], missed, settings.min_length, settings.max_length)


@leaf
def _stretches(
    letters: Array, bounds: Array, rules: DigestRules, low: int, high: int, by_mass: Array, found: PeptideSpans
) -> int:
    """Count by nominal mass the occurrences from `low` to under `high`, and store as many as `found` holds.

    With trypsin and one missed cleavage, *AAK|GGR|CC* has AAK, AAKGGR, GGR, GGRCC and CC: every pair of bounds
    with at most one cut between them. `by_mass` has a count for each whole dalton.

    Returns how many more hold a letter that has no mass.
    """
    count = 0
    skipped = 0
    for begin in range(len(letters)):
        specific = signed(bounds[begin] > 0)
        if specific + 1 < rules.specific_ends:
            continue
        mass = 0
        missed = 0
        usable = True
        for end in range(begin + 1, begin + rules.longest + 1):
            mass += NOMINAL[letters[end - 1]]
            if letters[end - 1] == STOP or mass >= high or missed > rules.missed_cleavages:
                break
            usable &= NOMINAL[letters[end - 1]] > 0
            cut = signed(bounds[end] & CUT)
            missed += cut
            if end - begin < rules.shortest or mass < low or specific + cut < rules.specific_ends:
                continue
            if not usable:
                skipped += 1
                continue
            if count < len(found.position):
                found.position[count] = begin
                found.length[count] = end - begin
                termini = PROTEIN_N_TERM * (bounds[begin] & PROTEIN_START > 0) + PROTEIN_C_TERM * (letters[end] == STOP)
                found.flags[count] = termini + FULLY_SPECIFIC * (specific + cut == 2)
            by_mass[mass] += 1
            count += 1
    return skipped


@leaf
def decoy_site(site: int, length: int) -> int:
    """Where a residue stands in the decoy: the inner residues are reversed and both ends stay."""
    return site if site == 0 or site == length - 1 else length - 1 - site


@kernel
def sequence_keys(letters: Array, position: Array, length: Array, decoy: bool) -> Array:
    """A 63-bit hash of each sequence, in which I equals L."""
    keys = np.empty(len(position), np.int64)
    for peptide in range(len(position)):
        prefetch(letters, position[min(peptide + PEPTIDES_AHEAD, len(position) - 1)])
        key = HASH_START
        size = signed(length[peptide])
        for site in range(size):
            letter = letters[position[peptide] + (decoy_site(site, size) if decoy else site)]
            key = (key ^ np.uint64(LEUCINE if letter == ISOLEUCINE else letter)) * HASH_FACTOR
            key ^= key >> np.uint64(29)
        keys[peptide] = key >> np.uint64(1)
    return keys


@kernel
def _distinct(keys: Array, decoy_keys: Array, flags: Array) -> Array:
    """Mark the first occurrence of each key, give it the flags of all, and flag it if its decoy is no target."""
    mask = 15
    while mask < 2 * len(keys):
        mask = 2 * mask + 1
    table = np.full(mask + 1, -1, np.int32)
    first = np.zeros(len(keys), np.bool_)
    for row in range(len(keys)):
        at = keys[row] & mask
        while table[at] >= 0 and keys[table[at]] != keys[row]:
            at = (at + 1) & mask
        if table[at] < 0:
            table[at] = row
            first[row] = True
        flags[table[at]] |= flags[row]
    for row in range(len(keys)):
        at = decoy_keys[row] & mask
        while table[at] >= 0 and keys[table[at]] != decoy_keys[row]:
            at = (at + 1) & mask
        if table[at] < 0:
            flags[row] |= HAS_DECOY
    return first


def _room(count: int) -> PeptideSpans:
    return PeptideSpans(np.empty(count, np.int32), np.empty(count, np.int8), np.empty(count, np.uint8))


def census(proteome: Proteome, rules: DigestRules) -> tuple[Array, int]:
    """The number of peptide occurrences at each nominal mass, and of those skipped for a letter with no mass."""
    by_mass = np.zeros(HIGHEST_NOMINAL, np.int64)
    return by_mass, _stretches(proteome.letters, proteome.bounds, rules, 0, HIGHEST_NOMINAL, by_mass, _room(0))


def digest(proteome: Proteome, rules: DigestRules, low: int, high: int, occurrences: int) -> PeptideSpans:
    """The distinct peptides of a nominal mass range. Those that differ only in I and L are spelt as the first."""
    found = _room(occurrences)
    _stretches(proteome.letters, proteome.bounds, rules, low, high, np.zeros(HIGHEST_NOMINAL, np.int64), found)
    keys, decoy_keys = (sequence_keys(proteome.letters, found.position, found.length, decoy) for decoy in (False, True))
    first = _distinct(keys, decoy_keys, found.flags)
    return PeptideSpans(*(column[first] for column in found))
