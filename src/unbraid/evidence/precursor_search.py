"""Finding the precursor afterwards, for candidates that were proposed from fragments alone."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.evidence.measuring import Measurer
from unbraid.models.mass_error import folds_of
from unbraid.runtime.kernels import Array, pairs_within
from unbraid.tables.columns import numbers, with_columns
from unbraid.tables.features import rows_between
from unbraid.tables.groups import best_rows

# How far a feature may lie; fitted on simulated runs.
MASS_DEVIATIONS = 4.0
PLACE_DEVIATIONS = 1.0


class Features(NamedTuple):
    """In order of time, with calibrated m/z."""

    time: Array
    mz: Array
    charge: Array
    mobility: Array
    faims: Array


def calibrated_features(measurer: Measurer, begin: float, end: float, *, with_lone: bool = False) -> Features:
    """The precursors between two times that have a charge; `with_lone`, also those that show no isotope."""
    first, last = rows_between(measurer.precursors, begin, end)
    charge = numbers(measurer.precursors["charge"].slice(first, max(last - first, 0)))
    known = measurer.precursors.select(Features._fields).take(first + np.flatnonzero(charge + with_lone))
    features = Features._make(numbers(column) for column in known.columns)
    ppm = measurer.precursor_calibration.ppm(features.mz, features.time, np.zeros(len(known), np.int64))
    return features._replace(mz=features.mz / (1 + 1e-6 * ppm))


def feature_reach(measurer: Measurer) -> float:
    """How far off a precursor's feature may be, relative to its m/z."""
    return 1e-6 * max(MASS_DEVIATIONS * measurer.precursor_calibration.spread, measurer.precursor_ppm)


def with_precursors(candidates: pa.Table, measurer: Measurer) -> pa.Table:
    """Give each candidate that lacks one the nearest precursor feature of its m/z and charge, if there is any."""
    known = measurer.precursors
    shape = measurer.shape
    calibration = measurer.precursor_calibration
    columns = {name: numbers(candidates[name]).copy() for name in ("precursor_mz", "feature", "precursor_intensity")}
    rows = np.flatnonzero(np.isnan(columns["precursor_mz"]))
    mz, time, mobility, charge, faims = (
        numbers(candidates[name])[rows] for name in ("theoretical_mz", "time", "mobility", "charge", "faims")
    )
    mz = mz * (1 + 1e-6 * calibration.ppm(mz, time, folds_of(candidates)[rows]))
    reach = feature_reach(measurer)
    # Features are in order of time, so only those of this stretch are joined.
    margin = PLACE_DEVIATIONS * measurer.widths.seconds.max()
    span = time.min(initial=np.inf) - margin, time.max(initial=-np.inf) + margin
    first, end = rows_between(known, *span)
    known = known.slice(first, max(end - first, 0))
    known_mz = numbers(known["mz"])
    row, feature = pairs_within(mz * (1 - reach), mz * (1 + reach), known_mz)
    distance = ((numbers(known["time"])[feature] - time[row]) / measurer.widths.at(time)[row]) ** 2
    if shape.mobility:
        distance += ((numbers(known["mobility"])[feature] / mobility[row] - 1) / shape.mobility) ** 2
    its_charge = numbers(known["charge"])[feature]
    fits = (distance <= PLACE_DEVIATIONS**2) & ((its_charge == 0) | (its_charge == charge[row]))
    fits = np.flatnonzero(fits & (numbers(known["faims"])[feature] == faims[row]))
    best = fits[best_rows(row[fits], -distance[fits])]
    found = rows[row[best]]
    feature = feature[best]
    columns["precursor_mz"][found] = known_mz[feature]
    columns["feature"][found] = first + feature
    columns["precursor_intensity"][found] = numbers(known["intensity"])[feature]
    return with_columns(candidates, columns)
