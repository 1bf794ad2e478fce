"""Proposing sequences for spectra: the graph's best paths, and then their relatives, for as long as those score better.

A relative has a few neighbouring residues exchanged for others of the same mass. That finds the order within a gap,
and it gives each part of the best sequence the rivals against which its confidence is measured.
"""

import math
from typing import NamedTuple

import numpy as np

from unbraid.de_novo.alphabet import IMPOSSIBLE, LONGEST_SEGMENT, Alphabet, Segments, sequence_chance
from unbraid.de_novo.bonds import Bonds, describe, new_bonds, summed_odds
from unbraid.de_novo.gaps import BOND_COST, Gaps
from unbraid.de_novo.graph import PATHS, PrecursorGuess, best_paths, make_nodes, node_score, spell_path
from unbraid.de_novo.peaks import PeakLists, Spectrum, open_spectrum
from unbraid.models.intensities import Intensities
from unbraid.runtime.kernels import HASH_FACTOR, Array, first_at_or_after, kernel, leaf, signed

# Budgets. Margins are in log odds under the best so far.
# Sequences that are returned for a spectrum.
KEPT = 32
KEPT_MARGIN = 12.0
MOST_TRIED = 600  # sequences that are scored
FEWEST_TRIED = 80
TRIED_PER_SCORE = 12.0  # more are where the paths are good
PATH_MARGIN = 10.0
PARENT_MARGIN = 7.0
RELATIVE_MARGIN = 9.0
MOST_RELATIVES = 48
HOPELESS_SCORE = -10.0
EXCHANGE_DEVIATIONS = 3.0  # of the precursor's mass, by which an exchange may alter a sequence's

CANDIDATE = np.dtype(
    [
        ("score", "f8"),  # log odds: the fit, and the chances of the sequence and of its precursor
        ("fit", "f8"),
        ("reading", "i8"),
        ("cap", "i8"),
        ("size", "i8"),
        ("key", "u8"),
        ("is_parent", "?"),
    ],
    align=True,
)


class Readings(NamedTuple):
    """The ways to read each precursor: those of spectrum i are start[i]:start[i + 1]."""

    start: Array
    mass: Array
    deviation: Array
    charge: Array
    fold: Array
    chance: Array  # log


class SequenceScorer(NamedTuple):
    alphabet: Alphabet
    segments: Segments
    gaps: Gaps
    intensities: Intensities
    network: Array


class ScoredSequences(NamedTuple):
    """The sequences that have been scored for one spectrum. The row after them is where the next is put together."""

    filled: Array  # one element: the number of candidates
    candidates: Array
    tokens: Array  # [candidate, site]
    letters: Array
    masses: Array
    bonds: Bonds


@leaf
def _try(
    spectrum: Spectrum,
    readings: Readings,
    engine: SequenceScorer,
    pool: ScoredSequences,
    reading: int,
    cap: int,
    size: int,
) -> None:
    """Score the sequence that has been put together, and keep it if it is new."""
    alphabet = engine.alphabet
    count = pool.filled[0]
    tokens = pool.tokens[count]
    key = np.uint64(1 + cap + (reading << 8))
    mass = alphabet.cap_masses[cap]
    if not alphabet.shortest <= size <= alphabet.longest or count + 1 == len(pool.candidates):
        return
    for site in range(size):
        pool.letters[site] = alphabet.letters[tokens[site]]
        pool.masses[site] = alphabet.masses[tokens[site]]
        key = (key ^ np.uint64(tokens[site] + 1)) * HASH_FACTOR
        mass = mass + pool.masses[site]
    for other in range(count):
        if pool.candidates[other].key == key:
            return
    pool.masses[0] += alphabet.cap_masses[cap]
    fold = readings.fold[reading]
    charge = readings.charge[reading]
    describe(spectrum, engine.intensities, fold, pool.letters[:size], pool.masses[:size], charge, pool.bonds)
    new = pool.candidates[count]
    error = (mass - readings.mass[reading]) / readings.deviation[reading]
    new.fit = summed_odds(engine.network, pool.bonds, size)
    new.score = new.fit + sequence_chance(alphabet, tokens, size, cap) + readings.chance[reading]
    new.score -= 3 * math.log1p(error * error / 5)
    new.reading = reading
    new.cap = cap
    new.size = size
    new.key = key
    new.is_parent = False
    pool.filled[0] += 1


