"""The ions by which each library entry, and a decoy for it, is looked for."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.chemistry.isotopes import envelope
from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.formats.libraries.peptidoforms import modifications_of, residue_masses
from unbraid.peptides.decoys import decoy_ions
from unbraid.runtime.kernels import Array, gather_ranges
from unbraid.tables.columns import flat_column, numbers
from unbraid.tables.quantities import FRAGMENTS, ISOTOPES


class Assays(NamedTuple):
    """A row for each precursor. Ions fill a row from the left, and the rest of it is 0."""

    mz: Array
    charge: Array
    ions: Array  # m/z
    shares: Array  # of the expected signal; a row sums to 1

    def take(self, rows: Array) -> "Assays":
        return Assays(*(column[rows] for column in self))

    def isotopes(self) -> "Assays":
        ions = self.mz[:, None] + np.arange(ISOTOPES) * ISOTOPE_SPACING / self.charge[:, None]
        shares = envelope(self.mz * self.charge, ISOTOPES).astype(np.float64)
        return Assays(self.mz, self.charge, ions, shares / shares.sum(axis=1, keepdims=True))


def _padded(entries: pa.Table, name: str) -> Array:
    start, values = flat_column(entries[f"fragment_{name}"])
    counts = np.minimum(np.diff(start), FRAGMENTS)
    matrix = np.zeros((len(entries), FRAGMENTS))
    matrix[np.arange(FRAGMENTS) < counts[:, None]] = values[gather_ranges(start[:-1], counts)]
    return matrix


def paired_assays(entries: pa.Table) -> Assays:
    """Row 2i is entry i, and row 2i + 1 its decoy: the same precursor and intensities, with the ions of the sequence
    reversed up to its last residue."""
    ions, intensity, is_y, number, charge = (
        _padded(entries, name) for name in ("mz", "intensity", "y", "number", "charge")
    )
    decoy = decoy_ions(*residue_masses(entries["sequence"], modifications_of(entries)), ions, is_y, number, charge)
    shares = intensity / np.maximum(intensity.sum(axis=1, keepdims=True), 1e-30)
    both = np.stack([ions, decoy], axis=1).reshape(-1, FRAGMENTS)
    precursor_charge = numbers(entries["charge"]).astype(np.int64)
    return Assays(numbers(entries["mz"]).repeat(2), precursor_charge.repeat(2), both, shares.repeat(2, axis=0))
