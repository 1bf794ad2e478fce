"""The retention times of a library in which some or all are missing."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.errors import InputError
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers, with_columns
from unbraid.tables.groups import group_numbers
from unbraid.tables.library import RETENTION_ERROR

PLACEHOLDERS = (0.0, -1.0)  # what writers put where they know no time. On an iRT scale, both can be times too.
PILED = 3  # times as many peptides as share any other value
APART = 0.05  # of the range of the other times
log = logging.getLogger(__name__)


class PredictedTimes(NamedTuple):
    rows: Array
    times: Array
    error: float  # the deviation of held-out predictions; 0 if all rows are predicted


Predictor = Callable[[pa.Table, Array], PredictedTimes]


def _stated_times(retention: Array, peptide: Array) -> Array:
    """NaN for a placeholder that far more peptides have than any time, or that lies apart from all times."""
    retention = np.where(np.isfinite(retention), retention, np.nan)
    of_peptides = retention[np.unique(peptide, return_index=True)[1]]
    is_plain = ~np.isnan(retention) & ~np.isin(retention, PLACEHOLDERS)
    others = retention[is_plain]
    most_shared = np.unique(of_peptides[np.isin(of_peptides, others)], return_counts=True)[1].max(initial=1)
    for placeholder in PLACEHOLDERS:
        is_piled = len(np.unique(peptide[retention == placeholder])) > PILED * most_shared
        beyond = max(others.min(initial=np.inf) - placeholder, placeholder - others.max(initial=-np.inf))
        if is_piled or not len(others) or beyond > APART * np.ptp(others):
            retention[retention == placeholder] = np.nan
    return retention


def with_times(path: Path, entries: pa.Table, predict: Predictor | None) -> pa.Table:
    """An entry without a time gets that of its other charges, or else a predicted one; NaN with no `predict`."""
    peptide = group_numbers(entries, ["modified_sequence"])
    retention = _stated_times(numbers(entries["retention"]), peptide)
    if (is_timed := ~np.isnan(retention)).all():
        return entries
    of_peptide = np.full(peptide.max() + 1, np.nan)
    of_peptide[peptide[is_timed]] = retention[is_timed]
    retention = np.where(is_timed, retention, of_peptide[peptide])
    missing = int(np.isnan(retention).sum())
    if predict is None and missing == len(entries):
        raise InputError(path, "it has no retention times", "Put it through `unbraid import-library` first")
    if predict is None or not missing:
        return with_columns(entries, {"retention": retention})
    rows, times, error = predict(entries, retention)
    retention[rows] = times
    if missing == len(entries):
        log.warning("%s has no retention times. They are predicted from the sequences, so less may be found.", path)
    elif len(rows) == len(entries):
        message = "%s: only %d of %d precursors have a retention time, too few to tell its scale, so all are predicted."
        log.warning(message, path, len(entries) - missing, len(entries))
    else:
        message = "%s: %d of %d precursors have no retention time. Theirs are predicted on its scale, within ± %.3g."
        log.warning(message, path, missing, len(entries), error)
    errors = np.zeros(len(entries))
    errors[rows] = error
    return with_columns(entries, {"retention": retention} | ({RETENTION_ERROR: errors} if error else {}))
