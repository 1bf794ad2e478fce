"""Which sequences the sample favours: their length, and the residues near each end, such as an HLA allele's anchors.

A decoy is judged by its own sequence, so a wrong target and a wrong decoy are as likely to fit.
"""

import numpy as np

from unbraid.models.mass_error import FOLDS
from unbraid.models.residues import A
from unbraid.models.sequences import Sequences
from unbraid.peptides.digest import decoy_site
from unbraid.runtime.kernels import Array, kernel, leaf, signed

PLACES = 5  # the first three residues and the last two; a row after them holds the lengths
LEVELS = 64
PRIOR_COUNT = 100.0


@leaf
def _site_of(place: int, size: int) -> int:
    return place if place < 3 else size - PLACES + place


@leaf
def motif_odds(motif: Array, fold: int, letters: Array, first: int, size: int, decoy: int) -> float:
    """The log odds of a peptide, or of its decoy, among confident matches against candidates at large."""
    odds = motif[fold, PLACES, size]
    for place in range(PLACES):
        site = _site_of(place, size)
        odds += motif[fold, place, letters[first + (decoy_site(site, size) if decoy else site)] - A]
    return odds


@kernel
def all_motif_odds(motif: Array, sequences: Sequences) -> Array:
    start = sequences.start
    odds = np.empty(len(sequences.fold))
    for row in range(len(odds)):
        odds[row] = motif_odds(
            motif, sequences.fold[row], sequences.letters, start[row], start[row + 1] - start[row], signed(0)
        )
    return odds


def _counts(sequences: Sequences, fold: int) -> Array:
    first, end = (edge[sequences.fold != fold] for edge in (sequences.start[:-1], sequences.start[1:]))
    sites = [first, first + 1, first + 2, end - 2, end - 1]
    return np.array(
        [
            np.bincount(levels, minlength=LEVELS)
            for levels in (*(sequences.letters[at] - A for at in sites), end - first)
        ]
    )


def fit_motif(confident: Sequences, anything: Sequences) -> Array:
    """Log odds by fold, place and level, each place taken alone and drawn towards 0."""
    motif = np.empty((FOLDS, PLACES + 1, LEVELS))
    for fold in range(FOLDS):
        seen = _counts(confident, fold)
        at_large = _counts(anything, fold) + 1.0
        at_large /= at_large.sum(axis=1, keepdims=True)
        motif[fold] = np.log((seen / at_large + PRIOR_COUNT) / (seen.sum(axis=1, keepdims=True) + PRIOR_COUNT))
    return motif