@kernel
def _try_paths(spectrum: Spectrum, readings: Readings, row: int, engine: SequenceScorer, pool: ScoredSequences) -> None:
    alphabet = engine.alphabet
    best = IMPOSSIBLE
    for number in range(readings.start[row], readings.start[row + 1]):
        reading = PrecursorGuess(readings.mass[number], readings.deviation[number], readings.charge[number])
        paths = best_paths(make_nodes(spectrum, reading, alphabet.cap_masses), engine.gaps, alphabet)
        for cap in range(len(alphabet.cap_masses)):
            end = len(paths) - len(alphabet.cap_masses) + cap
            chance = readings.chance[number] + alphabet.first[cap].max()
            for rank in range(PATHS):
                best = max(best, paths[end, rank].score + chance)
                if paths[end, rank].score > IMPOSSIBLE and paths[end, rank].score + chance > best - PATH_MARGIN:
                    size = spell_path(paths, engine.gaps, end, rank, pool.tokens[pool.filled[0]])
                    _try(spectrum, readings, engine, pool, number, cap, size)


@kernel
def _bond_scores(spectrum: Spectrum, reading: PrecursorGuess, suffix: Array, masses: Array) -> Array:
    """[site, side, token]: the score of a bond that lies one token after the start of a site, or one before it."""
    scores = np.empty((len(suffix), 2, len(masses)))
    for site in range(len(suffix)):
        for token in range(len(masses)):
            for side in range(2):
                behind = suffix[site] + (masses[token] if side else -masses[token])
                scores[site, side, token] = node_score(spectrum, reading, behind, 0.0)[0] - BOND_COST
    return scores


@kernel
def _exchanges(spectrum: Spectrum, measured: PrecursorGuess, engine: SequenceScorer, tokens: Array, cap: int) -> Array:
    """Rows of first site, end and segment: the exchanges that the graph's scores speak least against."""
    alphabet = engine.alphabet
    segments = engine.segments
    size = len(tokens)
    suffix = np.zeros(size + 1)
    for site in range(size - 1, -1, -1):
        suffix[site] = suffix[site + 1] + alphabet.masses[tokens[site]]
    exact = PrecursorGuess(suffix[0] + alphabet.cap_masses[cap], 0.0, measured.charge)
    scores = _bond_scores(spectrum, exact, suffix, alphabet.masses)
    missing = measured.mass - exact.mass
    reach = EXCHANGE_DEVIATIONS * measured.deviation
    best = np.full((MOST_RELATIVES, 3), -1)
    gains = np.full(MOST_RELATIVES, -RELATIVE_MARGIN)
    for first in range(size):
        lost = 0.0
        for end in range(first + 1, min(first + LONGEST_SEGMENT + 1, size) + 1):
            lost += (alphabet.last if end == size else alphabet.anywhere)[tokens[end - 1]]
            lost += scores[end - 2, 0, tokens[end - 2]] if end > first + 1 else 0.0
            mass = suffix[first] - suffix[end]
            low = mass + min(missing - reach, -1e-4)
            high = mass + max(missing + reach, 1e-4)
            for segment in range(
                first_at_or_after(segments.masses, 0, len(segments.masses), low), len(segments.masses)
            ):
                if segments.masses[segment] > high:
                    break
                length = segments.sizes[segment]
                head = segments.tokens[segment, 0]
                tail = segments.tokens[segment, length - 1]
                if head == tokens[first] or tail == tokens[end - 1]:  # a shorter exchange gives the same
                    continue
                gain = segments.chances[segment] - lost
                gain += (scores[first, 0, head] if length > 1 else 0.0) + (scores[end, 1, tail] if length > 2 else 0.0)
                gain += alphabet.last[tail] - alphabet.anywhere[tail] if end == size else 0.0
                place = MOST_RELATIVES - 1
                if gain > gains[place]:
                    while place and gains[place - 1] < gain:
                        gains[place] = gains[place - 1]
                        for column in range(3):
                            best[place, column] = best[place - 1, column]
                        place -= 1
                    gains[place] = gain
                    best[place, 0] = first
                    best[place, 1] = end
                    best[place, 2] = segment
    return best


