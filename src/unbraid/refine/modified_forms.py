"""How much of a modified candidate's evidence bears on its modifications."""

import numpy as np
import pyarrow as pa

from unbraid.evidence.ions import MeasuredIons
from unbraid.models.sequences import Sequences
from unbraid.models.slots import bond_of, is_y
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


def matched_without_shift(candidates: pa.Table, score: Array) -> Array:
    """The shifted candidates whose spectrum an unshifted peptide explains almost as well."""
    competition = group_numbers(candidates, ["contest"])
    shifted = numbers(candidates["mass_shift"]) != 0
    best = np.zeros(competition.max(initial=0) + 1)
    np.maximum.at(best, competition[~shifted], score[~shifted])
    return shifted & (best[competition] >= ALMOST_AS_GOOD * score)
