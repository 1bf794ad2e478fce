"""What the predictors say of a candidate's place, and dropping the hopeless before the raw data is read for them."""

import numpy as np
import pyarrow as pa

from unbraid.models.coordinates import CHARGES, Coordinates, deviations
from unbraid.models.sequences import Sequences
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers

FREEDOM = 6  # errors of prediction are taken to follow Student's t


def predicted_place(model: Coordinates, candidates: pa.Table, sequences: Sequences) -> dict[str, Array]:
    """How well time, mobility and charge fit the peptide. `sequences` must be without their shifts."""
    place = (numbers(candidates[name]) for name in ("theoretical_mz", "time", "mobility"))
    late, drift, share = deviations(model, sequences, *place)
    along = drift / model.mobility_spread[sequences.charge.clip(0, CHARGES - 1)]
    return {
        "retention_error": np.log1p((late / model.retention_spread) ** 2 / FREEDOM),
        "mobility_error": np.log1p(along**2 / FREEDOM),
        "log_charge_share": np.log(share + 0.01),
    }


def plausible(model: Coordinates, searched: pa.Table, count: int) -> pa.Table:
    """The `count` unshifted candidates of best odds, and all the shifted, whose time nothing predicts."""
    fit = predicted_place(model, searched, Sequences.of(searched, with_shifts=False))
    misfit = (FREEDOM + 1) / 2 * (fit["retention_error"] + fit["mobility_error"])
    odds = numbers(searched["minus_log_expect"]) + fit["log_charge_share"] - misfit
    shifted = numbers(searched["mass_shift"]) != 0
    return searched.filter(shifted | (odds >= np.sort(odds[~shifted])[-count:].min(initial=np.inf)))
