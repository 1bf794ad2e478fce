"""The ions by which each library entry, and a decoy for it, is looked for."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.chemistry.isotopes import envelope
from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.formats.libraries.peptidoforms import modifications_of, residue_masses
from unbraid.runtime.kernels import Array, gather_ranges
from unbraid.tables.columns import flat_column, numbers
from unbraid.tables.quantities import FRAGMENTS, ISOTOPES

TOO_CLOSE = 0.05  # Th between a decoy's ion and any of its target's
ESCAPE = 11.0055  # a shift that no residue explains, and that keeps a peptide's mass defect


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
    start, masses = residue_masses(entries["sequence"], modifications_of(entries))
    sums, first, last = np.append(0, np.cumsum(masses)), start[:-1, None], start[1:, None] - 1
    # The last residue stays, so it is no part of what a y ion exchanges.
    size = np.maximum(number - is_y, 0).astype(np.int64)
    gain = (sums[last] - sums[last - size]) - (sums[first + size] - sums[first])
    decoy = ions + np.where(is_y, -gain, gain) / np.maximum(charge, 1)
    for column in ions.T:
        decoy[np.abs(decoy - column[:, None]) < TOO_CLOSE] += ESCAPE
    shares = intensity / np.maximum(intensity.sum(axis=1, keepdims=True), 1e-30)
    both = np.stack([ions, np.where(ions > 0, decoy.round(6), 0)], axis=1).reshape(-1, FRAGMENTS)
    precursor_charge = numbers(entries["charge"]).astype(np.int64)
    return Assays(numbers(entries["mz"]).repeat(2), precursor_charge.repeat(2), both, shares.repeat(2, axis=0))
