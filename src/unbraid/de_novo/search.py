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
from unbraid.de_novo.graph import PATHS, Reading, best_paths, make_nodes, node_score, spell_path
from unbraid.de_novo.peaks import PeakLists, Spectrum, open_spectrum
from unbraid.models.intensities import Intensities
from unbraid.runtime.kernels import HASH_FACTOR, Array, first_at_or_after, kernel, leaf, signed

# Budgets. Margins are in log odds under the best so far.
KEPT, KEPT_MARGIN = 32, 12.0  # sequences that are returned for a spectrum
MOST_TRIED, FEWEST_TRIED, TRIED_PER_SCORE = 600, 80, 12.0  # sequences that are scored; more where the paths are good
PATH_MARGIN, PARENT_MARGIN, RELATIVE_MARGIN, MOST_RELATIVES = 10.0, 7.0, 9.0, 48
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


class Engine(NamedTuple):
    alphabet: Alphabet
    segments: Segments
    gaps: Gaps
    intensities: Intensities
    network: Array


class Pool(NamedTuple):
    """The sequences that have been scored for one spectrum. The row after them is where the next is put together."""

    filled: Array  # one element: the number of candidates
    candidates: Array
    tokens: Array  # [candidate, site]
    letters: Array
    masses: Array
    bonds: Bonds


@leaf
def _try(spectrum: Spectrum, readings: Readings, engine: Engine, pool: Pool, reading: int, cap: int, size: int) -> None:
    """Score the sequence that has been put together, and keep it if it is new."""
    alphabet, count = engine.alphabet, pool.filled[0]
    tokens, key, mass = pool.tokens[count], np.uint64(1 + cap + (reading << 8)), alphabet.cap_masses[cap]
    if not alphabet.shortest <= size <= alphabet.longest or count + 1 == len(pool.candidates):
        return
    for site in range(size):
        pool.letters[site], pool.masses[site] = alphabet.letters[tokens[site]], alphabet.masses[tokens[site]]
        key, mass = (key ^ np.uint64(tokens[site] + 1)) * HASH_FACTOR, mass + pool.masses[site]
    for other in range(count):
        if pool.candidates[other].key == key:
            return
    pool.masses[0] += alphabet.cap_masses[cap]
    fold, charge = readings.fold[reading], readings.charge[reading]
    describe(spectrum, engine.intensities, fold, pool.letters[:size], pool.masses[:size], charge, pool.bonds)
    new, error = pool.candidates[count], (mass - readings.mass[reading]) / readings.deviation[reading]
    new.fit = summed_odds(engine.network, pool.bonds, size)
    new.score = new.fit + sequence_chance(alphabet, tokens, size, cap) + readings.chance[reading]
    new.score -= 3 * math.log1p(error * error / 5)
    new.reading, new.cap, new.size, new.key, new.is_parent = reading, cap, size, key, False
    pool.filled[0] += 1


@kernel
def _try_paths(spectrum: Spectrum, readings: Readings, row: int, engine: Engine, pool: Pool) -> None:
    alphabet, best = engine.alphabet, IMPOSSIBLE
    for number in range(readings.start[row], readings.start[row + 1]):
        reading = Reading(readings.mass[number], readings.deviation[number], readings.charge[number])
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
def _bond_scores(spectrum: Spectrum, reading: Reading, suffix: Array, masses: Array) -> Array:
    """[site, side, token]: the score of a bond that lies one token after the start of a site, or one before it."""
    scores = np.empty((len(suffix), 2, len(masses)))
    for site in range(len(suffix)):
        for token in range(len(masses)):
            for side in range(2):
                behind = suffix[site] + (masses[token] if side else -masses[token])
                scores[site, side, token] = node_score(spectrum, reading, behind, 0.0)[0] - BOND_COST
    return scores


