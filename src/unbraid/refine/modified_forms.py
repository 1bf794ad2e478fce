"""How much of a modified candidate's evidence bears on its modifications."""

import numpy as np
import pyarrow as pa

from unbraid.evidence.expected_ions import UNPREDICTED
from unbraid.evidence.features import Evidence
from unbraid.evidence.ions import MeasuredIons
from unbraid.evidence.mass_support import FIRM_WEIGHT
from unbraid.evidence.measuring import Measured
from unbraid.evidence.ms1 import shows_in_ms1
from unbraid.evidence.relatives import IonOdds
from unbraid.evidence.rivals import TOGETHER
from unbraid.evidence.weighing import Weighed
from unbraid.models.sequences import Sequences
from unbraid.models.slots import SERIES, bond_of, is_y, layout_of_slots
from unbraid.peptides.forms import added_mass
from unbraid.peptides.relatives import SAME_RESIDUE
from unbraid.runtime.kernels import Array, kernel, pairs_within, signed
from unbraid.tables.columns import numbers
from unbraid.tables.groups import group_numbers

ALMOST_AS_GOOD = 0.85  # fitted on simulated runs


@kernel
def modification_support(sequences: Sequences, fixed_mass: Array, ions: MeasuredIons, weights: Array) -> Array:
    """The share of its ions' weight that carries a candidate's least supported modification or shift; 0 without one."""
    support = np.zeros(len(sequences.charge))
    for row in range(len(support)):
        masses = sequences.masses[sequences.start[row] : sequences.start[row + 1]]
        letters = sequences.letters[sequences.start[row] : sequences.start[row + 1]]
        lowest = np.inf
        for site in range(len(masses)):
            if abs(added_mass(fixed_mass, letters, masses, site)) < SAME_RESIDUE:
                continue
            carried = 0.0
            whole = 1e-9
            for ion in range(ions.start[row], ions.start[row + 1]):
                slot = signed(ions.slot[ion])
                carried = carried + weights[ion] * ((bond_of(slot) >= site) != is_y(slot))
                whole = whole + weights[ion]
            lowest = min(lowest, carried / whole)
            support[row] = lowest
    return support


def as_unmodified(count: int) -> Evidence:
    """For derived forms, in place of the evidence that would tell a ragged one's decoy by its false mass."""
    return {"modification_support": np.zeros(count), "weakest_modification": np.full(count, FIRM_WEIGHT, np.float32)}


def change_evidence(site: Array, slot_start: Array, heights: Array, measured: Measured, shared: Array) -> Evidence:
    """Of the ions that hold the `site` where a derived form differs from its parent; 0 where that is -1.

    `heights` are predicted, by candidate and slot.
    """
    count = len(site)
    row, bond, series, _ = layout_of_slots(np.diff(slot_start) // SERIES + 1)
    holds_site = ((bond >= site[row]) != (series % 2 == 1)) & (site[row] >= 0)
    ions = measured.ions
    owner = np.arange(count).repeat(np.diff(ions.start))
    slot = slot_start[owner] + ions.slot
    is_own = holds_site[slot] & ~shared
    expected = np.bincount(row, holds_site * heights**2, count)
    found = np.bincount(owner, is_own * ions.values["fit"] * heights[slot] ** 2, count)
    odds = IonOdds.of(ions, measured.weights, slot_start, heights * holds_site)
    log_odds = np.bincount(owner, is_own * odds.seen, count) + odds.missed
    return {
        "change_log_odds": np.arcsinh(log_odds),
        "change_is_missed": np.minimum(log_odds, 0),
        "change_weight": np.bincount(owner, is_own * measured.weights, count),
        "change_predicted_weight": np.bincount(owner, is_own * measured.weights * heights[slot], count),
        "change_expected": expected,
        "change_found": found / (expected + UNPREDICTED),
    }


def behind_parents(weighed: Weighed, claims: Array, passes: Array, seconds: float) -> tuple[Array, Array]:
    """The claims, where a derived form that MS1 does not show comes after any plainer one on its peak; and those forms.

    Of the many forms of a faint peptide, some always fit its ions a little better by chance.
    """
    table, measured, evidence = weighed
    pair, time, mz = (numbers(table[name]) for name in ("pair", "time", "theoretical_mz"))
    is_derived = numbers(table["derived"]) >= 0
    is_shown = shows_in_ms1(evidence, len(table))
    forms = np.flatnonzero(is_derived & ~is_shown)
    is_plain = ~is_derived & ~numbers(table["decoy"]) & (numbers(table["mass_shift"]) == 0)
    others = np.flatnonzero(passes & (is_plain | (is_derived & is_shown)))
    form, other = pairs_within(pair[forms], pair[forms], pair[others])
    form = forms[form]
    other = others[other]
    low, high = measured.windows[:, form]
    is_near = (np.abs(time[form] - time[other]) <= TOGETHER * seconds) & (mz[other] >= low) & (mz[other] <= high)
    claims = claims.copy()
    np.minimum.at(claims, form[is_near], np.nextafter(claims[other[is_near]], -np.inf))
    return claims, form[is_near]


def matched_without_shift(candidates: pa.Table, score: Array) -> Array:
    """The shifted candidates whose spectrum an unshifted peptide explains almost as well."""
    competition = group_numbers(candidates, ["contest"])
    shifted = numbers(candidates["mass_shift"]) != 0
    best = np.zeros(competition.max(initial=0) + 1)
    np.maximum.at(best, competition[~shifted], score[~shifted])
    return shifted & (best[competition] >= ALMOST_AS_GOOD * score)
