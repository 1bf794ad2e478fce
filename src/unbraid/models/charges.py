"""Which charges a peptide takes, by its length and its basic residues. A decoy has those of its target."""

import numpy as np

from unbraid.models.residues import ARGININE, HISTIDINE, LYSINE
from unbraid.models.sequences import Sequences
from unbraid.runtime.kernels import Array, kernel, leaf

CHARGES = 6  # from 0; higher ones count as the highest
# Likewise, the last of each takes in all above it.
STRONG_BASES = 5
HISTIDINES = 4
LENGTH_CLASSES = 12
CLASSES = STRONG_BASES * HISTIDINES * LENGTH_CLASSES
PRIOR_PEPTIDES = 8.0  # what is known beforehand counts as this many peptides


@leaf
def charge_class(letters: Array, first: int, size: int) -> int:
    strong = 0
    histidines = 0
    for site in range(first, first + size):
        strong += (letters[site] == LYSINE) | (letters[site] == ARGININE)
        histidines += letters[site] == HISTIDINE
    basic = min(strong, STRONG_BASES - 1) * HISTIDINES + min(histidines, HISTIDINES - 1)
    return basic * LENGTH_CLASSES + min(max(size - 7, 0) // 2, LENGTH_CLASSES - 1)


@kernel
def charge_classes(sequences: Sequences) -> Array:
    start = sequences.start
    classes = np.empty(len(sequences.charge), np.int64)
    for row in range(len(classes)):
        classes[row] = charge_class(sequences.letters, start[row], start[row + 1] - start[row])
    return classes


def charge_shares(classes: Array, charge: Array, prior: Array | None = None) -> Array:
    """[class, charge]: the `prior` shares, corrected by what is seen overall, for like basic residues, and by class."""
    counts = np.zeros((CLASSES // LENGTH_CLASSES, LENGTH_CLASSES, CHARGES))
    np.add.at(counts.reshape(CLASSES, CHARGES), (classes, charge.clip(0, CHARGES - 1)), 1)
    share = np.full(counts.shape, 1 / CHARGES) if prior is None else prior.reshape(counts.shape)
    peptides = counts.sum(axis=2, keepdims=True)
    for axes in ((0, 1), (0, 1), (0, 1), (1,)):
        seen, expected = (values.sum(axis=axes, keepdims=True) for values in (counts, peptides * share))
        share = share * (seen + 1) / (expected + 1)
        share = share / share.sum(axis=2, keepdims=True)
    return ((counts + PRIOR_PEPTIDES * share) / (peptides + PRIOR_PEPTIDES)).reshape(CLASSES, CHARGES)
