"""A slot names one of a peptide's ions: four times its bond, plus its series.

For PEPK, with three bonds:

    slot    0   1   2    3      4   5   6    7      8   9   10   11
    ion     b1  y3  b1++ y3++   b2  y2  b2++ y2++   b3  y1  b3++ y1++
"""

import numpy as np

from unbraid.runtime.kernels import Array, gather_ranges, leaf

SERIES = 4
B, Y, B2, Y2 = range(SERIES)
SHORTEST_SPECIFIC = 3  # residues; shorter ions are common to many peptides
SHORTEST_DOUBLY_CHARGED = 4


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
    """Whether an ion is looked for. Doubly charged ones need length, and b ions a precursor with charge to spare."""
    return series < B2 or (residues >= SHORTEST_DOUBLY_CHARGED and charge > (2 if series == B2 else 1))


def layout_of_slots(lengths: Array) -> tuple[Array, Array, Array, Array]:
    """For every slot of some peptides, one after another: its peptide, its bond, its series and its residues."""
    counts = SERIES * (lengths - 1)
    peptide = np.repeat(np.arange(len(lengths)), counts)
    bond, series = np.divmod(gather_ranges(np.zeros(len(lengths), np.int64), counts), SERIES)
    return peptide, bond, series, np.where(series & 1, lengths[peptide] - 1 - bond, bond + 1)
