"""A peak is evidence for one peptide only. The weaker of two candidates must stand on what the stronger leaves.

Decoys cannot show this kind of error. A paralogue, a missed cleavage or an oxidised form shares half its ions with a
peptide that is really there, and its reversed decoy shares none.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON
from unbraid.evidence.ions import MeasuredIons
from unbraid.models.sequences import Sequences
from unbraid.models.slots import charge_of, is_y, residues_in
from unbraid.raw.points import HIGHEST_MZ
from unbraid.raw.shape import PeakShape, mobility_scale
from unbraid.runtime.kernels import Array, kernel, leaf, signed
from unbraid.runtime.resources import map_in_order

# In deviations of time or mobility: one signal; the same apex; and as far as a strong peak's flanks reach.
TOGETHER, SAME_APEX, FLANKS = 2.0, 1.2, 4.5
# Fitted on simulated runs: the fit from which an owner claims an ion, and that of an ion which a candidate stands on.
OWNED_FIT, OWN_FIT = 0.1, 0.4
LOWEST_OWN_MZ = 300  # lighter ions are common to many peptides
KIN_RESIDUES = 3  # peptides are kin if they have this many residues in common at one end
HIGHEST_ISOTOPE = 1.5  # physics: the next isotope of a fragment under 2,700 Da is at most this many times as high
CLAIMED_ISOTOPES = 3  # above its monoisotopic peak, a precursor claims this many
HIGHEST_CHARGE = 6  # that a peptide is taken to have
SAME_RESIDUE, ISOMER = 1e-3, 0.015  # Da; the second takes in the error of a measured shift
FLAGS_PER_MZ = 16  # resolution of the table that spares most comparisons; a budget
FLANK_HEIGHT = 0.3  # on a stronger peak's flank, an ion is its own only above this share of that peak
PIECE = 16  # the least time that one thread takes, in reaches of the flanks
OWN_IONS = 4  # the clear ions of its own that a candidate needs, once it shares a few with its kin
DISTINCT_WEIGHT = 2.0  # by which a peptide's own ions must outweigh a relative's: about two clear ions


class Rivals(NamedTuple):
    """Candidates in order of time."""

    time: Array
    mobility: Array
    mz: Array
    charge: Array
    competition: Array
    window_low: Array  # the range of precursors whose fragments can be in the same scans
    window_high: Array
    peptidoform: Array  # equal for equal modified sequences
    peptide: Array  # equal for equal sequences
    shifted: Array
    doubtful: Array  # has a modification that its ions do not firmly support
    may_own: Array
    seconds: Array = np.empty(0)  # the deviation of a peak at that time; empty for the run's one
    is_isolation_sharp: bool = False  # whether a precursor's fragments are only in the windows that hold its m/z


class Ownership(NamedTuple):
    shared: Array  # for each ion, whether a stronger candidate owns it
    stays: Array  # for each candidate
    precursor_is_taken: Array
    is_distinct: Array  # whether its own ions tell it from all kin on its peak


class Kin(NamedTuple):
    """By end (0 or 1) and candidate: rows[end, low:high] are those near in time that have the same residues there."""

    rows: Array
    low: Array
    high: Array


def find_kin(sequences: Sequences, time: Array, reach: float) -> Kin:
    letters, digits = np.where(sequences.letters == ord("I"), ord("L"), sequences.letters), np.arange(KIN_RESIDUES)
    found = []
    for ends in (sequences.start[:-1, None] + digits, sequences.start[1:, None] - 1 - digits):
        key = (letters[ends] % 32) @ 32**digits * (time.max(initial=0) + 3 * reach) + time
        rows = np.argsort(key, kind="stable")
        found.append((rows, np.searchsorted(key[rows], key - reach), np.searchsorted(key[rows], key + reach)))
    return Kin(*(np.array(part) for part in zip(*found, strict=True)))


@leaf
def _flag_ions(ions: MeasuredIons, row: int, tolerance: float, flags: Array, on: bool) -> None:
    for ion in range(ions.start[row], ions.start[row + 1]):
        place = min(ions.values[ion].mz, HIGHEST_MZ) * FLAGS_PER_MZ
        for at in range(int(place * (1 - tolerance)), int(place * (1 + tolerance)) + 1):
            flags[at] = on


@leaf
def _mark_shared(
    ions: MeasuredIons, weaker: int, owner: int, tolerance: float, ceiling: float, flags: Array, shared: Array
) -> None:
    """Mark the weaker's flagged ions that are the owner's or their next isotopes, up to `ceiling` times as high."""
    for owned in range(ions.start[owner], ions.start[owner + 1]):
        for isotope in range(2 if ions.values[owned].fit >= OWNED_FIT and not shared[owned] else 0):
            mz = ions.values[owned].mz + isotope * ISOTOPE_SPACING / charge_of(signed(ions.slot[owned]))
            if not flags[int(min(mz, HIGHEST_MZ) * FLAGS_PER_MZ)]:
                continue
            highest = ions.values[owned].height * (min(ceiling, HIGHEST_ISOTOPE) if isotope else ceiling)
            for ion in range(ions.start[weaker], ions.start[weaker + 1]):
                shared[ion] |= abs(ions.values[ion].mz - mz) <= tolerance * mz and ions.values[ion].height < highest


@leaf
def _common_ends(sequences: Sequences, row: int, other: int) -> tuple[int, int]:
    """How many residues two peptides have in common at their start, and at their end."""
    masses, start = sequences.masses, sequences.start
    first, last, other_first, other_last = start[row], start[row + 1] - 1, start[other], start[other + 1] - 1
    shorter, head, tail = 1 + min(last - first, other_last - other_first), 0, 0
    while head < shorter and abs(masses[first + head] - masses[other_first + head]) < SAME_RESIDUE:
        head += 1
    while tail < shorter and abs(masses[last - tail] - masses[other_last - tail]) < SAME_RESIDUE:
        tail += 1
    return head, tail


@leaf
def _mark_common_ends(ions: MeasuredIons, sequences: Sequences, weaker: int, owner: int, shared: Array) -> int:
    """Mark the weaker's ions that its kin has too, seen there or not, and count the long and clear ones among them."""
    (head, tail), count = _common_ends(sequences, weaker, owner), 0
    for ion in range(ions.start[weaker], ions.start[weaker + 1]):
        slot = signed(ions.slot[ion])
        size = residues_in(slot, sequences.start[weaker + 1] - sequences.start[weaker])
        if size <= (tail if is_y(slot) else head):
            shared[ion], count = True, count + (size >= KIN_RESIDUES and ions.values[ion].fit > OWN_FIT / 3)
    return count


