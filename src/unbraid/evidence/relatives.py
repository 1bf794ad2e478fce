"""One comparison among the forms that explain much the same ions of one peak, on what tells them apart.

A classifier learns to tell targets from decoys, and nothing of two relatives that both lie far from any decoy. So each
pair of them is weighed directly, in log odds:

    claim(A against B) = Σ ln(1 - s + s · fit · exp(rarity)) over A's ions that are neither B's nor their isotopes
                         + PRECURSOR_WEIGHT · p(A) - MODIFICATION_COST · its variable modifications - e(A)
    lead(A) = the least, over its relatives B, of claim(A against B) - claim(B against A)

s is the chance that an ion is seen, by its predicted height; one that is missed has a fit of 0, and counts against A. p
is how well MS1 shows a precursor, from 0 to 1. It is 0 where that is an isotope peak of the relative's. e is the sum of
ln(1 + z² / 6) over A's time and its mobility, each z deviations from the prediction, and of what the caller adds to it
for an unlikely change or for a protein that shows no other peptide.
"""

from typing import NamedTuple

import numpy as np

from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.evidence.expected_ions import TOP_SEEN
from unbraid.evidence.ions import MeasuredIons
from unbraid.evidence.kin import Kin
from unbraid.evidence.rivals import SAME_APEX, TOGETHER, Rivals
from unbraid.models.slots import charge_of
from unbraid.raw.shape import PeakShape, mobility_scale
from unbraid.runtime.kernels import Array, kernel, leaf, signed

PRECURSOR_WEIGHT = 2.0  # its two isotope peaks count as two clear ions
MODIFICATION_COST = 0.75  # an assumption must be borne out by more than one clear ion
DISTINCT_WEIGHT = 2.0  # the lead from which a peptide vouches for its own protein: about two clear ions
FRAGMENT_ISOTOPES = 2  # above a fragment's own peak; physics: the third is seldom seen
PRECURSOR_ISOTOPES = 3
HIGHEST_ISOTOPE = 1.5  # physics: the next isotope of a fragment under 2,700 Da is at most this many times as high
LEVELS_OF_RELATIVES = 3  # a relative of a relative of a relative is still put first; a budget


class IonOdds(NamedTuple):
    """The terms of the sum in a claim."""

    seen: Array  # for each measured ion
    missed: Array  # for each candidate, summed over its other ions; those that a relative misses too cancel

    @staticmethod
    def of(ions: MeasuredIons, weights: Array, slot_start: Array, heights: Array) -> "IonOdds":
        """`heights` are predicted, by candidate and slot, and 1 for a candidate's highest."""
        chance = TOP_SEEN * heights
        slot = slot_start[:-1].repeat(np.diff(ions.start)) + ions.slot
        fit = ions.values["fit"]
        seen = np.log1p(chance[slot] * (fit * np.exp(weights / fit) - 1))
        chance[slot] = 0
        missed = np.add.reduceat(np.log(1 - chance), slot_start[:-1]).astype(np.float64)
        return IonOdds(seen.astype(np.float32), missed)


class Comparison(NamedTuple):
    better: Array  # for each candidate, the relative that leads it by most, or -1
    lead: Array  # over that one, so under 0; otherwise 0
    is_distinct: Array  # whether it clearly leads all other peptides that have most of its ions


@leaf
def _is_isotope(mz: float, lighter: float, charge: int, highest: int, tolerance: float) -> bool:
    neutrons = np.rint((mz - lighter) * charge / ISOTOPE_SPACING)
    return 1 <= neutrons <= highest and abs(lighter + neutrons * ISOTOPE_SPACING / charge - mz) <= tolerance * mz


@leaf
def _weights_apart(ions: MeasuredIons, weights: Array, row: int, other: int, tolerance: float) -> tuple[float, float]:
    """The weight of a candidate's ions that another explains too, and that of the rest."""
    common = 0.0
    own = 0.0
    for ion in range(ions.start[row], ions.start[row + 1]):
        mz = ions.values[ion].mz
        is_common = False
        for others in range(ions.start[other], ions.start[other + 1]):
            lighter = ions.values[others]
            is_common |= abs(lighter.mz - mz) <= tolerance * mz
            if (
                0 < mz - lighter.mz < FRAGMENT_ISOTOPES + 1
                and ions.values[ion].height < HIGHEST_ISOTOPE * lighter.height
            ):
                charge = charge_of(signed(ions.slot[others]))
                is_common |= _is_isotope(mz, lighter.mz, charge, FRAGMENT_ISOTOPES, tolerance)
        common += weights[ion] * is_common
        own += weights[ion] * (not is_common)
    return common, own


