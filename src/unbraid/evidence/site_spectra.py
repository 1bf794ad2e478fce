"""A spectrum for each candidate whose modifications are placed, read afresh from the run."""

from functools import partial

import numpy as np
import pyarrow as pa

from unbraid.evidence.spectra import TIME_REACH, Anchors, PeakCriteria, extract_spectra, order_by_mobility
from unbraid.raw.dda import dda_spectra
from unbraid.raw.profiles import profiles_or_usual, usual_profile
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import Reading, each_reading, plan_readings, read_view
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import list_column, numbers
from unbraid.tables.groups import group_numbers
from unbraid.tables.store import RunStore

RULES = PeakCriteria(min_correlation=0.3, apex_scans=np.inf, apex_mobility=1.0, most_peaks=400)
PEAKS = pa.schema([("mz", pa.list_(pa.float32())), ("intensity", pa.list_(pa.float32()))])


def _extract(store: RunStore, anchors: Anchors, shape: PeakShape, reading: Reading) -> pa.Table:
    own = Anchors(*(column[reading.rows] for column in anchors))
    margin = TIME_REACH * shape.seconds
    scans = order_by_mobility(read_view(store, reading.lanes, own.time.min() - margin, own.time.max() + margin), shape)
    start, mz, intensity = extract_spectra(scans, own, shape, RULES)
    return pa.table([list_column(start, mz), list_column(start, intensity)], schema=PEAKS)


def spectra_for(
    candidates: pa.Table, store: RunStore, precursors: pa.Table, shape: PeakShape
) -> tuple[pa.Table, Array]:
    """Peak lists, and the row of each candidate's. The candidates of one competition share one."""
    if store.metadata["acquisition"] == "dda":
        wanted = pa.array(numbers(candidates["spectrum"]))
        scans = pa.concat_tables(part.filter(np.isin(numbers(part["spectrum"]), wanted)) for part in dda_spectra(store))
        return scans.select(PEAKS.names), np.searchsorted(numbers(scans["spectrum"]), numbers(wanted))
    competition = group_numbers(candidates, ["contest", "charge"])
    first = candidates.take(np.unique(competition, return_index=True)[1])
    mz, charge, time, mobility, faims, feature = (
        numbers(first[name]) for name in ("theoretical_mz", "charge", "time", "mobility", "faims", "feature")
    )
    profiles = profiles_or_usual(precursors, feature, store, shape, usual_profile(precursors, store, shape))
    margin = TIME_REACH * shape.seconds
    readings = plan_readings(store, margin, mz, charge, time, mobility, faims)
    work = partial(_extract, store, Anchors(time, mobility.astype(np.float64), charge, mz, profiles), shape)
    parts = [pa.table({name: [[]] for name in PEAKS.names}, schema=PEAKS)]
    place = np.zeros(len(time), np.int64)
    count = 1
    for (_, rows), part in each_reading(work, readings, store, time, margin):
        place[rows] = count + np.arange(len(rows))
        count += len(rows)
        parts.append(part)
    return pa.concat_tables(parts), place[competition]
