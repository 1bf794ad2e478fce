"""A peak is evidence for one peptide only. The weaker of two candidates must stand on what the stronger leaves.

Decoys cannot show this kind of error. A paralogue, a missed cleavage or an oxidised form shares half its ions with a
peptide that is really there, and its reversed decoy shares none.
"""

from typing import NamedTuple

import numpy as np

from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.evidence.ions import MeasuredIons
from unbraid.evidence.kin import Kin, find_kin, yield_to_kin
from unbraid.evidence.relatives import HIGHEST_ISOTOPE, Comparison, IonOdds, better_first, compare_relatives
from unbraid.evidence.rivals import FLANKS, OWN_FIT, TOGETHER, Rivals
from unbraid.models.sequences import Sequences
from unbraid.models.slots import charge_of
from unbraid.raw.points import HIGHEST_MZ
from unbraid.raw.shape import PeakShape, mobility_scale
from unbraid.runtime.kernels import Array, first_at_or_after, leaf, signed, starts_of, unsigned

OWNED_FIT = 0.1  # from which an owner claims an ion; fitted on simulated runs
LOWEST_OWN_MZ = 300  # lighter ions are common to many peptides
CLAIMED_ISOTOPES = 3  # above its monoisotopic peak, a precursor claims this many
FLAGS_PER_MZ = 16  # resolution of the table that spares most comparisons; a budget
FLANK_HEIGHT = 0.3  # on a stronger peak's flank, an ion is its own only above this share of that peak
NARROWEST_BAND = 1.0  # Th
OWN_IONS = 4  # the clear ions of its own that a candidate needs, once it shares a few with its kin


class Ownership(NamedTuple):
    shared: Array  # for each ion, whether a stronger candidate owns it
    stays: Array  # for each candidate
    precursor_is_taken: Array
    relatives: Comparison


class Owners(NamedTuple):
    """The candidates that may own ions, by band of m/z and then by time. Band b is start[b]:start[b + 1]."""

    bands_per_mz: float
    start: Array
    rows: Array
    time: Array
    mz: Array

    @staticmethod
    def of(rivals: Rivals) -> "Owners":
        width = np.median(rivals.window_high - rivals.window_low) if len(rivals.time) else 0.0
        per_mz = 1 / max(float(width), NARROWEST_BAND)
        rows = np.flatnonzero(rivals.may_own)
        band = (rivals.mz[rows] * per_mz).astype(np.int64)
        rows = rows[np.argsort(band, kind="stable")]
        return Owners(per_mz, starts_of(np.bincount(band)), rows, rivals.time[rows], rivals.mz[rows])


class Claims(NamedTuple):
    """The peaks that owners claim. Those of candidate i are first[i]:end[i]."""

    first: Array
    end: Array
    flag: Array  # its place among the flags
    mz: Array
    height: Array  # of the ion, also for its isotope
    is_isotope: Array


@leaf
def _flag_ions(ions: MeasuredIons, row: int, tolerance: float, flags: Array, on: bool) -> None:
    for ion in range(ions.start[row], ions.start[row + 1]):
        place = min(ions.values[ion].mz, HIGHEST_MZ) * FLAGS_PER_MZ
        for at in range(int(place * (1 - tolerance)), int(place * (1 + tolerance)) + 1):
            flags[at] = on


@leaf
def _list_claims(ions: MeasuredIons, owner: int, shared: Array, claims: Claims, count: int) -> int:
    """Add an owner's ions and their next isotopes to the `count` claims so far, and return how many there are then."""
    claims.first[owner] = count
    for owned in range(ions.start[owner], ions.start[owner + 1]):
        for isotope in range(2 if ions.values[owned].fit >= OWNED_FIT and not shared[owned] else 0):
            mz = ions.values[owned].mz + isotope * ISOTOPE_SPACING / charge_of(signed(ions.slot[owned]))
            claims.flag[count] = int(min(mz, HIGHEST_MZ) * FLAGS_PER_MZ)
            claims.mz[count] = mz
            claims.height[count] = ions.values[owned].height
            claims.is_isotope[count] = isotope
            count = count + 1
    claims.end[owner] = count
    return count


@leaf
def _mark_shared(
    ions: MeasuredIons,
    weaker: int,
    claims: Claims,
    owner: int,
    tolerance: float,
    ceiling: float,
    flags: Array,
    shared: Array,
) -> None:
    """Mark the weaker's flagged ions that the owner claims, up to `ceiling` times as high."""
    for claim in range(claims.first[owner], claims.end[owner]):
        if flags[claims.flag[claim]]:
            mz = claims.mz[claim]
            highest = claims.height[claim] * (min(ceiling, HIGHEST_ISOTOPE) if claims.is_isotope[claim] else ceiling)
            for ion in range(unsigned(ions.start[weaker]), unsigned(ions.start[weaker + 1])):
                if abs(ions.values[ion].mz - mz) <= tolerance * mz:
                    shared[ion] |= ions.values[ion].height < highest


