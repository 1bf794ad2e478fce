"""Library entries and their decoys as candidates: their residues, and the ions by which they are looked for."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.chemistry.fragments import MASS_OF_CODE
from unbraid.evidence.assays import Assays
from unbraid.formats.libraries.peptidoforms import letters_of, modifications_of, residue_masses
from unbraid.models.slots import slots_of_ions
from unbraid.peptides.decoys import decoy_residues, ion_sums
from unbraid.peptides.digest import sequence_keys
from unbraid.quantify.labelled import label_masses
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.statistics.folds import fold_of
from unbraid.tables.columns import flat_column, numbers
from unbraid.tables.library import LABILE_COLUMNS
from unbraid.tables.quantities import FRAGMENTS

MADE_UP_ORDER = "residue_order"  # entries with this column stand for their residues in that order, counted from 0
SAME_ION = 0.02  # Th
MOST_COMMON_SHARE = 0.5  # of the expected signal
LONGEST_SHORT = (
    8  # residues; the longest b and y ion, which a decoy that keeps both ends shares, are a quarter of its own
)


class Candidates(NamedTuple):
    """Each is an entry or its decoy. Candidate i has the residues start[i]:start[i + 1]."""

    start: Array
    letters: Array
    masses: Array
    labels: Array  # by residue, the mass of its label; NaN for one that is the same in all channels
    pair: Array  # shared by a sequence and its decoy
    assays: Assays
    slots: Array  # of each of the assays' ions; -1 for one that has none, such as a neutral loss


def padded(entries: pa.Table, name: str) -> Array:
    """A column of the strongest fragments, as a matrix with 0 where an entry has fewer."""
    start, values = flat_column(entries[f"fragment_{name}"])
    counts = np.minimum(np.diff(start), FRAGMENTS)
    matrix = np.zeros((len(entries), FRAGMENTS), values.dtype)
    matrix[np.arange(FRAGMENTS) < counts[:, None]] = values[gather_ranges(start[:-1], counts)]
    return matrix


def labile_masses(entries: pa.Table) -> Array:
    name = LABILE_COLUMNS[0]
    return numbers(entries[name].fill_null(0)) if name in entries.column_names else np.zeros(len(entries))


def fragment_residues(entries: pa.Table) -> Array:
    """The masses of all residues end to end, as the fragments have them."""
    start, masses = residue_masses(entries["sequence"], modifications_of(entries))
    lost = labile_masses(entries)
    if len(rows := np.flatnonzero(lost)):
        masses[start[rows] + numbers(entries[LABILE_COLUMNS[1]].take(rows)) - 1] -= lost[rows]
    return masses


def candidates_of(entries: pa.Table, entry: Array, decoy: Array | bool = False) -> Candidates:
    """A decoy has its target's precursor and intensities. Of a labelled entry, ions without a label are left out."""
    own = entries.take(entry)
    decoy = np.broadcast_to(decoy, len(entry))
    start, letters = letters_of(own["sequence"])
    masses = fragment_residues(own)
    length = np.diff(start)
    moves_first = (length <= LONGEST_SHORT) & (masses[start[:-1]] == MASS_OF_CODE[letters[start[:-1]]])
    source = np.where(decoy.repeat(length), decoy_residues(start, moves_first), np.arange(len(masses)))
    if MADE_UP_ORDER in own.column_names:
        source = start[:-1].repeat(length) + flat_column(own[MADE_UP_ORDER])[1]
    is_y, number, charge = (padded(own, name).astype(np.int64) for name in ("y", "number", "charge"))
    ions = padded(own, "mz") + ion_sums(start, masses[source] - masses, is_y, number) / np.maximum(charge, 1)
    labels = label_masses(own)
    is_labelled = np.add.reduceat(np.append(np.isfinite(labels), False), starts_of(length)[:-1]) > 0
    # The ions are chosen on the target, so that its decoy has as many.
    usable = (number > 0) & (~is_labelled[:, None] | (ion_sums(start, np.isfinite(labels), is_y, number) > 0))
    intensity = padded(own, "intensity").astype(np.float64) * usable
    shares = intensity / np.maximum(intensity.sum(axis=1, keepdims=True), 1e-30)
    slots = slots_of_ions(length[:, None], is_y, number, charge)
    has_slot = usable & (padded(own, "loss") == "")
    pair = pairs_of(own)
    precursor_charge = numbers(own["charge"]).astype(np.int64)
    assays = Assays(numbers(own["mz"]), precursor_charge, fold_of(pair), np.where(usable, ions.round(6), 0), shares)
    return Candidates(
        start, letters[source], masses[source], labels[source], pair, assays, np.where(has_slot, slots, -1)
    )


def pairs_of(entries: pa.Table) -> Array:
    start, letters = letters_of(entries["sequence"])
    return sequence_keys(letters, start[:-1], np.diff(start), False)


def lacks_decoy(entries: pa.Table, entry: Array) -> Array:
    """Whether each entry's decoy has too many of its ions, as that of NMADAMR does, to stand for chance."""
    target, decoy = (candidates_of(entries, entry, decoy).assays for decoy in (False, True))
    is_common = np.abs(decoy.ions[:, :, None] - target.ions[:, None]).min(axis=2) < SAME_ION
    return (decoy.shares * is_common).sum(axis=1) > MOST_COMMON_SHARE


def with_decoys(entry: Array) -> tuple[Array, Array]:
    """Entries and whether they are decoys, such that rows 2i and 2i + 1 are entry[i] and its decoy."""
    return entry.repeat(2), np.tile([False, True], len(entry))
