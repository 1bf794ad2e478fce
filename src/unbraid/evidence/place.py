"""What the predictors say of a candidate's place, and dropping the hopeless before the raw data is read for them."""

import math

import numpy as np
import pyarrow as pa

from unbraid.models.charges import CHARGES, charge_classes
from unbraid.models.mass_error import Calibration, precursor_errors
from unbraid.models.mobility import mobility_errors
from unbraid.models.predictors import Predictors
from unbraid.models.retention import retention_errors
from unbraid.models.sequences import Sequences
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers

# Errors of prediction and of mass are taken to follow Student's t.
FREEDOM = 6
MASS_FREEDOM = 4
UNKNOWN_SPREAD = 2.0  # how much worse a time is predicted under a modification that the predictors do not know
LEAST_SHARE = 0.01  # keeps an unheard-of charge from ruling a candidate out


def precursor_evidence(candidates: pa.Table, calibration: Calibration, reach: float) -> dict[str, Array]:
    """How well the measured precursor fits, and whether it lies over `reach` ppm off.

    A shift takes up any error, so it counts as one of a deviation.
    """
    mz, time, ppm, fold = precursor_errors(candidates)
    left = ppm - calibration.ppm(mz, time, fold)
    shifted = numbers(candidates["mass_shift"]) != 0
    deviations = np.where(shifted | np.isnan(left), 1.0, left / calibration.spread)
    return {
        "precursor_ppm": np.where(shifted, np.nan, ppm),
        "calibrated_ppm": np.where(shifted, np.nan, left),
        "precursor_error": np.log1p(deviations**2 / MASS_FREEDOM),
        "precursor_is_off": ~shifted & (np.abs(left) > reach),
        "has_no_precursor": np.isnan(ppm),
        "log_precursor_intensity": np.log1p(numbers(candidates["precursor_intensity"])),
    }


def place_errors(in_time: Array, in_mobility: Array) -> dict[str, Array]:
    """From offsets in deviations."""
    return {"retention_error": np.log1p(in_time**2 / FREEDOM), "mobility_error": np.log1p(in_mobility**2 / FREEDOM)}


def charge_evidence(predictors: Predictors, sequences: Sequences) -> dict[str, Array]:
    charge = sequences.charge.clip(0, CHARGES - 1)
    share = predictors.models.charge_share[sequences.fold, charge_classes(sequences), charge]
    return {"log_charge_share": np.log(share + LEAST_SHARE)}


def predicted_place(
    predictors: Predictors, candidates: pa.Table, sequences: Sequences, is_unknown: Array | bool = False
) -> dict[str, Array]:
    """How well time, mobility and charge fit the peptide. `sequences` must be without their shifts.

    `is_unknown` marks those with a modification that the predictors cannot read.
    """
    models, gradient, scale, _ = predictors
    mz, time, mobility = (numbers(candidates[name]) for name in ("theoretical_mz", "time", "mobility"))
    charge = sequences.charge.clip(0, CHARGES - 1)
    in_time = retention_errors(models.retention, gradient, sequences, time) / gradient.spread
    in_time /= np.where(is_unknown, UNKNOWN_SPREAD, 1)
    in_mobility = mobility_errors(models.mobility, scale, sequences, mz, time, mobility) / scale.spread[charge]
    return place_errors(in_time, in_mobility) | charge_evidence(predictors, sequences)


def _odds(predictors: Predictors, searched: pa.Table) -> Array:
    fit = predicted_place(predictors, searched, Sequences.of(searched, with_shifts=False))
    misfit = (FREEDOM + 1) / 2 * (fit["retention_error"] + fit["mobility_error"])
    return numbers(searched["minus_log_expect"]) + fit["log_charge_share"] - misfit


def least_odds(predictors: Predictors, sample: pa.Table, share: float) -> float:
    """Those that the best of the unshifted candidates reach, which are a `share` of all in the search's `sample`."""
    odds = np.sort(_odds(predictors, sample)[numbers(sample["mass_shift"]) == 0])
    count = math.ceil(share * len(sample))
    return float(odds[-count]) if 0 < count < len(odds) else -np.inf


def plausible(predictors: Predictors, searched: pa.Table, least: float) -> pa.Table:
    """The unshifted candidates with at least these odds, and all the shifted, whose time nothing predicts."""
    if least == -np.inf:
        return searched
    return searched.filter((numbers(searched["mass_shift"]) != 0) | (_odds(predictors, searched) >= least))
