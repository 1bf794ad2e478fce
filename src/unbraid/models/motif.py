"""Which sequences the sample favours: their length, and the residues near each end, such as an HLA allele's anchors.

A decoy has its target's odds. Proteins have a motif of their own, so on its own letters it would fit less often than a
target that is absent.
"""

import numpy as np

from unbraid.models.residues import A
from unbraid.models.sequences import Sequences
from unbraid.peptides.decoys import decoy_residues
from unbraid.runtime.kernels import Array, kernel, leaf
from unbraid.statistics.folds import FOLDS

PLACES = 5  # the first three residues and the last two; a row after them holds the lengths
LEVELS = 64
PRIOR_COUNT = 100.0


@leaf
def _site_of(place: int, size: int) -> int:
    return place if place < 3 else size - PLACES + place


@leaf
def motif_odds(motif: Array, fold: int, letters: Array, first: int, size: int) -> float:
    """The log odds of a target among confident matches against candidates at large."""
    odds = motif[fold, PLACES, size]
    for place in range(PLACES):
        odds += motif[fold, place, letters[first + _site_of(place, size)] - A]
    return odds


@kernel
def _all_odds(motif: Array, sequences: Sequences) -> Array:
    start = sequences.start
    odds = np.empty(len(sequences.fold))
    for row in range(len(odds)):
        odds[row] = motif_odds(motif, sequences.fold[row], sequences.letters, start[row], start[row + 1] - start[row])
    return odds


def _as_targets(sequences: Sequences, decoy: Array) -> Sequences:
    turned = sequences.letters[decoy_residues(sequences.start, np.zeros(len(decoy), bool))]
    return sequences._replace(letters=np.where(decoy.repeat(sequences.lengths), turned, sequences.letters))


def all_motif_odds(motif: Array, sequences: Sequences, decoy: Array) -> Array:
    return _all_odds(motif, _as_targets(sequences, decoy))


def _counts(sequences: Sequences, fold: int) -> Array:
    first, end = (edge[sequences.fold != fold] for edge in (sequences.start[:-1], sequences.start[1:]))
    sites = [first, first + 1, first + 2, end - 2, end - 1]
    return np.array(
        [
            np.bincount(levels, minlength=LEVELS)
            for levels in (*(sequences.letters[at] - A for at in sites), end - first)
        ]
    )


def fit_motif(confident: Sequences, anything: Sequences, is_decoy: Array) -> Array:
    """Log odds by fold, place and level, each place taken alone and drawn towards 0. `is_decoy` is of `anything`."""
    anything = _as_targets(anything, is_decoy)
    motif = np.empty((FOLDS, PLACES + 1, LEVELS))
    for fold in range(FOLDS):
        seen = _counts(confident, fold)
        at_large = _counts(anything, fold) + 1.0
        at_large /= at_large.sum(axis=1, keepdims=True)
        motif[fold] = np.log((seen / at_large + PRIOR_COUNT) / (seen.sum(axis=1, keepdims=True) + PRIOR_COUNT))
    return motif
