"""Mass errors as a smooth function of m/z plus one of time, learned from confident matches.

There is one fit for each fold of peptides, made without that fold, so no peptide is judged by a curve that it bent.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse

from unbraid.chemistry.fragments import fragment_ions
from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.runtime.kernels import Array, kernel
from unbraid.statistics.folds import FOLDS, fold_of
from unbraid.statistics.regression import cauchy_weights, hat_basis, robust_fit
from unbraid.statistics.robust import robust_spread
from unbraid.tables.candidates import ION_SERIES
from unbraid.tables.columns import flat_column, numbers

FEWEST_ERRORS = 10
ERRORS_PER_KNOT = 60
MOST_KNOTS = 16
SMOOTHING = 10.0  # a step between neighbouring knots costs as much as missing this many errors by that step
FALLBACK_PPM = 7.0
NARROWEST_PPM = 0.3


class Calibration(NamedTuple):
    """Piecewise linear curves in ppm, with a row of knot values for each fold."""

    mz_knots: Array
    by_mz: Array
    time_knots: Array
    by_time: Array
    spread: float  # deviation of the held-out errors that are left
    is_fitted: bool = False  # if not, it corrects nothing, and its spread is an assumption

    @property
    def offset(self) -> float:
        """The usual error, in ppm."""
        return float(np.median(self.by_mz) + np.median(self.by_time))

    def ppm(self, mz: Array, time: Array, fold: Array) -> Array:
        return _ppm(self, mz, time, fold)


@kernel
def interpolate(knots: Array, values: Array, place: float) -> float:
    """Between evenly spaced knots; level beyond them."""
    steps = min(max((place - knots[0]) / (knots[1] - knots[0]), 0.0), len(knots) - 1.0)
    knot = min(int(steps), len(knots) - 2)
    return values[knot] + (steps - knot) * (values[knot + 1] - values[knot])


@kernel
def _ppm(calibration: Calibration, mz: Array, time: Array, fold: Array) -> Array:
    mz_knots, by_mz, time_knots, by_time, _, _ = calibration
    ppm = np.empty(len(mz))
    for row in range(len(mz)):
        ppm[row] = interpolate(mz_knots, by_mz[fold[row]], mz[row])
        ppm[row] += interpolate(time_knots, by_time[fold[row]], time[row])
    return ppm


def folds_of(candidates: pa.Table) -> Array:
    return fold_of(numbers(candidates["pair"]))


def _even_knots(values: Array, count: int) -> Array:
    low, high = np.quantile(values, [0.005, 0.995])
    return np.linspace(low, max(high, low + 1), count)


def fit_calibration(mz: Array, time: Array, ppm: Array, fold: Array) -> Calibration:
    """A robust, penalised fit. With too few errors nothing is corrected."""
    mz, time, fold, ppm = (values[~np.isnan(ppm)] for values in (mz, time, fold, ppm))
    if min((fold != held_out).sum() for held_out in range(FOLDS)) < FEWEST_ERRORS:
        return Calibration(np.arange(2.0), np.zeros((FOLDS, 2)), np.arange(2.0), np.zeros((FOLDS, 2)), FALLBACK_PPM)
    count = int(np.clip(len(ppm) // ERRORS_PER_KNOT, 2, MOST_KNOTS))
    mz_knots = _even_knots(mz, count)
    time_knots = _even_knots(time, count)
    design = scipy.sparse.hstack([hat_basis(mz, mz_knots), hat_basis(time, time_knots)], format="csr")
    steps = np.kron(np.eye(2), np.diff(np.eye(count), axis=0))
    penalty = SMOOTHING * steps.T @ steps + 1e-6 * np.eye(2 * count)
    values = np.empty((FOLDS, 2 * count))
    left = np.empty(len(ppm))
    for held_out in range(FOLDS):
        rows = design[fold != held_out]
        errors = ppm[fold != held_out]
        values[held_out] = robust_fit(
            rows,
            errors,
            penalty,
            lambda residual: cauchy_weights(residual, max(robust_spread(residual)[1], NARROWEST_PPM)),
            rounds=4,
            start=np.median(errors),
        )
        left[fold == held_out] = ppm[fold == held_out] - design[fold == held_out] @ values[held_out]
    # Rounding keeps the last bits, which differ between linear-algebra builds, out of the results.
    values = values.round(4)
    spread = round(max(robust_spread(left)[1], NARROWEST_PPM), 3)
    return Calibration(mz_knots, values[:, :count].copy(), time_knots, values[:, count:].copy(), spread, True)


def precursor_errors(candidates: pa.Table) -> tuple[Array, Array, Array, Array]:
    """m/z, time, error in ppm and fold of each candidate's precursor."""
    mz = numbers(candidates["theoretical_mz"])
    skipped = numbers(candidates["isotope_error"]) * ISOTOPE_SPACING / numbers(candidates["charge"])
    ppm = 1e6 * ((numbers(candidates["precursor_mz"]) - skipped) / mz - 1)
    return mz, numbers(candidates["time"]), ppm, folds_of(candidates)


def matched_fragments(candidates: pa.Table) -> tuple[Array, Array, Array, Array, Array]:
    """Candidate, slot, m/z, error in ppm and intensity of each ion that the search matched."""
    residue_start, masses = flat_column(candidates["residue_masses"])
    (ion_start, intensity), (_, ppm) = (
        flat_column(candidates[name]) for name in ("fragment_intensity", "fragment_ppm")
    )
    ion = np.flatnonzero(intensity)
    row = np.searchsorted(ion_start, ion, "right") - 1
    mz = fragment_ions(residue_start, masses, ION_SERIES).mz[ion]
    return row, ion - ion_start[row], mz, ppm[ion].astype(np.float64), intensity[ion]


def calibrate(confident: pa.Table) -> tuple[Calibration, Calibration]:
    """The precursor and the fragment calibration that the confident matches give."""
    row, slot, mz, ppm, _ = matched_fragments(confident)
    row, mz, ppm = (values[slot % 4 < 2] for values in (row, mz, ppm))
    fragments = fit_calibration(mz, numbers(confident["time"])[row], ppm, folds_of(confident)[row])
    return fit_calibration(*precursor_errors(confident)), fragments
