"""Real modifications recur. How often a shift does is counted over the whole run."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.evidence.measuring import Measurer
from unbraid.models.mass_error import folds_of
from unbraid.models.study_shifts import NEIGHBOURS
from unbraid.refine.shifts import calibrated_shifts
from unbraid.runtime.kernels import Array
from unbraid.statistics.folds import FOLDS
from unbraid.tables.columns import numbers, with_columns

CHANCE_QUANTILE = 0.75


class ConfidentShifts(NamedTuple):
    shift: Array
    fold: Array

    @staticmethod
    def of(settled: pa.Table) -> "ConfidentShifts":
        shift = numbers(settled["calibrated_shift"])
        rows = numbers(settled["is_confident"]) & (shift != 0)
        return ConfidentShifts(shift[rows], folds_of(settled)[rows])


def shift_popularity(known: ConfidentShifts, shift: Array, reach: Array, fold: Array) -> Array:
    """ln(1 + n - c). n counts the confident matches of other folds with the same shift, and c those of like shifts.

    c is what chance gives. It is 0 in a short run, and keeps a long one from making every shift recur.
    """
    excess = np.zeros(len(shift))
    for own in range(FOLDS):
        others = np.sort(known.shift[known.fold != own])
        rows = np.flatnonzero((fold == own) & (shift != 0))
        centres = shift[rows] + np.append(0, NEIGHBOURS)[:, None]
        counts = np.searchsorted(others, centres + reach[rows]) - np.searchsorted(others, centres - reach[rows])
        excess[rows] = counts[0] - np.quantile(counts[1:], CHANCE_QUANTILE, axis=0, method="lower")
    return np.log1p(np.maximum(excess, 0))


def with_popularity(settled: pa.Table, known: ConfidentShifts, measurer: Measurer) -> pa.Table:
    if not numbers(settled["mass_shift"]).any():
        return settled
    popularity = shift_popularity(known, *calibrated_shifts(settled, measurer), folds_of(settled))
    return with_columns(settled, {"shift_popularity": popularity.astype(np.float32)})
