"""Candidates' peptides as flat arrays."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.models.mass_error import folds_of
from unbraid.models.slots import SERIES
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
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

    @property
    def slot_start(self) -> Array:
        """Where each peptide begins in an array with a value for each slot."""
        return starts_of(SERIES * (self.lengths - 1))

    def slots_of(self, rows: Array) -> Array:
        return gather_ranges(self.slot_start[rows], SERIES * (self.lengths[rows] - 1))

    def uncharged(self) -> "Sequences":
        return self._replace(charge=np.zeros_like(self.charge))

    def take(self, rows: Array) -> "Sequences":
        lengths = self.lengths[rows]
        residues = gather_ranges(self.start[rows], lengths)
        return Sequences(
            starts_of(lengths), self.letters[residues], self.masses[residues], self.charge[rows], self.fold[rows]
        )

    @staticmethod
    def of(candidates: pa.Table, *, with_shifts: bool = True) -> "Sequences":
        start, masses = flat_column(candidates["residue_masses"])
        if not with_shifts:
            shift = numbers(candidates["mass_shift"])
            masses = masses.copy()
            masses[start[:-1] + np.maximum(numbers(candidates["shift_site"]), 1) - 1] -= shift
        return Sequences(
            start, text_bytes(candidates["sequence"]), masses, numbers(candidates["charge"]), folds_of(candidates)
        )
