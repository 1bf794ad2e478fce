"""The best candidates of each query so far. They carry over from slice to slice, so slicing changes no result."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.peptides.forms import Picks
from unbraid.runtime.kernels import HASH_FACTOR, Array, kernel, leaf, unsigned

TAIL = 32  # the best scores of a spectrum, from which its chance distribution is extrapolated


class Ranking(NamedTuple):
    """Row q holds query q's candidates, best first; a score of 0 is an empty place."""

    score: Array
    entry: Array  # from `pack_entry`; this and the next two may be narrower than `score`
    mods: Array
    shift: Array
    scored: Array  # how many candidates each query has had

    @staticmethod
    def empty(queries: int, keep: int) -> "Ranking":
        kept = [np.zeros((queries, keep), kind) for kind in (np.int64, np.int64, np.float64)]
        return Ranking(np.zeros((queries, max(TAIL, keep))), kept[0], kept[1], kept[2], np.zeros(queries, np.int64))

    def rows(self, first: int, end: int) -> "Ranking":
        return Ranking(*(column[first:end] for column in self))

    def put(self, rows: Array, other: "Ranking") -> None:
        for column, values in zip(self, other, strict=True):
            column[rows] = values


class Hits(NamedTuple):
    query: Array
    picks: Picks
    isotope_error: Array
    hyperscore: Array
    rank: Array
    lead: Array  # over the best other candidate of the spectrum; negative below rank 0
    log_expect: Array
    scored: Array


@leaf
def pack_entry(position: int, length: int, flags: int, charge: int, isotope: int, site: int, decoy: int) -> int:
    return position << 28 | length << 22 | flags << 16 | charge << 12 | isotope << 8 | site << 1 | decoy


@leaf
def offer(ranking: Ranking, query: int, score: float, entry: int, mods: int, shift: float) -> None:
    """Ties are broken by a hash of the candidate, which favours neither targets nor decoys nor an earlier slice."""
    mixed = (np.uint64(entry) + np.uint64(mods) * np.uint64(0x2545F4914F6CDD1D)) * HASH_FACTOR
    mixed = (mixed ^ mixed >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
    score += np.float64(mixed >> np.uint64(40)) * 2.0**-44
    scores = ranking.score[query]
    entries = ranking.entry[query]
    forms = ranking.mods[query]
    shifts = ranking.shift[query]
    at = unsigned(len(scores) - 1)
    keep = unsigned(len(entries))
    one = unsigned(1)
    if score <= scores[at]:
        return
    while at and scores[at - one] < score:
        scores[at] = scores[at - one]
        if at < keep:
            entries[at] = entries[at - one]
            forms[at] = forms[at - one]
            shifts[at] = shifts[at - one]
        at -= one
    scores[at] = score
    if at < keep:
        entries[at] = entry
        forms[at] = mods
        shifts[at] = shift


@leaf
def _copy_candidate(source: Ranking, source_row: int, rank: int, target: Ranking, row: int, place: int) -> None:
    target.score[row, place] = source.score[source_row, rank]
    target.entry[row, place] = source.entry[source_row, rank]
    target.mods[row, place] = source.mods[source_row, rank]
    target.shift[row, place] = source.shift[source_row, rank]


@leaf
def merge_into(ranking: Ranking, rows: Array, other: Ranking) -> None:
    """Add the candidates that `other` has for some rows. In both, every score has its entry."""
    last = ranking.score.shape[1] - 1
    for at in range(len(rows)):
        row = rows[at]
        ranking.scored[row] += other.scored[at]
        own = 0
        theirs = 0
        while own + theirs <= last:
            is_own = ranking.score[row, own] >= other.score[at, theirs]
            own = own + is_own
            theirs = theirs + (not is_own)
        while theirs:  # from the end, so that no candidate is overwritten before it has moved
            place = own + theirs - 1
            if own and ranking.score[row, own - 1] < other.score[at, theirs - 1]:
                own -= 1
                _copy_candidate(ranking, row, own, ranking, row, place)
            else:
                theirs -= 1
                _copy_candidate(other, at, theirs, ranking, row, place)


@kernel
def log_expectations(scores: Array, keep: int) -> Array:
    """ln of how many chance candidates would reach each kept score, from an exponential tail fitted to its row.

    The top two may be right, so they count only as much as the third.
    One pseudo-count steadies the slope where the tail is short.
    """
    result = np.zeros((len(scores), keep))
    for query in range(len(scores)):
        best = scores[query]
        count = 0
        while count < min(len(best), TAIL) and best[count] > 0:
            count += 1
        if count:
            floor = best[count - 1] if count > 3 else min(best[count - 1], 5.0)
            excess = 2.0
            for rank in range(count if count > 2 else 0):
                excess += best[max(rank, 2)] - floor
            for rank in range(keep):
                result[query, rank] = math.log(count) - (best[rank] - floor) * max(count - 2, 1) / excess
    return result


def hits_of(ranking: Ranking) -> Hits:
    keep = ranking.entry.shape[1]
    query, rank = kept = np.nonzero(ranking.score[:, :keep])
    entry = ranking.entry[kept]
    score = ranking.score[kept]
    picks = Picks(
        position=entry >> 28,
        length=entry >> 22 & 63,
        flags=entry >> 16 & 63,
        mods=ranking.mods[kept],
        decoy=entry & 1,
        charge=entry >> 12 & 15,
        shift=ranking.shift[kept],
        site=entry >> 1 & 63,
    )
    lead = score - ranking.score[query, (rank == 0).astype(np.int64)]
    log_expect = log_expectations(ranking.score, keep)[kept]
    return Hits(query.copy(), picks, entry >> 8 & 15, score, rank, lead, log_expect, ranking.scored[query])
