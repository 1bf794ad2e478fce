"""One calibration of the sites' odds for a whole study, from the decoy residues of all its runs."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from unbraid.statistics.tempering import TEMPERINGS, calibrated_tempering
from unbraid.tables.candidates import SITE_CURVES
from unbraid.tables.columns import flat_column, list_column, with_columns
from unbraid.tables.parquet import Metadata

SITE_COLUMNS = {"site_confidence", "mod_probabilities"}


def study_tempering(summaries: Sequence[Metadata]) -> int | None:
    """None if no run's sites can be calibrated again, as in files of earlier releases."""
    likelihoods = [run["site_likelihood"] for run in summaries if "site_likelihood" in run and "joined" not in run]
    return calibrated_tempering(np.sum(likelihoods, axis=0)) if likelihoods else None


def tempered(matches: pa.Table, tempering: int) -> pa.Table:
    """With SITE_COLUMNS as SITE_CURVES gives them."""
    start, curves = flat_column(matches[SITE_CURVES])
    start //= len(TEMPERINGS)
    probability = curves[tempering :: len(TEMPERINGS)].copy()
    confidence = np.full(len(matches), np.nan, np.float32)
    np.fmin.at(confidence, np.arange(len(matches)).repeat(np.diff(start)), probability)
    return with_columns(matches, {"site_confidence": confidence, "mod_probabilities": list_column(start, probability)})
