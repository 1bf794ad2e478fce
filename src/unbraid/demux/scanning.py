"""Grouping fragments under a scanning quadrupole, which tells each group its precursor's m/z without MS1."""

import numpy as np
import pyarrow as pa

from unbraid.demux.self_demultiplex import fragment_groups
from unbraid.raw.scanning import CENTRE
from unbraid.raw.shape import PeakShape
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers, with_columns
from unbraid.tables.store import Lane


def centred_groups(
    fragments: pa.Table,
    precursors: pa.Table,
    lane: Lane,
    scans: Array,
    reach: int,
    shape: PeakShape,
    fewest: int,
    window: float,
) -> pa.Table:
    """`fragment_groups` whose centre lies in the lane, so that each is made once.

    The centre over the bins stands in for mobility: fragments share it with each other and with their precursor.
    """
    fragments = with_columns(fragments, {"mobility": fragments[CENTRE]})
    precursors = with_columns(precursors, {"mobility": numbers(precursors["mz"]).astype(np.float32)})
    shape = shape._replace(mobility=window / 12**0.5 / lane.high)
    groups = fragment_groups(fragments, precursors, lane, scans, reach, shape, fewest)
    centre = numbers(groups["mobility"])
    groups = with_columns(groups, {CENTRE: centre, "mobility": np.zeros_like(centre)})
    return groups.filter((centre >= lane.low) & (centre < lane.high))
