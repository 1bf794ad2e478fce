"""The ion ladder: the m/z of b and y ions, the charges at which they are sought, and what they can lose.

An ion is given by `prefix`, the mass of the residues before its bond, and `mass`, the peptide's with its water:

    b = (prefix - loss) / charge + PROTON            y = (mass - prefix - loss) / charge + PROTON

Masses are in Da, modifications included. The leaves are for kernels, and the functions after them for arrays.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.masses import AMMONIA, CARBON_MONOXIDE, PROTON, RESIDUE_MASSES, WATER
from unbraid.runtime.kernels import Array, gather_ranges, leaf

MASS_OF_CODE = np.array([RESIDUE_MASSES.get(chr(code), np.nan) for code in range(256)])  # by a letter's byte
STEPS_PER_DALTON = 2.0**22  # of whole-number masses; a budget that keeps a peptide's summed rounding under 1e-4 Da
SHORTEST_DOUBLY_CHARGED = 4  # residues; empirical
# Unimod's masses, by the names that DIA-NN and Spectronaut give them.
NEUTRAL_LOSSES = {
    "H2O": WATER,
    "NH3": AMMONIA,
    "H3PO4": 97.976896,
    "CO": CARBON_MONOXIDE,
    "CH4SO": 63.998285,
    "HPO3": 79.966331,
}


@leaf
def b_mz(prefix: float, charge: int) -> float:
    return prefix * (1 / charge) + PROTON  # a loop over bonds then divides only once


@leaf
def y_mz(prefix: float, mass: float, charge: int) -> float:
    return b_mz(mass - prefix, charge)


@leaf
def ion_mz(prefix: float, mass: float, is_y: bool, charge: int) -> float:
    return b_mz(mass - prefix if is_y else prefix, charge)


@leaf
def after_loss(mz: float, loss: float, charge: int) -> float:
    """The m/z of an ion once it has lost a neutral mass. An a ion is a b ion less carbon monoxide."""
    return mz - loss * (1 / charge)


@leaf
def ions_in_steps(prefix: int, mass: int, halving: int) -> tuple[int, int]:
    """The b and the y ion in whole numbers of STEPS_PER_DALTON. `halving` is 0 for charge 1, and 1 for charge 2."""
    proton = int(PROTON * STEPS_PER_DALTON)
    return (prefix >> halving) + proton, (mass - prefix >> halving) + proton


@leaf
def prefix_of(mz: float, mass: float, is_y: bool, charge: int) -> float:
    """The inverse of `ion_mz`."""
    own = (mz - PROTON) * charge
    return mass - own if is_y else own


@leaf
def complement_mz(mz: float, mass: float) -> float:
    """Of the other ion of the same bond, where both have one charge."""
    return mass + 2 * PROTON - mz


@leaf
def largest_loss(losses: Array, bond: int, is_y: bool) -> float:
    """The neutral loss to seek of an ion: the largest among its residues' `losses`, or 0. Bonds count from 0."""
    loss = 0.0
    for site in range(bond + 1, len(losses)) if is_y else range(bond + 1):
        loss = max(loss, losses[site])
    return loss


@leaf
def highest_possible_charge(precursor_charge: int) -> int:
    """For describing a spectrum whose peptide is given, where an ion too many costs nothing."""
    return 2 if precursor_charge > 1 else 1


@leaf
def highest_counted_charge(precursor_charge: int) -> int:
    """For scores that count all matches alike, where a series that seldom forms adds more chance than evidence."""
    return 2 if precursor_charge > 2 else 1


@leaf
def is_predicted(is_y: bool, charge: int, residues: int, precursor_charge: int) -> bool:
    """For evidence that is weighed by predicted heights, and so can afford rarer ions. The shipped weights assume it.

    A doubly charged ion needs length, and a b ion also a precursor with a charge to spare for the C-terminus.
    """
    highest = highest_possible_charge(precursor_charge) if is_y else highest_counted_charge(precursor_charge)
    return charge == 1 or (residues >= SHORTEST_DOUBLY_CHARGED and charge <= highest)


def are_possible(charge: Array, precursor_charge: Array) -> Array:
    return charge <= precursor_charge


def ion_masses(prefix: Array, mass: Array, is_y: Array | bool, loss: Array | float = 0.0) -> Array:
    """Without the protons."""
    return np.where(is_y, mass - prefix, prefix) - loss


def ion_mzs(prefix: Array, mass: Array, is_y: Array | bool, charge: Array | int, loss: Array | float = 0.0) -> Array:
    return ion_masses(prefix, mass, is_y, loss) / charge + PROTON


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
    mass = sums[peptide, -1] + WATER
    number = {"b": before, "y": length[peptide] - before}
    return FragmentTable(
        np.repeat(peptide, len(series)),
        np.tile(np.arange(len(series)), len(peptide)),
        np.column_stack([number[kind] for kind, _ in series]).ravel(),
        np.column_stack([ion_mzs(prefix, mass, kind == "y", charge) for kind, charge in series]).ravel(),
    )
