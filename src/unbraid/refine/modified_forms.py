"""How much of a modified candidate's evidence bears on its modifications."""

import numpy as np
import pyarrow as pa

from unbraid.evidence.expected_ions import UNPREDICTED
from unbraid.evidence.features import Evidence
from unbraid.evidence.ions import MeasuredIons
from unbraid.evidence.measuring import Measured
from unbraid.models.sequences import Sequences
from unbraid.models.slots import SERIES, bond_of, is_y, layout_of_slots
from unbraid.peptides.forms import added_mass
from unbraid.peptides.relatives import SAME_RESIDUE
from unbraid.runtime.kernels import Array, kernel, signed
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
    return {
        "change_weight": np.bincount(owner, is_own * measured.weights, count),
        "change_predicted_weight": np.bincount(owner, is_own * measured.weights * heights[slot], count),
        "change_expected": expected,
        "change_found": found / (expected + UNPREDICTED),
    }


def matched_without_shift(candidates: pa.Table, score: Array) -> Array:
    """The shifted candidates whose spectrum an unshifted peptide explains almost as well."""
    competition = group_numbers(candidates, ["contest"])
    shifted = numbers(candidates["mass_shift"]) != 0
    best = np.zeros(competition.max(initial=0) + 1)
    np.maximum.at(best, competition[~shifted], score[~shifted])
    return shifted & (best[competition] >= ALMOST_AS_GOOD * score)
