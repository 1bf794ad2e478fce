"""Decoys for library entries."""

import numpy as np

from unbraid.runtime.kernels import Array

TOO_CLOSE = 0.05  # Th between a decoy's ion and any of its target's
ESCAPE = 11.0055  # a shift that no residue explains, and that keeps a peptide's mass defect


def decoy_ions(start: Array, masses: Array, ions: Array, is_y: Array, number: Array, charge: Array) -> Array:
    """The m/z that each ion has when the sequence is reversed up to its last residue.

    Peptide i has the residue masses masses[start[i]:start[i + 1]]. The other arrays have a row for each peptide and
    a column for each ion, and `ions` is 0 where a row has fewer.
    """
    sums, first, last = np.append(0, np.cumsum(masses)), start[:-1, None], start[1:, None] - 1
    # The last residue stays, so it is no part of what a y ion exchanges.
    size = np.maximum(number - is_y, 0).astype(np.int64)
    gain = (sums[last] - sums[last - size]) - (sums[first + size] - sums[first])
    decoy = ions + np.where(is_y, -gain, gain) / np.maximum(charge, 1)
    for column in ions.T:
        decoy[np.abs(decoy - column[:, None]) < TOO_CLOSE] += ESCAPE
    return np.where(ions > 0, decoy.round(6), 0)
