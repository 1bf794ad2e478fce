"""Spectra read out of the raw points around anchors: precursor features, or groups of fragment features."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from unbraid.evidence.spectra import TIME_REACH, Anchors, PeakCriteria, Scans, extract_spectra, order_by_mobility
from unbraid.raw.profiles import elution_profiles
from unbraid.raw.scanning import CENTRE, LEAST_DEVIATION
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import read_view
from unbraid.runtime.kernels import Array
from unbraid.settings import DemuxSettings
from unbraid.tables.columns import list_column, numbers, with_columns
from unbraid.tables.spectra import SPECTRA
from unbraid.tables.store import Lane, RunStore

# Of a scanning quadrupole's window, on each side of a group's centre over the bins: where its precursor is sought.
GROUP_REACH = 3 * LEAST_DEVIATION


def spectra_table(
    anchors: pa.Table, feature: Array, lanes: Sequence[Lane], start: Array, mz: Array, intensity: Array
) -> pa.Table:
    """Spectra, not yet numbered. `anchors` has the columns of features; `feature` is -1 for a fragment group."""
    count = anchors.num_rows
    return SPECTRA.table(
        {
            "spectrum": np.zeros(count, np.int64),
            "precursor_mz": np.where(feature >= 0, numbers(anchors["mz"]), np.nan),
            "precursor_intensity": anchors["intensity"],
            "window_low": np.full(count, max(lane.low for lane in lanes)),
            "window_high": np.full(count, min(lane.high for lane in lanes)),
            "feature": feature,
            "mz": list_column(start, mz),
            "intensity": list_column(start, intensity),
        }
        | {name: anchors[name] for name in ("time", "mobility", "faims", "charge")}
    )


def scans_for(store: RunStore, lanes: tuple[int, ...], time: Array, shape: PeakShape) -> Scans:
    """The points around anchors that peak at these times."""
    margin = TIME_REACH * shape.seconds
    return order_by_mobility(read_view(store, lanes, time.min() - margin, time.max() + margin, shape.seconds), shape)


def anchored_spectra(
    store: RunStore,
    lanes: tuple[int, ...],
    scans: Scans,
    anchors: pa.Table,
    feature: Array,
    shape: PeakShape,
    settings: DemuxSettings,
) -> pa.Table:
    time, mobility, charge, mz = (numbers(anchors[name]) for name in ("time", "mobility", "charge", "mz"))
    mz = mz * (feature >= 0)
    if store.scanning:
        mz = np.where(feature >= 0, mz, numbers(anchors[CENTRE]))
    around = Anchors(time, mobility.astype(np.float64), charge, mz, elution_profiles(anchors, store, shape))
    rules = PeakCriteria(settings.min_correlation, settings.apex_scans, settings.apex_mobility, settings.max_peaks)
    peaks = extract_spectra(scans, around, shape, rules)
    spectra = spectra_table(anchors, feature, [store.lanes[lane] for lane in lanes], *peaks)
    if store.scanning:
        reach = store.scanning.window * np.where(feature >= 0, 0.5, GROUP_REACH)
        return with_columns(spectra, {"window_low": mz - reach, "window_high": mz + reach})
    return spectra
