"""A slot names one of a peptide's ions: four times its bond, plus its series.

For PEPK, with three bonds:

    slot    0   1   2    3      4   5   6    7      8   9   10   11
    ion     b1  y3  b1++ y3++   b2  y2  b2++ y2++   b3  y1  b3++ y1++
"""

import numpy as np

from unbraid.chemistry.fragments import ion_mz, is_predicted
from unbraid.runtime.kernels import Array, gather_ranges, kernel, leaf

SERIES = 4
B, Y, B2, Y2 = range(SERIES)
SHORTEST_SPECIFIC = 3  # residues; shorter ions are common to many peptides


@leaf
def slot_of(bond: int, series: int) -> int:
    return SERIES * bond + series


@leaf
def bond_of(slot: int) -> int:
    return slot >> 2


@leaf
def series_of(slot: int) -> int:
    return slot & 3


@leaf
def is_y(slot: int) -> bool:
    return slot & 1 > 0


@leaf
def charge_of(slot: int) -> int:
    return 1 + (slot >> 1 & 1)


@leaf
def residues_in(slot: int, length: int) -> int:
    return length - 1 - bond_of(slot) if is_y(slot) else bond_of(slot) + 1


@leaf
def is_specific(slot: int, length: int) -> bool:
    return residues_in(slot, length) >= SHORTEST_SPECIFIC


@leaf
def is_sought(series: int, residues: int, charge: int) -> bool:
    return is_predicted(is_y(series), charge_of(series), residues, charge)


@leaf
def slot_mz(slot: int, prefix: float, mass: float) -> float:
    """`prefix` is the mass before the slot's bond, and `mass` the peptide's."""
    return ion_mz(prefix, mass, is_y(slot), charge_of(slot))


@kernel
def _residues_by_slot(lengths: Array, slots: int) -> Array:
    residues = np.empty(slots, np.int64)
    at = 0
    for length in lengths:
        for slot in range(SERIES * (length - 1)):
            residues[at] = residues_in(slot, length)
            at += 1
    return residues


def layout_of_slots(lengths: Array) -> tuple[Array, Array, Array, Array]:
    """For every slot of some peptides, one after another: its peptide, its bond, its series and its residues."""
    counts = SERIES * (lengths - 1)
    peptide = np.repeat(np.arange(len(lengths)), counts)
    bond, series = np.divmod(gather_ranges(np.zeros(len(lengths), np.int64), counts), SERIES)
    return peptide, bond, series, _residues_by_slot(lengths.astype(np.int64), len(peptide))


def specific_slots(lengths: Array) -> Array:
    """`is_specific` for every slot of some peptides, one after another."""
    return layout_of_slots(lengths)[3] >= SHORTEST_SPECIFIC


def slots_of_ions(length: Array, y: Array, residues: Array, charge: Array) -> Array:
    """The slot of each ion as a library names it, in a peptide of `length`; -1 for one that has none."""
    bond = np.where(y, length - 1 - residues, residues - 1)
    has_slot = (charge >= 1) & (charge <= 2) & (residues >= 1) & (residues < length)
    return np.where(has_slot, SERIES * bond + y + B2 * (charge - 1), -1)
