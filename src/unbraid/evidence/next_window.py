"""Evidence from the window above a candidate's own, which a narrow window leaves its heavier isotopes to.

With windows of 2 Th, a doubly charged precursor at 600.8 has one isotope in 599 to 601, and the others in 601 to 603.
Those scans are a second, independent look at its fragments.
"""

import numpy as np
import pyarrow as pa

from unbraid.evidence.features import Evidence
from unbraid.evidence.measuring import Measured, Measurer
from unbraid.models.sequences import Sequences
from unbraid.raw.views import passed_isotopes
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers, with_columns

NARROW = 5.0  # Th; wider windows cut too few envelopes for a second measurement to pay
LEAST_SHARE = 0.15  # of a precursor's ions, for the next window to be read
JUST_ABOVE = 0.01  # Th


def next_window_evidence(
    candidates: pa.Table, sequences: Sequences, predicted: Array, own: Measured, measurer: Measurer
) -> Evidence:
    """`predicted` holds the heights by candidate and slot. A run with wide windows gets no such evidence."""
    widths = [
        measurer.store.lanes[lane].high - measurer.store.lanes[lane].low for lane in measurer.store.lanes_of("dia")
    ]
    if not widths or np.median(widths) > NARROW:
        return {}
    top = own.windows[1]
    share = passed_isotopes(numbers(candidates["theoretical_mz"]), sequences.charge, top, np.inf)[0] * (top > 0)
    rows = np.flatnonzero(share >= LEAST_SHARE)
    above = with_columns(candidates.take(rows), {"isolated_mz": top[rows] + JUST_ABOVE})
    ions, weights, _ = measurer.ions(above)
    row = rows[np.repeat(np.arange(len(rows)), np.diff(ions.start))]
    height = predicted[sequences.slot_start[row] + ions.slot]
    weights = weights * height
    return {
        "next_window_share": share,
        "next_window_weight": np.bincount(row, weights, len(share)),
        "next_window_present": np.bincount(row, height**2 * np.sqrt(ions.values["fit"]), len(share)),
        "next_window_isotopes": np.bincount(row, weights * ions.values["isotope"], len(share)),
    }
