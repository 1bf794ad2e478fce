"""Peptides that have an end in common, and so a series of ions: what the weaker of two may still count as its own."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.masses import PROTON
from unbraid.evidence.ions import MeasuredIons
from unbraid.evidence.rivals import OWN_FIT, SAME_APEX, TOGETHER, Rivals
from unbraid.models.sequences import Sequences
from unbraid.models.slots import is_y, residues_in
from unbraid.peptides.relatives import common_ends
from unbraid.raw.shape import PeakShape, mobility_scale
from unbraid.runtime.kernels import Array, leaf, signed

KIN_RESIDUES = 3  # peptides are kin if they have this many residues in common at one end
HIGHEST_CHARGE = 6  # that a peptide is taken to have
ISOMER = 0.015  # Da; it takes in the error of a measured shift


class Kin(NamedTuple):
    """By end (0 or 1) and candidate: rows[end, low:high] are those near in time that have the same residues there."""

    rows: Array
    low: Array
    high: Array


def find_kin(sequences: Sequences, time: Array, reach: float) -> Kin:
    letters = np.where(sequences.letters == ord("I"), ord("L"), sequences.letters)
    digits = np.arange(KIN_RESIDUES)
    found = []
    for ends in (sequences.start[:-1, None] + digits, sequences.start[1:, None] - 1 - digits):
        key = (letters[ends] % 32) @ 32**digits * (time.max(initial=0) + 3 * reach) + time
        rows = np.argsort(key, kind="stable")
        found.append((rows, np.searchsorted(key[rows], key - reach), np.searchsorted(key[rows], key + reach)))
    return Kin(*(np.array(part) for part in zip(*found, strict=True)))


@leaf
def _mark_common_ends(ions: MeasuredIons, sequences: Sequences, weaker: int, owner: int, shared: Array) -> int:
    """Mark the weaker's ions that its kin has too, seen there or not, and count the long and clear ones among them."""
    start = sequences.start
    masses = sequences.masses
    head, tail = common_ends(masses[start[weaker] : start[weaker + 1]], masses[start[owner] : start[owner + 1]])
    count = 0
    for ion in range(ions.start[weaker], ions.start[weaker + 1]):
        slot = signed(ions.slot[ion])
        size = residues_in(slot, sequences.start[weaker + 1] - sequences.start[weaker])
        if size <= (tail if is_y(slot) else head):
            shared[ion] = True
            count = count + (size >= KIN_RESIDUES and ions.values[ion].fit > OWN_FIT / 3)
    return count


@leaf
def _passes_at_any_charge(mass: float, low: float, high: float) -> bool:
    charge = math.ceil(mass / (high - PROTON))  # the lowest that brings it under the window's top
    return charge <= HIGHEST_CHARGE and mass / charge + PROTON >= low


@leaf
def yield_to_kin(
    rivals: Rivals,
    kin: Kin,
    sequences: Sequences,
    ions: MeasuredIons,
    row: int,
    shape: PeakShape,
    stays: Array,
    shared: Array,
) -> tuple[bool, int]:
    """Whether a stronger candidate on the same peak is this one over again, and the most ions that any kin takes.

    Kin with one apex compete across lanes too, unless no charge of the stronger can reach this one's scans.
    """
    scale = mobility_scale(np.float64(rivals.mobility[row]), shape.mobility)
    borrowed = 0
    for end in range(2):
        for at in range(kin.low[end, row], kin.high[end, row]):
            other = kin.rows[end, at]
            if not stays[other] or rivals.competition[other] == rivals.competition[row]:
                continue
            time_offset = abs(rivals.time[other] - rivals.time[row]) / rivals.seconds[row]
            if rivals.peptidoform[other] == rivals.peptidoform[row]:
                if rivals.charge[other] == rivals.charge[row]:
                    return True, 0
                continue
            inside = rivals.window_low[row] <= rivals.mz[other] <= rivals.window_high[row]
            mass = (rivals.mz[row] - PROTON) * rivals.charge[row]
            other_mass = (rivals.mz[other] - PROTON) * rivals.charge[other]
            if rivals.peptide[other] == rivals.peptide[row]:
                near = inside and abs(rivals.mobility[other] - rivals.mobility[row]) * scale <= 2 * TOGETHER
                if abs(mass - other_mass) < ISOMER:  # a site isomer, which has a peak of its own if it lies apart
                    if near and time_offset < SAME_APEX:
                        return True, 0
                    continue
                if near and rivals.shifted[row] and time_offset < SAME_APEX / 4:
                    return True, 0
            passes = _passes_at_any_charge(other_mass, rivals.window_low[row], rivals.window_high[row])
            if rivals.is_isolation_sharp and not passes:
                continue
            if time_offset <= (SAME_APEX / 2 if rivals.shifted[row] else TOGETHER if inside else SAME_APEX):
                borrowed = max(borrowed, _mark_common_ends(ions, sequences, row, other, shared))
    return False, borrowed
