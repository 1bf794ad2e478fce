"""Features as the feature-based methods take them."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.runtime.kernels import Array, leaf, unsigned
from unbraid.tables.columns import flat_column, numbers


class Chromatograms(NamedTuple):
    """Features in order of time. Feature i has the heights values[start[i]:start[i + 1]] from scan first_scan[i]."""

    mz: Array
    time: Array
    mobility: Array
    intensity: Array
    signal_to_noise: Array
    charge: Array
    first_scan: Array
    start: Array
    values: Array

    @staticmethod
    def of(features: pa.Table) -> "Chromatograms":
        columns = [numbers(features[name]) for name in Chromatograms._fields[:-2]]
        return Chromatograms(*columns, *flat_column(features["chromatogram"]))  # type: ignore[call-arg]


def in_time_order(features: pa.Table) -> pa.Table:
    return features.take(np.argsort(numbers(features["time"]), kind="stable"))


@leaf
def lay_out(features: Chromatograms, feature: int, first: int, trace: Array) -> None:
    """Put a feature's heights on the scans from `first` on, with 0 where it has none."""
    values = features.values[features.start[feature] : features.start[feature + 1]]
    lead = first - features.first_scan[feature]
    for step in range(len(trace)):
        trace[step] = 0.0
    for step in range(max(-lead, 0), min(len(values) - lead, len(trace))):
        trace[unsigned(step)] = values[unsigned(step + lead)]
