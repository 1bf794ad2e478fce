"""Candidates' peptides as flat arrays."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.models.mass_error import folds_of
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import flat_column, numbers, text_bytes


class Sequences(NamedTuple):
    """Peptide i has the residues start[i]:start[i + 1]."""

    start: Array
    letters: Array
    masses: Array
    charge: Array
    fold: Array

    @property
    def lengths(self) -> Array:
        return np.diff(self.start)

    @staticmethod
    def of(candidates: pa.Table, *, with_shifts: bool = True) -> "Sequences":
        start, masses = flat_column(candidates["residue_masses"])
        if not with_shifts:
            shift, masses = numbers(candidates["mass_shift"]), masses.copy()
            masses[start[:-1] + np.maximum(numbers(candidates["shift_site"]), 1) - 1] -= shift
        return Sequences(
            start, text_bytes(candidates["sequence"]), masses, numbers(candidates["charge"]), folds_of(candidates)
        )
