"""Where two sequences of one spectrum agree."""

import numpy as np

from unbraid.de_novo.run_model import owners_of
from unbraid.models.sequences import Sequences
from unbraid.runtime.kernels import Array

SAME_PLACE = 0.02  # Da
SAME_RESIDUE = 0.005  # Da; K and Q differ by more
APART = 1e4  # Da; more than any peptide weighs


def _places(sequences: Sequences, number: Array) -> Array:
    """Rising along each sequence: its `number` times APART, less the mass behind each residue."""
    owner = owners_of(sequences.start)
    so_far = np.cumsum(sequences.masses)
    return APART * number[owner] - (so_far[sequences.start[1:] - 1][owner] - so_far)


def agreeing_residues(sequences: Sequences, reference: Sequences, row: Array) -> Array:
    """For each residue, the one of the same mass and place in its reference, or -1. That of sequence i is row[i]."""
    if len(row) == 0:
        return np.empty(0, np.int64)
    own = _places(sequences, row)
    others = _places(reference, np.arange(len(reference.charge)))
    at = np.minimum(np.searchsorted(others, own - SAME_PLACE), len(others) - 1)
    agrees = (np.abs(others[at] - own) < SAME_PLACE) & (np.abs(reference.masses[at] - sequences.masses) < SAME_RESIDUE)
    return np.where(agrees, at, -1)


def are_same(sequences: Sequences, reference: Sequences, row: Array) -> Array:
    """By mass, so I is L."""
    differing = np.bincount(owners_of(sequences.start), agreeing_residues(sequences, reference, row) < 0, len(row))
    return (differing == 0) & (sequences.lengths == reference.lengths[row])
