"""The m/z of b and y ions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.masses import PROTON, RESIDUE_MASSES, WATER
from unbraid.runtime.kernels import Array, gather_ranges

MASS_OF_CODE = np.array([RESIDUE_MASSES.get(chr(code), np.nan) for code in range(256)])  # by a letter's byte


class FragmentTable(NamedTuple):
    """One entry per ion: by peptide, then by bond from the N-terminus, then by series."""

    peptide: Array
    series: Array  # index into the series asked for
    number: Array  # residues in the ion, as in y7
    mz: Array


def fragment_ions(start: Array, residue_masses: Array, series: Sequence[tuple[str, int]]) -> FragmentTable:
    """The ions of every bond of many peptides.

    start: [peptides + 1]; peptide i has the residues start[i]:start[i + 1].
    residue_masses: [residues], in Da, with modifications included.
    series: the kinds and charges wanted, such as ("y", 2).
    """
    length = np.diff(start)
    bonds = np.maximum(length - 1, 0)
    peptide = np.repeat(np.arange(len(length)), bonds)
    before = gather_ranges(np.ones_like(bonds), bonds)
    # One row per peptide, so that a sum does not depend on the peptides before it.
    sums = np.zeros((len(length), length.max(initial=0) + 1))
    sums[:, 1:][np.arange(sums.shape[1] - 1) < length[:, None]] = residue_masses[start[0] : start[-1]]
    np.cumsum(sums, axis=1, out=sums)
    prefix = sums[peptide, before]
    mass = {"b": prefix, "y": sums[peptide, -1] - prefix + WATER}
    number = {"b": before, "y": length[peptide] - before}
    return FragmentTable(
        np.repeat(peptide, len(series)),
        np.tile(np.arange(len(series)), len(peptide)),
        np.column_stack([number[kind] for kind, _ in series]).ravel(),
        np.column_stack([mass[kind] / charge + PROTON for kind, charge in series]).ravel(),
    )
