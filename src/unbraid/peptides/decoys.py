"""Decoys for library entries, by the rule of the search: the inner residues are reversed, and both ends stay."""

import numpy as np

from unbraid.peptides.digest import decoy_site
from unbraid.runtime.kernels import Array, kernel, signed


@kernel
def decoy_residues(start: Array, moves_first: Array) -> Array:
    """For each residue of the decoys, its place in the targets. Peptide i has the residues start[i]:start[i + 1].

    Where it `moves_first`, only its last residue stays.
    """
    source = np.empty(start[-1], np.int64)
    for peptide in range(len(start) - 1):
        first = start[peptide] - moves_first[peptide]  # as if another residue stood before it
        length = start[peptide + 1] - first
        for site in range(signed(moves_first[peptide]), length):
            source[first + site] = first + decoy_site(signed(site), length)
    return source


def ion_sums(start: Array, values: Array, is_y: Array, number: Array) -> Array:
    """Sums of a value for each residue over ions. `is_y` and `number` have a row of ions for each peptide."""
    sums = np.append(0, np.cumsum(values))
    first = start[:-1, None]
    end = start[1:, None]
    return np.where(is_y, sums[end] - sums[end - number], sums[first + number] - sums[first])
