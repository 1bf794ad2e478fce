"""Whether a candidate's fragments vouch for its whole mass.

A y ion vouches for the residues that it holds, and so does a b ion. A wrong modification, or a relative's other
residues, can hide in whatever neither covers:

    A C D E F G K     y3, y4 and y5 say nothing of A and C
      y5 ------->     b2 or any longer b ion would close the gap
"""

import numpy as np

from unbraid.evidence.features import Evidence, by_name, feature_record
from unbraid.evidence.ions import MeasuredIons
from unbraid.models.residues import CYSTEINE, MASS_ERROR, PLAIN_MASS, A
from unbraid.models.sequences import Sequences
from unbraid.models.slots import bond_of, is_y
from unbraid.peptides.forms import MAX_SLOTS
from unbraid.runtime.kernels import Array, kernel, signed

SPAN_EVIDENCE = feature_record(
    "span_weight",  # of the b ions or the y ions, whichever is less, that between them hold every residue
    "longest_gap",  # the most residues in a row that no ion tells apart
    "weakest_residue",  # the weight of the ions that hold the least supported residue
    "weakest_modification",  # the same among modified residues and cysteines, up to FIRM_WEIGHT
)
GAP_WEIGHT = 0.25  # the ions of a bond close a gap from this weight on; fitted on simulated runs
FIRM_WEIGHT = 3.0


@kernel
def _spans(ions: MeasuredIons, weights: Array, shared: Array, sequences: Sequences) -> Array:
    lengths = sequences.start[1:] - sequences.start[:-1]
    evidence = np.zeros(len(lengths), SPAN_EVIDENCE)
    b_from = np.empty(MAX_SLOTS)
    y_to = np.empty(MAX_SLOTS)
    for row in range(len(lengths)):
        out = evidence[row]
        bonds = lengths[row] - 1
        b_from[: bonds + 1] = 0.0
        y_to[: bonds + 1] = 0.0
        for ion in range(ions.start[row], ions.start[row + 1]):
            slot = signed(ions.slot[ion])
            (y_to if is_y(slot) else b_from)[bond_of(slot)] += 0.0 if shared[ion] else weights[ion]
        gap = 0
        for bond in range(bonds + 1):
            gap += 1
            out.longest_gap = max(out.longest_gap, gap)
            gap = 0 if b_from[bond] + y_to[bond] >= GAP_WEIGHT else gap
        for bond in range(1, bonds):
            y_to[bond] += y_to[bond - 1]
            b_from[bonds - 1 - bond] += b_from[bonds - bond]
        out.weakest_residue = np.inf
        out.weakest_modification = FIRM_WEIGHT
        for site in range(bonds + 1):
            out.span_weight = max(out.span_weight, min(b_from[site], y_to[site]))
            holding = b_from[site] + (y_to[site - 1] if site else 0.0)
            at = sequences.start[row] + site
            out.weakest_residue = min(out.weakest_residue, holding)
            letter = sequences.letters[at]
            if letter == CYSTEINE or abs(sequences.masses[at] - PLAIN_MASS[letter - A]) > MASS_ERROR:
                out.weakest_modification = min(out.weakest_modification, holding)
    return evidence


def span_evidence(ions: MeasuredIons, weights: Array, shared: Array, sequences: Sequences) -> Evidence:
    """SPAN_EVIDENCE, from the ions that no stronger candidate owns."""
    return by_name(_spans(ions, weights, shared, sequences))
