"""Telling a modified peptide from its plainer form, which has half the same ions."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import PROTON
from unbraid.evidence.ions import MeasuredIons
from unbraid.evidence.measuring import MEASURED_BY
from unbraid.evidence.ms1 import is_own_peak
from unbraid.models.sequences import Sequences
from unbraid.models.slots import bond_of, is_y
from unbraid.peptides.forms import C_TERM, N_TERM, RESIDUE
from unbraid.runtime.kernels import Array, kernel, signed
from unbraid.tables.columns import numbers, with_columns
from unbraid.tables.groups import group_numbers

# Shares of the ion evidence that carry a modification; a firm one also has FIRM_IONS clear ions that do.
WEAK_SUPPORT = 0.15
FIRM_SUPPORT = 0.27
FIRM_IONS = 2
FIRM_FIT = 0.45
ALMOST_AS_GOOD = 0.85
HIGHEST_CHARGE = 5
# MS1 shows a form where its first two isotopes correlate this well. It shows about as much of another where that has
# half the signal and an envelope of cosine 0.8. All of these were fitted on simulated runs.
SEEN_FIRST = 0.7
SEEN_SECOND = 0.5
LOG_OF_HALF = -0.7
GOOD_ENVELOPE = 1.5


class Support(NamedTuple):
    """For each candidate's least supported modification or shift."""

    share: Array  # 0 for an unmodified candidate
    is_doubtful: Array  # short of firm
    plain_mz: Array  # of the peptide without it, where that passes the same window at some charge; else 0
    plain_charge: Array


@kernel
def modification_support(
    sequences: Sequences, fixed_mass: Array, mz: Array, ions: MeasuredIons, weights: Array, windows: Array
) -> Support:
    support = Support(np.zeros(len(mz)), np.zeros(len(mz), np.bool_), np.zeros(len(mz)), np.zeros(len(mz), np.int8))
    for row in range(len(mz)):
        first = sequences.start[row]
        size = sequences.start[row + 1] - sequences.start[row]
        lowest = 2.0
        for site in range(size):
            letter = sequences.letters[first + site]
            delta = sequences.masses[first + site] - fixed_mass[RESIDUE, letter]
            delta -= fixed_mass[N_TERM, letter] * (site == 0) + fixed_mass[C_TERM, letter] * (site == size - 1)
            if abs(delta) < 1e-3:
                continue
            carried = 0.0
            whole = 1e-9
            clear = 0
            for ion in range(ions.start[row], ions.start[row + 1]):
                carries = (bond_of(signed(ions.slot[ion])) >= site) != is_y(signed(ions.slot[ion]))
                carried = carried + weights[ion] * carries
                whole = whole + weights[ion]
                clear += carries and ions.values[ion].fit > FIRM_FIT
            if carried / whole >= lowest:
                continue
            support.share[row] = lowest = carried / whole
            support.is_doubtful[row] = lowest < FIRM_SUPPORT or clear < FIRM_IONS
            support.plain_mz[row] = 0.0
            for charge in range(1, HIGHEST_CHARGE + 1):
                plain = ((mz[row] - PROTON) * sequences.charge[row] - delta) / charge + PROTON
                if windows[0, row] <= plain <= windows[1, row]:
                    support.plain_mz[row] = plain
                    support.plain_charge[row] = charge
    return support


def with_plain_forms(candidates: pa.Table, support: Support) -> tuple[pa.Table, Array]:
    """The candidates, then the plainer forms that could explain doubtful ones; and the rows of those."""
    rows = np.flatnonzero(support.is_doubtful & (support.plain_mz > 0))
    candidates = candidates.select(MEASURED_BY)
    plain = with_columns(
        candidates.take(rows), {"theoretical_mz": support.plain_mz[rows], "charge": support.plain_charge[rows]}
    )
    return pa.concat_tables([candidates, plain]), rows


def shows_in_ms1(evidence: dict[str, Array], count: int) -> Array:
    """Whether the raw points hold the envelope of each of the first `count` candidates, feature or none."""
    if "ms1_correlation" not in evidence:
        return np.zeros(count, bool)
    elutes = (evidence["ms1_correlation"] >= SEEN_FIRST) & (evidence["ms1_second_correlation"] >= SEEN_SECOND)
    return (elutes & is_own_peak(evidence))[:count]


def explained_by_plain_form(support: Support, shifted: Array, ms1: dict[str, Array], rows: Array) -> Array:
    """Candidates whose plainer form passes the same window, and has the better claim.

    It has where hardly an ion carries the modification and no clear precursor speaks for it, or where the support is
    doubtful and MS1 shows about as much of the plainer form. `ms1` has the rows of `with_plain_forms`.
    """
    count = len(shifted)
    unseen = ~shows_in_ms1(ms1, len(shifted))
    away = (support.plain_mz > 0) & (support.share < WEAK_SUPPORT) & (shifted | unseen)
    if ms1:
        signal = ms1["ms1_log_signal"]
        away[rows] |= (
            (signal[count:] > 0)
            & (signal[count:] > signal[rows] + LOG_OF_HALF)
            & (ms1["ms1_envelope_cosine"][count:] > GOOD_ENVELOPE)
        )
    return away


def matched_without_shift(candidates: pa.Table, score: Array) -> Array:
    """The shifted candidates whose spectrum an unshifted peptide explains almost as well."""
    competition = group_numbers(candidates, ["contest"])
    shifted = numbers(candidates["mass_shift"]) != 0
    best = np.zeros(competition.max(initial=0) + 1)
    np.maximum.at(best, competition[~shifted], score[~shifted])
    return shifted & (best[competition] >= ALMOST_AS_GOOD * score)