@leaf
def _weights_apart(ions: MeasuredIons, weights: Array, row: int, other: int, tolerance: float) -> tuple[float, float]:
    """The weight of a candidate's ions that another has too, and that of the rest."""
    common, own = 0.0, 0.0
    for ion in range(ions.start[row], ions.start[row + 1]):
        mz, is_common = ions.values[ion].mz, False
        for others in range(ions.start[other], ions.start[other + 1]):
            is_common |= abs(ions.values[others].mz - mz) <= tolerance * mz
        common, own = common + weights[ion] * is_common, own + weights[ion] * (not is_common)
    return common, own


@leaf
def _is_distinct(rivals: Rivals, kin: Kin, ions: MeasuredIons, weights: Array, row: int, tolerance: float) -> bool:
    """Whether no relative on the same peak has most of a candidate's ions, and nearly as many others of its own."""
    for end in range(2):
        for at in range(kin.low[end, row], kin.high[end, row]):
            other = kin.rows[end, at]
            same_peak = abs(rivals.time[other] - rivals.time[row]) <= SAME_APEX * rivals.seconds[row]
            same_scans = rivals.window_low[row] <= rivals.mz[other] <= rivals.window_high[row]
            if same_peak and same_scans and rivals.peptide[other] != rivals.peptide[row]:
                common, own = _weights_apart(ions, weights, row, other, tolerance)
                if common > 2 * own and own < _weights_apart(ions, weights, other, row, tolerance)[1] + DISTINCT_WEIGHT:
                    return False
    return True