@kernel
def shares_in_common(ions: MeasuredIons, weights: Array, rows: Array, others: Array, tolerance: float) -> Array:
    """For pairs of candidates, the share of the first one's weight that lies in ions which the other explains too."""
    shares = np.empty(len(rows))
    for at in range(len(rows)):
        common, own = _weights_apart(ions, weights, rows[at], others[at], tolerance)
        shares[at] = common / (common + own) if own > 0 else 1.0
    return shares


@leaf
def form_claim(precursor: float, modifications: int, misplacement: float) -> float:
    """The part of a claim that does not come from fragments."""
    return PRECURSOR_WEIGHT * precursor - MODIFICATION_COST * modifications - misplacement


@leaf
def _claim_of_form(rivals: Rivals, row: int, other: int, tolerance: float) -> float:
    charge = signed(rivals.charge[other])
    is_taken = _is_isotope(rivals.mz[row], rivals.mz[other], charge, PRECURSOR_ISOTOPES, tolerance)
    shown = rivals.precursor[row] * (1 - is_taken * rivals.precursor[other])
    return form_claim(np.float64(shown), signed(rivals.modifications[row]), np.float64(rivals.misplacement[row]))


@leaf
def _lead(rivals: Rivals, ions: MeasuredIons, odds: IonOdds, row: int, other: int, tolerance: float) -> float:
    lead = _weights_apart(ions, odds.seen, row, other, tolerance)[1] + odds.missed[row]
    lead -= _weights_apart(ions, odds.seen, other, row, tolerance)[1] + odds.missed[other]
    return lead + _claim_of_form(rivals, row, other, tolerance) - _claim_of_form(rivals, other, row, tolerance)


@kernel
def leads_of(rivals: Rivals, ions: MeasuredIons, odds: IonOdds, rows: Array, others: Array, tolerance: float) -> Array:
    """For pairs of candidates, claim(the first against the other) - claim(the other against the first)."""
    leads = np.empty(len(rows))
    for at in range(len(rows)):
        leads[at] = _lead(rivals, ions, odds, rows[at], others[at], tolerance)
    return leads


@leaf
def _on_one_peak(rivals: Rivals, row: int, other: int, shape: PeakShape) -> bool:
    scale = mobility_scale(np.float64(rivals.mobility[row]), shape.mobility)
    return (
        abs(rivals.time[other] - rivals.time[row]) <= SAME_APEX * rivals.seconds[row]
        and abs(rivals.mobility[other] - rivals.mobility[row]) * scale <= TOGETHER
        and rivals.window_low[row] <= rivals.mz[other] <= rivals.window_high[row]
    )


@leaf
def _compare(
    rivals: Rivals,
    kin: Kin,
    ions: MeasuredIons,
    weights: Array,
    odds: IonOdds,
    takes_part: Array,
    shape: PeakShape,
    tolerance: float,
    found: Comparison,
) -> None:
    for row in range(len(takes_part)):
        for end in range(2 if takes_part[row] else 0):
            for at in range(kin.low[end, row], kin.high[end, row]):
                other = kin.rows[end, at]
                if rivals.peptidoform[other] == rivals.peptidoform[row] or not _on_one_peak(rivals, row, other, shape):
                    continue
                common, own = _weights_apart(ions, weights, row, other, tolerance)
                if common <= own:
                    continue
                lead = _lead(rivals, ions, odds, row, other, tolerance)
                if rivals.peptide[other] != rivals.peptide[row] and common > 2 * own and lead < DISTINCT_WEIGHT:
                    found.is_distinct[row] = False
                # A shift is free to fit any precursor, so it beats nothing.
                if takes_part[other] and not rivals.shifted[other] and lead < found.lead[row]:
                    found.lead[row] = lead
                    found.better[row] = other


def compare_relatives(
    rivals: Rivals,
    kin: Kin,
    ions: MeasuredIons,
    weights: Array,
    odds: IonOdds,
    order: Array,
    shape: PeakShape,
    tolerance: float,
) -> Comparison:
    """`order` lists the candidates that take part. `tolerance` is relative to m/z."""
    count = len(rivals.time)
    takes_part = np.zeros(count, bool)
    takes_part[order] = True
    found = Comparison(np.full(count, -1), np.zeros(count), takes_part.copy())
    _compare(rivals, kin, ions, weights, odds, takes_part, shape, tolerance, found)
    return found


def better_first(order: Array, better: Array) -> Array:
    """The same candidates, with each that leads a relative moved to just before it."""
    place = np.zeros(len(better))
    place[order] = np.arange(len(order))
    led = np.flatnonzero(better >= 0)
    for _ in range(LEVELS_OF_RELATIVES):
        np.minimum.at(place, better[led], place[led] - 1 / (LEVELS_OF_RELATIVES + 1))
    return order[np.argsort(place[order], kind="stable")]
