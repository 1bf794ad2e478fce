"""A precursor's mobility: a prediction from its residues, and each run's calibration by charge, m/z and time."""

from typing import NamedTuple

import numpy as np

from unbraid.models.charges import CHARGES
from unbraid.models.composition import FIRST, LAST, NETWORK, SHARE, TERMS, term_matrix
from unbraid.models.sequences import Sequences
from unbraid.models.summed import (
    MOBILITY_UNIT,
    REFERENCE_MZ,
    Summed,
    corrected_predictions,
    summed_predictions,
    usual_log_mobility,
)
from unbraid.runtime.kernels import Array
from unbraid.runtime.vectors import aligned
from unbraid.statistics.folds import FOLDS
from unbraid.statistics.regression import hat_basis, robust_fit, within
from unbraid.statistics.robust import robust_spread

FEWEST_PEPTIDES = 15
FEWEST_OF_CHARGE = 30
PEPTIDES_PER_KNOT = 400
MOST_KNOTS = 8
OUTLIER = 4.0  # in deviations
NARROWEST = 0.003  # in log 1/K0
# Ridge penalties, in peptides: on a residue's term, on the network's scale, and on a charge's own line.
TERM_PENALTY = 200.0
NETWORK_PENALTY = 2.0
LINE_PENALTY = 0.02


class MobilityScale(NamedTuple):
    """What a run adds to a prediction, in log 1/K0."""

    lines: Array  # [fold, charge]: intercept, and slope on the log of m/z over REFERENCE_MZ
    times: Array  # rising knots, in seconds
    drift: Array  # [fold, knot]
    spread: Array  # [charge], of held-out errors; infinite without mobility, or where too few peptides are known


def _ridge(design: Array, wanted: Array, penalty: Array) -> Array:
    return robust_fit(design, wanted, np.diag(penalty), within(OUTLIER), rounds=3)


def _lines(mz: Array, charge: Array) -> tuple[Array, Array]:
    """Columns for a line of each charge and for a common one, with their penalties."""
    of_charge = np.eye(CHARGES)[charge.clip(0, CHARGES - 1)]
    log_mz = np.log(mz / REFERENCE_MZ)[:, None]
    design = np.hstack([of_charge, of_charge * log_mz, np.ones_like(log_mz), log_mz])
    return design, np.r_[np.full(2 * CHARGES, LINE_PENALTY), 1e-6, 1e-6]


def adapt_mobility(model: Summed, sequences: Sequences, mz: Array, mobility: Array, run: Array) -> Summed:
    """Each fold's linear correction, taught by the other folds' peptides. Every `run` may have an offset of its own."""
    weights = model.weights.copy()
    columns = np.r_[SHARE:FIRST, LAST:TERMS]
    penalty = np.where(columns == NETWORK, NETWORK_PENALTY, TERM_PENALTY)
    for fold in range(FOLDS):
        rows = np.flatnonzero((sequences.fold != fold) & (mobility > 0))
        if len(rows) < FEWEST_PEPTIDES:
            continue
        known = sequences.take(rows)
        terms = term_matrix(known, summed_predictions(model.networks[fold], known))
        left = (np.log(mobility[rows]) - usual_log_mobility(mz[rows], known.charge)) / MOBILITY_UNIT
        lines, on_lines = _lines(mz[rows], known.charge)
        of_run = run[rows, None] == np.unique(run[rows])
        design = np.hstack([terms[:, columns], lines, of_run])
        fit = _ridge(design, left - terms @ weights[fold], np.r_[penalty, on_lines, np.ones(of_run.shape[1])])
        weights[fold, columns] += fit[: len(columns)]
    # Rounding keeps the last bits, which differ between linear-algebra builds, out of the results.
    return Summed(aligned(model.networks), weights.round(6))


def mobility_errors(
    model: Summed, scale: MobilityScale, sequences: Sequences, mz: Array, time: Array, mobility: Array
) -> Array:
    """The log of each measured 1/K0 over its prediction; 0 where there is none."""
    if not (mobility > 0).any():
        return np.zeros(len(mz))
    fold = sequences.fold
    intercept, slope = scale.lines[fold, sequences.charge.clip(0, CHARGES - 1)].T
    drift = np.array([np.interp(time, scale.times, curve) for curve in scale.drift])[fold, np.arange(len(fold))]
    predicted = MOBILITY_UNIT * corrected_predictions(model, sequences) + intercept + slope * np.log(mz / REFERENCE_MZ)
    return (np.log(np.maximum(mobility, 1e-9)) - predicted - drift) * (mobility > 0)


def fit_mobility_scale(model: Summed, sequences: Sequences, mz: Array, time: Array, mobility: Array) -> MobilityScale:
    """From one run's confident precursors."""
    measured = mobility > 0
    if min(np.count_nonzero(measured & (sequences.fold != fold)) for fold in range(FOLDS)) < FEWEST_PEPTIDES:
        unknown = np.full(CHARGES, np.inf)
        return MobilityScale(np.zeros((FOLDS, CHARGES, 2)), np.arange(2.0), np.zeros((FOLDS, 2)), unknown)
    times = np.linspace(time.min(), time.max() + 1, np.clip(len(time) // PEPTIDES_PER_KNOT, 2, MOST_KNOTS))
    # The usual line of each charge, from which a charge that is seldom seen hardly moves.
    at_reference = usual_log_mobility(np.full(CHARGES, REFERENCE_MZ), np.arange(CHARGES))
    usual = np.c_[
        at_reference, usual_log_mobility(np.full(CHARGES, REFERENCE_MZ * np.e), np.arange(CHARGES)) - at_reference
    ]
    lines = np.empty((FOLDS, CHARGES, 2))
    drift = np.empty((FOLDS, len(times)))
    for fold in range(FOLDS):
        rows = np.flatnonzero(measured & (sequences.fold != fold))
        known = sequences.take(rows)._replace(fold=np.full(len(rows), fold))
        predicted = MOBILITY_UNIT * corrected_predictions(model, known) + usual_log_mobility(mz[rows], known.charge)
        design, penalty = _lines(mz[rows], known.charge)
        design = np.hstack([hat_basis(time[rows], times).toarray(), design])
        fit = _ridge(design, np.log(mobility[rows]) - predicted, np.r_[np.full(len(times), FEWEST_PEPTIDES), penalty])
        drift[fold], own, common = np.split(fit, [len(times), -2])
        lines[fold] = usual + own.reshape(2, CHARGES).T + common
    scale = MobilityScale(lines.round(6), times, drift.round(6), np.ones(CHARGES))
    error = mobility_errors(model, scale, sequences, mz, time, mobility)[measured]
    charge = sequences.charge[measured]
    by_charge = (error[charge == own] for own in range(CHARGES))
    spread = [robust_spread(own if len(own) > FEWEST_OF_CHARGE else 2 * error)[1] for own in by_charge]
    return scale._replace(spread=np.maximum(spread, NARROWEST).round(5))