@kernel
def _exchanges(spectrum: Spectrum, measured: Reading, engine: Engine, tokens: Array, cap: int) -> Array:
    """Rows of first site, end and segment: the exchanges that the graph's scores speak least against."""
    alphabet, segments, size = engine.alphabet, engine.segments, len(tokens)
    suffix = np.zeros(size + 1)
    for site in range(size - 1, -1, -1):
        suffix[site] = suffix[site + 1] + alphabet.masses[tokens[site]]
    exact = Reading(suffix[0] + alphabet.cap_masses[cap], 0.0, measured.charge)
    scores, missing = _bond_scores(spectrum, exact, suffix, alphabet.masses), measured.mass - exact.mass
    reach = EXCHANGE_DEVIATIONS * measured.deviation
    best, gains = np.full((MOST_RELATIVES, 3), -1), np.full(MOST_RELATIVES, -RELATIVE_MARGIN)
    for first in range(size):
        lost = 0.0
        for end in range(first + 1, min(first + LONGEST_SEGMENT + 1, size) + 1):
            lost += (alphabet.last if end == size else alphabet.anywhere)[tokens[end - 1]]
            lost += scores[end - 2, 0, tokens[end - 2]] if end > first + 1 else 0.0
            mass = suffix[first] - suffix[end]
            low, high = mass + min(missing - reach, -1e-4), mass + max(missing + reach, 1e-4)
            for segment in range(
                first_at_or_after(segments.masses, 0, len(segments.masses), low), len(segments.masses)
            ):
                if segments.masses[segment] > high:
                    break
                length = segments.sizes[segment]
                head, tail = segments.tokens[segment, 0], segments.tokens[segment, length - 1]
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
                    gains[place], best[place, 0], best[place, 1], best[place, 2] = gain, first, end, segment
    return best


@kernel
def _try_relatives(spectrum: Spectrum, readings: Readings, engine: Engine, pool: Pool, parent: int) -> None:
    number, cap, size = pool.candidates[parent].reading, pool.candidates[parent].cap, pool.candidates[parent].size
    measured = Reading(readings.mass[number], readings.deviation[number], readings.charge[number])
    tokens = pool.tokens[parent, :size]
    exchanges = _exchanges(spectrum, measured, engine, tokens, cap)
    for row in range(len(exchanges)):
        first, end, segment = exchanges[row, 0], exchanges[row, 1], exchanges[row, 2]
        if segment < 0:
            break
        new, length = pool.tokens[pool.filled[0]], engine.segments.sizes[segment]
        for site in range(size + length - (end - first)):
            if first <= site < first + length:
                new[site] = engine.segments.tokens[segment, site - first]
            else:
                new[site] = tokens[site if site < first else site - length + end - first]
        _try(spectrum, readings, engine, pool, number, cap, size + length - (end - first))


@leaf
def _best_unused(pool: Pool) -> int:
    """The best candidate that is not yet a parent, which it then becomes; -1 if there is none."""
    best = -1
    for at in range(pool.filled[0]):
        if not pool.candidates[at].is_parent and (best < 0 or pool.candidates[at].score > pool.candidates[best].score):
            best = at
    if best >= 0:
        pool.candidates[best].is_parent = True
    return best


@kernel
def propose(lists: PeakLists, readings: Readings, engine: Engine, first: int, end: int) -> tuple[Array, Array]:
    """The best candidates of the spectra first:end, by spectrum and falling score, and their tokens end to end."""
    width, room = engine.alphabet.longest + LONGEST_SEGMENT, MOST_TRIED + MOST_RELATIVES + 1
    tried, tried_tokens = np.zeros(room, CANDIDATE), np.empty((room, width), np.int8)
    kept, kept_tokens = np.zeros(KEPT * (end - first), CANDIDATE), np.empty(KEPT * (end - first) * width, np.int8)
    count, sites = 0, 0
    for row in range(first, end):
        spectrum = open_spectrum(lists, row)
        if len(spectrum.peaks) == 0:
            continue
        bonds = new_bonds(len(spectrum.peaks))
        pool = Pool(np.zeros(1, np.int64), tried, tried_tokens, np.empty(width, np.uint8), np.empty(width), bonds)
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
            kept[count], count = tried[best], count + 1
            for site in range(tried[best].size):
                kept_tokens[sites], sites = tried_tokens[best, signed(site)], sites + 1
    return kept[:count].copy(), kept_tokens[:sites].copy()
