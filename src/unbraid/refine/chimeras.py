"""Two peptides can have one m/z and elute together. They then share a spectrum, and are no alternatives."""

import numpy as np
import pyarrow as pa

from unbraid.evidence.measuring import Measured
from unbraid.evidence.relatives import shares_in_common
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers
from unbraid.tables.groups import best_rows

MOST_IN_COMMON = 0.25  # of the weight of its ions; the short ions of any two peptides give about a tenth
SECOND_PEPTIDE = 1 << 60  # a bit that no competition's number uses, nor that of a second site isomer


def second_competitions(
    candidates: pa.Table, measured: Measured, strength: Array, confident_strength: float, tolerance: float
) -> Array:
    """The column `contest`, in which some losers have moved to a second competition for their spectrum.

    Those are as strong as a confident winner, on other ions than their own winner's. Decoys move by the same rule.
    """
    contest = numbers(candidates["contest"]).copy()
    is_plain = numbers(candidates["mass_shift"]) == 0
    group = np.unique(contest, return_inverse=True)[1]
    winner = best_rows(group, strength)[group]
    pair = numbers(candidates["pair"])
    rows = np.flatnonzero((strength >= confident_strength) & (pair != pair[winner]) & is_plain)
    in_common = shares_in_common(measured.ions, measured.weights, rows, winner[rows], tolerance)
    contest[rows[in_common <= MOST_IN_COMMON]] ^= SECOND_PEPTIDE
    return contest