@kernel
def _distinct(rivals: Rivals, kin: Kin, ions: MeasuredIons, weights: Array, stays: Array, tolerance: float) -> Array:
    distinct = np.zeros(len(stays), np.bool_)
    for row in range(len(stays)):
        distinct[row] = stays[row] and _is_distinct(rivals, kin, ions, weights, row, tolerance)
    return distinct


@leaf
def _passes_at_any_charge(mass: float, low: float, high: float) -> bool:
    charge = math.ceil(mass / (high - PROTON))  # the lowest that brings it under the window's top
    return charge <= HIGHEST_CHARGE and mass / charge + PROTON >= low


@leaf
def _yield_to_kin(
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
    scale, borrowed = mobility_scale(np.float64(rivals.mobility[row]), shape.mobility), 0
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
            mass, other_mass = (
                (rivals.mz[row] - PROTON) * rivals.charge[row],
                (rivals.mz[other] - PROTON) * rivals.charge[other],
            )
            if rivals.peptide[other] == rivals.peptide[row]:
                near = inside and abs(rivals.mobility[other] - rivals.mobility[row]) * scale <= 2 * TOGETHER
                if abs(mass - other_mass) < ISOMER:  # a site isomer, which has a peak of its own if it lies apart
                    if near and time_offset < SAME_APEX:
                        return True, 0
                    continue
                if near and (rivals.doubtful[row] or (rivals.shifted[row] and time_offset < SAME_APEX / 4)):
                    return True, 0
            passes = _passes_at_any_charge(other_mass, rivals.window_low[row], rivals.window_high[row])
            if rivals.is_isolation_sharp and not passes:
                continue
            if time_offset <= (SAME_APEX / 2 if rivals.shifted[row] else TOGETHER if inside else SAME_APEX):
                borrowed = max(borrowed, _mark_common_ends(ions, sequences, row, other, shared))
    return False, borrowed


@kernel
def _share_in_order(
    rivals: Rivals,
    kin: Kin,
    sequences: Sequences,
    ions: MeasuredIons,
    weights: Array,
    order: Array,
    shape: PeakShape,
    tolerance: float,
    most_shared: float,
) -> tuple[Array, Array, Array]:
    """Visit the candidates from the strongest down.

    Returns which ions a stronger one owns, which candidates stay, and whose precursor peak a stronger one has. A
    candidate goes if a stronger one on the same elution peak has its sequence and mass, or its sequence where it rests
    on a shift; or if owned ions carry more than `most_shared` of its ions' `weights`. Candidates of one competition are
    alternatives and take nothing from each other. On one peak, from the strongest down:

        ADEFGHK    y3 y4 y5 y6 b2 b3     stays, and owns all six
        SWLFGHK    y3 y4 b2              y3 and y4 are its kin's, and b2 is too little: goes
        VLNPQTR    y3 y4 y5 b3           b3 happens to weigh as much as an owned ion: stays, on the other three
    """
    time, mobility, mz, charge = rivals.time, rivals.mobility, rivals.mz, rivals.charge
    competition, peptidoform = rivals.competition, rivals.peptidoform
    flags, tallest = np.zeros(int(2 * HIGHEST_MZ * FLAGS_PER_MZ), np.bool_), np.zeros(len(time))
    shared, stays, taken = (
        np.zeros(len(weights), np.bool_),
        np.zeros(len(time), np.bool_),
        np.zeros(len(time), np.bool_),
    )
    owners = np.flatnonzero(rivals.may_own)
    owner_time, owner_mz = time[owners], mz[owners]
    for row in order:
        repeats, borrowed = _yield_to_kin(rivals, kin, sequences, ions, row, shape, stays, shared)
        if repeats:
            continue
        for ion in range(ions.start[row], ions.start[row + 1]):
            tallest[row] = max(tallest[row], ions.values[ion].height * ions.values[ion].fit)
        scale = mobility_scale(np.float64(mobility[row]), shape.mobility)
        low, high, reach = rivals.window_low[row], rivals.window_high[row], FLANKS * rivals.seconds[row]
        _flag_ions(ions, row, tolerance, flags, True)
        for at in range(np.searchsorted(owner_time, time[row] - reach), np.searchsorted(owner_time, time[row] + reach)):
            if not (low <= owner_mz[at]) & (owner_mz[at] <= high):
                continue
            owner = owners[at]
            if not stays[owner] or competition[owner] == competition[row] or peptidoform[owner] == peptidoform[row]:
                continue
            mobility_offset = abs(mobility[owner] - mobility[row]) * scale
            if abs(owner_time[at] - time[row]) <= TOGETHER * rivals.seconds[row] and mobility_offset <= TOGETHER:
                isotopes = (mz[row] - mz[owner]) * charge[owner] / ISOTOPE_SPACING
                off = abs(isotopes - np.rint(isotopes)) * ISOTOPE_SPACING / (charge[owner] * mz[row])
                taken[row] |= -0.5 < isotopes < CLAIMED_ISOTOPES + 0.5 and off <= tolerance
                _mark_shared(ions, row, owner, tolerance, np.inf, flags, shared)
            elif mobility_offset <= 2 * FLANKS and FLANK_HEIGHT * tallest[owner] > tallest[row]:
                _mark_shared(ions, row, owner, tolerance, FLANK_HEIGHT, flags, shared)
        _flag_ions(ions, row, tolerance, flags, False)
        whole, owned, own = 0.0, 0.0, 0
        for ion in range(ions.start[row], ions.start[row + 1]):
            whole, owned = whole + weights[ion], owned + weights[ion] * shared[ion]
            own += not shared[ion] and ions.values[ion].fit > OWN_FIT and ions.values[ion].mz > LOWEST_OWN_MZ
        stays[row] = whole > 0 and owned <= most_shared * whole and (borrowed < 2 or own >= OWN_IONS)
    return shared, stays, taken


def share_out(
    rivals: Rivals,
    sequences: Sequences,
    ions: MeasuredIons,
    weights: Array,
    order: Array,
    shape: PeakShape,
    tolerance: float,
    most_shared: float,
    threads: int | None,
) -> Ownership:
    """`_share_in_order` for one piece of time at once. The rivals around a piece take part, and so do theirs.

    `weights` has a value for each ion, and `order` lists the candidates that take part, strongest first. `tolerance`
    is relative to m/z.
    """
    if len(rivals.seconds) == 0:
        rivals = rivals._replace(seconds=np.full(len(rivals.time), shape.seconds))
    time, reach = rivals.time, FLANKS * max(rivals.seconds.max(initial=0), shape.seconds)
    kin, count = find_kin(sequences, time, reach), max(int(np.ptp(time) / (PIECE * reach)), 1) if len(time) else 0
    pieces = list(pairwise(np.linspace(0, len(time), min(count, len(time)) + 1).astype(int)))

    def piece(rows: tuple[int, int]) -> tuple[Array, Array, Array]:
        near = (time[order] >= time[rows[0]] - 2 * reach) & (time[order] <= time[rows[1] - 1] + 2 * reach)
        return _share_in_order(rivals, kin, sequences, ions, weights, order[near], shape, tolerance, most_shared)

    shared, stays, taken = np.zeros(len(weights), bool), np.zeros(len(time), bool), np.zeros(len(time), bool)
    for (first, end), found in zip(pieces, map_in_order(piece, pieces, threads), strict=True):
        own = slice(ions.start[first], ions.start[end])
        shared[own], stays[first:end], taken[first:end] = found[0][own], found[1][first:end], found[2][first:end]
    return Ownership(shared, stays, taken, _distinct(rivals, kin, ions, weights, stays, tolerance))