@kernel
def _try_relatives(
    spectrum: Spectrum, readings: Readings, engine: SequenceScorer, pool: ScoredSequences, parent: int
) -> None:
    number = pool.candidates[parent].reading
    cap = pool.candidates[parent].cap
    size = pool.candidates[parent].size
    measured = PrecursorGuess(readings.mass[number], readings.deviation[number], readings.charge[number])
    tokens = pool.tokens[parent, :size]
    exchanges = _exchanges(spectrum, measured, engine, tokens, cap)
    for row in range(len(exchanges)):
        first = exchanges[row, 0]
        end = exchanges[row, 1]
        segment = exchanges[row, 2]
        if segment < 0:
            break
        new = pool.tokens[pool.filled[0]]
        length = engine.segments.sizes[segment]
        for site in range(size + length - (end - first)):
            if first <= site < first + length:
                new[site] = engine.segments.tokens[segment, site - first]
            else:
                new[site] = tokens[site if site < first else site - length + end - first]
        _try(spectrum, readings, engine, pool, number, cap, size + length - (end - first))


@leaf
def _best_unused(pool: ScoredSequences) -> int:
    """The best candidate that is not yet a parent, which it then becomes; -1 if there is none."""
    best = -1
    for at in range(pool.filled[0]):
        if not pool.candidates[at].is_parent and (best < 0 or pool.candidates[at].score > pool.candidates[best].score):
            best = at
    if best >= 0:
        pool.candidates[best].is_parent = True
    return best


@kernel
def propose(lists: PeakLists, readings: Readings, engine: SequenceScorer, first: int, end: int) -> tuple[Array, Array]:
    """The best candidates of the spectra first:end, by spectrum and falling score, and their tokens end to end."""
    width = engine.alphabet.longest + LONGEST_SEGMENT
    room = MOST_TRIED + MOST_RELATIVES + 1
    tried = np.zeros(room, CANDIDATE)
    tried_tokens = np.empty((room, width), np.int8)
    kept = np.zeros(KEPT * (end - first), CANDIDATE)
    kept_tokens = np.empty(KEPT * (end - first) * width, np.int8)
    count = 0
    sites = 0
    for row in range(first, end):
        spectrum = open_spectrum(lists, row)
        if len(spectrum.peaks) == 0:
            continue
        bonds = new_bonds(len(spectrum.peaks))
        pool = ScoredSequences(
            np.zeros(1, np.int64), tried, tried_tokens, np.empty(width, np.uint8), np.empty(width), bonds
        )
        _try_paths(spectrum, readings, row, engine, pool)
        top = IMPOSSIBLE / 2
        while True:
            parent = _best_unused(pool)
            if parent < 0 or tried[parent].score < top - PARENT_MARGIN:
                break
            top = max(top, tried[parent].score)
            if pool.filled[0] >= min(FEWEST_TRIED + TRIED_PER_SCORE * max(top - HOPELESS_SCORE, 0.0), MOST_TRIED):
                break
            _try_relatives(spectrum, readings, engine, pool, parent)
        for at in range(pool.filled[0]):
            tried[at].is_parent = False
        for _ in range(KEPT):
            best = _best_unused(pool)
            if best < 0 or tried[best].score < top - KEPT_MARGIN:
                break
            kept[count] = tried[best]
            count = count + 1
            for site in range(tried[best].size):
                kept_tokens[sites] = tried_tokens[best, signed(site)]
                sites = sites + 1
    return kept[:count].copy(), kept_tokens[:sites].copy()
