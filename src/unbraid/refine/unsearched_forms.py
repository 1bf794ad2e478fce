"""Holding a candidate against common forms of its peptide that the search may not allow.

A ragged or modified form has most of the same ions, and no decoy shows that it is the one which is there. Its precursor
does. So each precursor feature on a candidate's peak is asked whether it weighs what such a form would, and the two are
compared as any relatives are (`evidence/relatives.py`). The other form's own fragments are not measured, and count as
0.

    candidate    S G E F P K S G P S A P D L A L R     y4 to y9 are seen, and no precursor
    ragged                   S G P S A P D L A L R     has the same six, and a precursor on the peak: the candidate goes

In DDA this is asked of a match with an isotope error, as deamidation weighs only 0.019 Da less than a neutron.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON, WATER
from unbraid.chemistry.modifications import USUAL_MODS, parse_rules
from unbraid.evidence.ions import MeasuredIons
from unbraid.evidence.measuring import Measurer
from unbraid.evidence.ms1 import precursor_support
from unbraid.evidence.place import MASS_FREEDOM
from unbraid.evidence.precursor_search import Features, calibrated_features
from unbraid.evidence.relatives import IonOdds, form_claim
from unbraid.evidence.rivals import TOGETHER
from unbraid.evidence.weighing import Weighed
from unbraid.models.mass_error import folds_of
from unbraid.models.sequences import Sequences
from unbraid.models.slots import bond_of, is_y
from unbraid.peptides.forms import MAX_SLOTS, N_TERM, RESIDUE, added_mass, sites_of
from unbraid.peptides.relatives import FEWEST_IN_COMMON, SAME_RESIDUE
from unbraid.raw.shape import mobility_scale
from unbraid.runtime.kernels import Array, first_at_or_after, kernel, leaf, signed
from unbraid.tables.columns import numbers

APEX_DEVIATION = 0.5  # of a peak's deviation: how well the apex of a feature agrees with that of its fragments
MASS_DEVIATIONS = 3.0  # within which a feature weighs what a form does


class _Compared(NamedTuple):
    """What the comparison needs of each candidate."""

    time: Array
    seconds: Array  # the deviation of its peak
    mobility: Array
    faims: Array
    low: Array  # of its window
    high: Array
    precursor: Array  # how well MS1 shows it
    own_change: float  # the `change` of a feature that is the candidate's own precursor


class _Chemistry(NamedTuple):
    fixed_mass: Array  # as in peptides.forms.Chemistry
    shift: Array  # of each usual modification; the first is 0, for none
    allowed: Array  # [shift, kind of site, letter]


def _chemistry(fixed_mass: Array) -> _Chemistry:
    rules = parse_rules(USUAL_MODS, "the usual modifications")
    allowed = np.zeros((1 + len(rules), *fixed_mass.shape), bool)
    for number, rule in enumerate(rules, 1):
        allowed[number][sites_of(rule)] = True
    return _Chemistry(fixed_mass, np.array([0.0, *(rule.mass for rule in rules)]), allowed)


@leaf
def _sum_by_bond(ions: MeasuredIons, weights: Array, row: int, size: int, b_from: Array, y_to: Array) -> None:
    """b_from[i] is the weight of the b ions that hold residue i, and y_to[i] that of the y ions that do."""
    for site in range(size):
        b_from[site] = 0.0
        y_to[site] = 0.0
    for ion in range(ions.start[row], ions.start[row + 1]):
        slot = signed(ions.slot[ion])
        if is_y(slot):
            y_to[bond_of(slot) + 1] += weights[ion]
        else:
            b_from[bond_of(slot)] += weights[ion]
    for site in range(1, size):
        y_to[site] += y_to[site - 1]
        b_from[size - 1 - site] += b_from[size - site]


@leaf
def _best_form(
    chemistry: _Chemistry, letters: Array, masses: Array, b_from: Array, y_to: Array, change: float, reach: float
) -> tuple[float, float]:
    """Of the forms that are `change` heavier, within `reach`: the best one's claim before its precursor, and its error.

    That claim is against a candidate with no precursor. It is -inf if there is no such form.
    """
    size = len(masses)
    best = -np.inf
    error = 0.0
    without_start = 0.0
    without_end = 0.0
    for site in range(size):
        letter = letters[site]
        own = added_mass(chemistry.fixed_mass, letters, masses, site)
        is_modified = abs(own) > SAME_RESIDUE
        for number in range(len(chemistry.shift)):
            off = chemistry.shift[number] - own - change
            # In place of a modification any other may stand, and on any residue, as a labile one leaves no trace.
            fits = is_modified or chemistry.allowed[number, RESIDUE, letter]
            fits |= site == 0 and chemistry.allowed[number, N_TERM, letter]
            if fits and abs(off) <= reach and abs(chemistry.shift[number] - own) > SAME_RESIDUE:
                claim = form_claim(0.0, signed(number > 0) - signed(is_modified), 0.0) - b_from[site] - y_to[site]
                if claim > best:
                    best = claim
                    error = off
        if size - site <= FEWEST_IN_COMMON:
            continue
        without_start -= masses[site]
        without_end -= masses[size - 1 - site]
        cuts = (without_start, b_from[0] + y_to[site]), (without_end, y_to[size - 1] + b_from[size - 1 - site])
        for lost_mass, lost_weight in cuts:
            claim = form_claim(0.0, signed(1), 0.0) - lost_weight
            if abs(lost_mass - change) <= reach and claim > best:
                best = claim
                error = lost_mass - change
    return best, error


@kernel
def _leads(
    compared: _Compared,
    sequences: Sequences,
    ions: MeasuredIons,
    weights: Array,
    rows: Array,
    features: Features,
    chemistry: _Chemistry,
    spreads: tuple[float, float],
) -> Array:
    mass_spread, mobility_spread = spreads
    leads = np.full(len(compared.time), np.inf)
    b_from = np.empty(MAX_SLOTS)
    y_to = np.empty(MAX_SLOTS)
    for row in rows:
        masses = sequences.masses[sequences.start[row] : sequences.start[row + 1]]
        letters = sequences.letters[sequences.start[row] : sequences.start[row + 1]]
        mass = masses.sum() + WATER
        _sum_by_bond(ions, weights, row, len(masses), b_from, y_to)
        scale = mobility_scale(np.float64(compared.mobility[row]), mobility_spread)
        seconds = APEX_DEVIATION * compared.seconds[row]
        first = first_at_or_after(features.time, signed(0), len(features.time), compared.time[row] - 2 * seconds)
        end = first_at_or_after(features.time, first, len(features.time), compared.time[row] + 2 * seconds)
        for feature in range(first, end):
            is_on_peak = compared.low[row] <= features.mz[feature] <= compared.high[row]
            is_on_peak &= features.faims[feature] == compared.faims[row]
            if not is_on_peak or abs(features.mobility[feature] - compared.mobility[row]) * scale > TOGETHER:
                continue
            change = (features.mz[feature] - PROTON) * features.charge[feature] - mass
            deviation = mass_spread * (mass + change)
            claim, error = _best_form(chemistry, letters, masses, b_from, y_to, change, MASS_DEVIATIONS * deviation)
            shown = np.exp(-0.5 * ((features.time[feature] - compared.time[row]) / seconds) ** 2)
            own = compared.precursor[row]
            own_error = change - compared.own_change
            if abs(own_error) < 0.1:  # both claim one peak, which goes to each by the likelihood of its mass error
                odds = (MASS_FREEDOM + (own_error / deviation) ** 2) / (MASS_FREEDOM + (error / deviation) ** 2)
                share = 1 / (1 + odds ** ((MASS_FREEDOM + 1) / 2))
                own *= share
                shown = 1 - share
            leads[row] = min(leads[row], form_claim(own - shown, signed(0), 0.0) - claim)
    return leads


def _isolated_precursors(measurer: Measurer, table: pa.Table) -> Features:
    """Each DDA candidate's own, with all but one isotope of its error taken off."""
    mz, time, charge = (numbers(table[name]) for name in ("precursor_mz", "time", "charge"))
    mz = mz - (numbers(table["isotope_error"]) - 1) * ISOTOPE_SPACING / charge
    mz /= 1 + 1e-6 * measurer.precursor_calibration.ppm(mz, time, folds_of(table))
    return Features(time, mz, charge, numbers(table["mobility"]), numbers(table["faims"]))


def leads_over_unsearched(measurer: Measurer, fixed_mass: Array, weighed: Weighed, odds: IonOdds, rows: Array) -> Array:
    """The least lead of some `rows` over any such form. It is inf without one, and for the other candidates."""
    table, measured, evidence = weighed
    time = weighed.time
    seconds = measurer.widths.at(time)
    if measurer.is_dda:
        features = _isolated_precursors(measurer, table)
        window = features.mz, features.mz
        precursor = np.ones(len(table), np.float32), ISOTOPE_SPACING
    else:
        features = calibrated_features(measurer, (time - seconds).min(initial=np.inf), (time + seconds).max(initial=0))
        window = measured.windows[0], measured.windows[1]
        precursor = precursor_support(evidence, len(table)), 0.0
    place = time, seconds, numbers(table["mobility"]), numbers(table["faims"])
    compared = _Compared._make([*place, *window, *precursor])
    spreads = 1e-6 * measurer.precursor_calibration.spread, float(measurer.shape.mobility)
    ions = measured.ions, odds.seen.clip(0)
    return _leads(compared, Sequences.of(table), *ions, rows, features, _chemistry(fixed_mass), spreads)