@leaf
def _yield_to_owners(
    rivals: Rivals,
    owners: Owners,
    ions: MeasuredIons,
    row: int,
    shape: PeakShape,
    tolerance: float,
    so_far: tuple[Array, Array, Array, Claims],
    shared: Array,
) -> bool:
    """Mark the flagged ions that stronger candidates in the same scans own. Returns whether one has the precursor."""
    stays, tallest, flags, claims = so_far
    time = rivals.time[row]
    mz = rivals.mz[row]
    taken = False
    low = rivals.window_low[row]
    high = rivals.window_high[row]
    reach = FLANKS * rivals.seconds[row]
    scale = mobility_scale(np.float64(rivals.mobility[row]), shape.mobility)
    bands = len(owners.start) - 1
    for band in range(int(max(low, 0.0) * owners.bands_per_mz), int(min(high * owners.bands_per_mz + 1, bands))):
        end = owners.start[band + 1]
        for at in range(first_at_or_after(owners.time, owners.start[band], end, time - reach), end):
            if owners.time[at] >= time + reach:
                break
            owner = owners.rows[at]
            if not ((low <= owners.mz[at]) & (owners.mz[at] <= high) & stays[owner]):
                continue
            if rivals.competition[owner] == rivals.competition[row]:
                continue
            if rivals.peptidoform[owner] == rivals.peptidoform[row]:
                continue
            mobility_offset = abs(rivals.mobility[owner] - rivals.mobility[row]) * scale
            charge = rivals.charge[owner]
            if abs(owners.time[at] - time) <= TOGETHER * rivals.seconds[row] and mobility_offset <= TOGETHER:
                isotopes = (mz - owners.mz[at]) * charge / ISOTOPE_SPACING
                off = abs(isotopes - np.rint(isotopes)) * ISOTOPE_SPACING / (charge * mz)
                taken |= -0.5 < isotopes < CLAIMED_ISOTOPES + 0.5 and off <= tolerance
                _mark_shared(ions, row, claims, owner, tolerance, np.inf, flags, shared)
            elif mobility_offset <= 2 * FLANKS and FLANK_HEIGHT * tallest[owner] > tallest[row]:
                _mark_shared(ions, row, claims, owner, tolerance, FLANK_HEIGHT, flags, shared)
    return taken


@leaf
def _share_in_order(
    rivals: Rivals,
    kin: Kin,
    owners: Owners,
    sequences: Sequences,
    ions: MeasuredIons,
    weights: Array,
    order: Array,
    shape: PeakShape,
    tolerance: float,
    most_shared: float,
    buffers: tuple[Array, Array, Claims],
    found: tuple[Array, Array, Array],
) -> None:
    """Visit the candidates from the strongest down.

    Marks in `found` which ions a stronger one owns, which candidates stay, and whose precursor a stronger one has. A
    candidate goes if a stronger one on the same elution peak has its sequence and mass, or its sequence where it rests
    on a shift; or if owned ions carry more than `most_shared` of its ions' `weights`. Candidates of one competition are
    alternatives and take nothing from each other. On one peak, from the strongest down:

        ADEFGHK    y3 y4 y5 y6 b2 b3     stays, and owns all six
        SWLFGHK    y3 y4 b2              y3 and y4 are its kin's, and b2 is too little: goes
        VLNPQTR    y3 y4 y5 b3           b3 happens to weigh as much as an owned ion: stays, on the other three
    """
    flags, tallest, claims = buffers
    shared, stays, taken = found
    claimed = signed(0)
    so_far = stays, tallest, flags, claims
    for row in order:
        repeats, borrowed = yield_to_kin(rivals, kin, sequences, ions, row, shape, stays, shared)
        if repeats:
            continue
        for ion in range(ions.start[row], ions.start[row + 1]):
            tallest[row] = max(tallest[row], ions.values[ion].height * ions.values[ion].fit)
        _flag_ions(ions, row, tolerance, flags, True)
        taken[row] = _yield_to_owners(rivals, owners, ions, row, shape, tolerance, so_far, shared)
        _flag_ions(ions, row, tolerance, flags, False)
        whole = 0.0
        owned = 0.0
        own = 0
        for ion in range(ions.start[row], ions.start[row + 1]):
            whole = whole + weights[ion]
            owned = owned + weights[ion] * shared[ion]
            own += not shared[ion] and ions.values[ion].fit > OWN_FIT and ions.values[ion].mz > LOWEST_OWN_MZ
        stays[row] = whole > 0 and owned <= most_shared * whole and (borrowed < 2 or own >= OWN_IONS)
        if stays[row] and rivals.may_own[row]:
            claimed = _list_claims(ions, row, shared, claims, claimed)


def share_out(
    rivals: Rivals,
    sequences: Sequences,
    ions: MeasuredIons,
    weights: Array,
    odds: IonOdds,
    order: Array,
    shape: PeakShape,
    tolerance: float,
    most_shared: float,
) -> Ownership:
    """`weights` has a value for each ion, and `order` lists the candidates that take part, strongest first.

    `tolerance` is relative to m/z.
    """
    count = len(rivals.time)
    kin = find_kin(sequences, rivals.time, FLANKS * max(rivals.seconds.max(initial=0), shape.seconds))
    relatives = compare_relatives(rivals, kin, ions, weights, odds, order, shape, tolerance)
    order = better_first(order, np.where(rivals.is_certain, -1, relatives.better))
    most = 2 * int(np.diff(ions.start)[order[rivals.may_own[order]]].sum())
    columns = (np.empty(most, kind) for kind in (np.uint32, np.float32, np.float32, bool))
    claims = Claims._make([*np.empty((2, count), np.uint32), *columns])
    buffers = np.zeros(int(2 * HIGHEST_MZ * FLAGS_PER_MZ), bool), np.zeros(count), claims
    shared = np.zeros(len(weights), bool)
    stays, taken = np.zeros((2, count), bool)
    found = shared, stays, taken
    owners = Owners.of(rivals)
    _share_in_order(rivals, kin, owners, sequences, ions, weights, order, shape, tolerance, most_shared, buffers, found)
    return Ownership(shared, stays, taken, relatives)
