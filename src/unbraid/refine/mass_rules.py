"""A reported mass needs evidence. Decoys cannot show a wrong one, as a wrong form lives on a real peptide's ions.

A precursor peak is such evidence, and so are fragments that between them hold every residue. With neither, only the
isolation window bounds the mass. That is allowed for a peptide too faint for MS1, if nothing that its ions leave
uncovered is an assumption; such a match is counted in a class of its own, and vouches for no protein.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.optimize import isotonic_regression

from unbraid.chemistry.masses import PROTON
from unbraid.evidence.features import Evidence
from unbraid.evidence.ms1 import shows_in_ms1
from unbraid.models.charges import CHARGES
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers

# The weight of the ions that vouch for a residue: about one clear ion. Fitted on real slices with a wrong reagent.
VOUCHING_WEIGHT = 0.5
# Where MS1 should show a ragged form and does not. A longer peptide has all its y ions, and one b ion comes by chance.
FIRM_WEIGHT = 2.0
HOLDING_WEIGHT = 0.2  # a faint ion will do for a modification that is no suspect
# A precursor is due where this share of the confident matches with fragments as high show theirs.
DUE_SHARE = 0.9
FEWEST_MATCHES = 50
FEWEST_BRIGHT_IONS = 5  # with fewer clear ones, the highest is often another peptide's, and tells of no precursor


class Isolation(NamedTuple):
    """How a run's scans chose their precursors."""

    windows: Array  # [2, candidate]: the lowest and highest m/z that passed with each
    has_ms1: bool
    is_multiplexed: bool  # several windows share each scan, as in MSX


class MassVerdict(NamedTuple):
    passes: Array
    is_confirmed: Array


def _is_seen(evidence: Evidence, is_ignored: Array) -> Array:
    """By a precursor feature, unless that `is_ignored`, or by the raw points of MS1."""
    has_feature = ~evidence["has_no_precursor"] & ~evidence["precursor_is_off"] & ~is_ignored
    return has_feature | shows_in_ms1(evidence, len(has_feature))


def due_height(evidence: Evidence, confident: Array, is_survivor: Array) -> float:
    """The log height of the fragments from which MS1 would have shown their precursor.

    `confident` must hold no wrong relatives, which have high fragments and no precursor. A candidate `is_survivor` if
    its precursor feature is one of an MS2 scan, in a run that has MS1.
    """
    height = evidence["log_top_height"]
    rows = np.flatnonzero(confident)[np.argsort(height[confident], kind="stable")]
    if len(rows) < FEWEST_MATCHES:
        return np.inf
    share = isotonic_regression(_is_seen(evidence, is_survivor)[rows].astype(float)).x[: 1 - FEWEST_MATCHES // 2]
    return float(height[rows[: len(share)]][share >= DUE_SHARE].min(initial=np.inf))


def _other_charges(candidates: pa.Table, windows: Array) -> Array:
    """[candidate, charge]: whether the same peptide at another charge passes the same window."""
    own = numbers(candidates["charge"])
    charges = np.arange(CHARGES)
    mz = ((numbers(candidates["theoretical_mz"]) - PROTON) * own)[:, None] / np.maximum(charges, 1) + PROTON
    return (mz >= windows[0][:, None]) & (mz <= windows[1][:, None]) & (charges != own[:, None]) & (charges > 0)


def judge_masses(
    candidates: pa.Table,
    evidence: Evidence,
    due: float,
    isolation: Isolation,
    charge_share: Array,
    suspect: Array,
    is_survivor: Array,
) -> MassVerdict:
    """`charge_share` [candidate, charge] is predicted. A `suspect` has a modification that does not fit the sample.

    Where a window passes several charges of a peptide, its fragments cannot tell them apart. MS1 must then decide, and
    in a run with none the likeliest charge stands. `due` is from `due_height`. From that height on, a survivor
    that MS1 does not show is some peptide's fragment.
    """
    is_due = (evidence["log_top_height"] >= due) & (evidence["clear_ions"] >= FEWEST_BRIGHT_IONS)
    seen = _is_seen(evidence, is_survivor & is_due)
    is_ragged = numbers(candidates["is_ragged"]) > 0
    is_labile = numbers(candidates["is_labile"])
    spanned = (evidence["span_weight"] >= np.where(is_ragged & is_due, FIRM_WEIGHT, VOUCHING_WEIGHT)) & ~is_labile
    rivals = _other_charges(candidates, isolation.windows)
    own_share = charge_share[np.arange(len(seen)), numbers(candidates["charge"]).clip(0, CHARGES - 1)]
    charge_is_settled = ~(rivals & (isolation.has_ms1 | (charge_share > own_share[:, None]))).any(axis=1)
    confirmed = np.where(suspect, seen & spanned, seen | (spanned & charge_is_settled))

    assumes = (evidence["weakest_modification"] < HOLDING_WEIGHT) | is_ragged
    assumes &= numbers(candidates["derived"]) < 0  # the decoy of a derived form assumes as much
    assumes |= suspect | is_labile
    window_bounds_mass = ~rivals.any(axis=1) & (not isolation.is_multiplexed)
    return MassVerdict(confirmed | (window_bounds_mass & ~assumes & ~is_due), confirmed)
