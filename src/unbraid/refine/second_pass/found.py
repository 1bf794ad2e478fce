"""What the second pass has found in a run, and making candidates of it."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from unbraid.evidence.measuring import Measurer
from unbraid.models.peak_widths import PeakWidths
from unbraid.peptides.columns import form_columns, spell_out
from unbraid.peptides.forms import Picks
from unbraid.peptides.index import PeptideIndex
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.tables.columns import numbers
from unbraid.tables.groups import group_numbers

SAME_PLACE = 1.5  # deviations of time
PLACE_FIELDS = "time", "mobility", "faims", "window_low", "window_high"
PROPOSAL = np.dtype(
    [
        ("position", "i4"),  # this and the next seven are those of Picks
        ("length", "i1"),
        ("flags", "i1"),
        ("mods", "i8"),
        ("decoy", "i1"),
        ("charge", "i1"),
        ("shift", "f8"),
        ("site", "i1"),
        ("time", "f8"),
        ("mobility", "f4"),
        ("faims", "f4"),
        ("window_low", "f8"),
        ("window_high", "f8"),
    ]
)


def without_spectra(columns: dict[str, Array | pa.Array], schema: pa.Schema) -> pa.Table:
    """Candidates that no search has found, so its scores and `spectrum` are 0."""
    count = len(columns["time"])
    columns = columns | {"precursor_mz": np.full(count, np.nan), "feature": np.full(count, -1)}
    return pa.table({name: columns.get(name, np.zeros(count, np.int8)) for name in schema.names}).cast(schema)


def proposed_candidates(index: PeptideIndex, proposals: Array, schema: pa.Schema) -> pa.Table:
    """From records of PROPOSAL."""
    picks = Picks._make(proposals[name].astype(np.float64 if name == "shift" else np.int64) for name in Picks._fields)
    columns = form_columns(index, picks, spell_out(index, picks))
    return without_spectra(columns | {name: proposals[name].copy() for name in PLACE_FIELDS}, schema)


@dataclass(frozen=True)
class Found(Shared):
    index: PeptideIndex
    proposals: Array  # of PROPOSAL, in order of time

    @staticmethod
    def reach(widths: PeakWidths) -> float:
        """Seconds within which a candidate can repeat another, or one that does."""
        return 2 * SAME_PLACE * float(widths.seconds.max())

    def added_to(self, searched: pa.Table, begin: float, end: float, measurer: Measurer) -> pa.Table:
        """The search's candidates between two times, and the proposals that it lacks. These have `spectrum` 0."""
        proposals = self.proposals[slice(*np.searchsorted(self.proposals["time"], [begin, end]))]
        proposed = proposed_candidates(self.index, proposals, searched.schema)
        table = pa.concat_tables([searched, proposed])
        precursor = group_numbers(table, ["modified_sequence", "charge", "faims"])
        time = numbers(table["time"])
        order = np.lexsort((time, precursor))
        is_other = np.diff(precursor[order], prepend=-1) != 0
        is_later = np.diff(time[order], prepend=0) > SAME_PLACE * measurer.widths.at(time[order])
        keep = np.arange(len(time)) < searched.num_rows
        if len(time):
            keep[np.minimum.reduceat(order, np.flatnonzero(is_other | is_later))] = True
        return table.filter(keep)
