"""Under a scanning quadrupole a fragment feature has a fourth coordinate: the m/z of its precursor."""

import numpy as np
import pyarrow as pa

from unbraid.raw.points import Points
from unbraid.raw.scanning import CENTRE, DEVIATION, DEVIATIONS, trace_centres
from unbraid.tables.columns import numbers, with_columns
from unbraid.tables.store import Lane
from unbraid.trace4d.traces import MZ_WIDENING

CENTRE_FIELDS = [pa.field(name, pa.float32()) for name in (CENTRE, DEVIATION)]


def with_precursor_centres(
    features: pa.Table, points: Points, lane: Lane, ppm: float, seconds: float, window: float
) -> pa.Table:
    """The features whose precursor may lie in the lane. The others are traced in a lane of their own."""
    count = features.num_rows
    if lane.kind == "ms1":
        return with_columns(features, dict.fromkeys((CENTRE, DEVIATION), np.zeros(count, np.float32)))
    peaks = numbers(features["mz"]).copy(), numbers(features["time"]).copy(), np.full(count, seconds)
    centre, deviation = trace_centres(points, *peaks, np.zeros(count), MZ_WIDENING * ppm, window)
    features = with_columns(features, {CENTRE: centre.astype(np.float32), DEVIATION: deviation.astype(np.float32)})
    return features.filter(
        (centre + DEVIATIONS * deviation >= lane.low) & (centre - DEVIATIONS * deviation < lane.high)
    )
