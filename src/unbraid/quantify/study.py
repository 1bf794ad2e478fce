"""A study as the merge holds it: its runs, and what is reported."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from unbraid.chemistry.labels import channel_texts
from unbraid.formats.design.contrasts import Injection
from unbraid.quantify.labelled import channel_numbers
from unbraid.quantify.rows import LibraryRows, SearchRows
from unbraid.quantify.shares import Areas
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.runtime.tasks import SMALL_TASK_BYTES
from unbraid.tables.columns import flat_column, numbers
from unbraid.tables.quantities import IONS, read_weighed

ROW_BYTES = 5_000  # for each row of a run, while its tables are written; measured on simulated diaPASEF


@dataclass(frozen=True)
class Reported:
    """The precursors of the study's tables. The channels of a labelled one are entries of their own, and count once."""

    entries: pa.Table  # of the library, one for each precursor: its first channel's
    known: pa.Table  # their rows of PRECURSORS
    precursor: Array  # for each entry of the whole library; -1 for one that is not reported
    channel: Array  # likewise, its number; 0 without labels, and -1 for an entry that tells no channel

    def rows_of(self, weighed: pa.Table) -> Array:
        """The rows of a run's quantities that are reported, in the order of the library."""
        entry = numbers(weighed["entry"])
        rows = np.flatnonzero(numbers(weighed["accepted"]) & (self.precursor[entry] >= 0))
        return rows[np.argsort(entry[rows])]


def reported(
    entries: pa.Table,
    rows: LibraryRows | SearchRows,
    runs: Iterable[pa.Table],
    labels: str,
    fdr: float,
    *,
    is_alone: bool,
) -> Reported:
    """What some run accepted and, of several runs, what passes study-wide: each run's own false ones would add up."""
    family = numbers(entries["family"])
    accepted = np.zeros(len(entries), bool)
    for table in runs:
        accepted[family[numbers(table["entry"])[numbers(table["accepted"])]]] = True
    kept = accepted[family[rows.library_rows]]
    kept &= (numbers(rows.known["Global.Q.Value"]) <= fdr) | is_alone
    kept = np.flatnonzero(kept)
    precursor = np.full(len(entries), -1)
    _, first, precursor[rows.library_rows[kept]] = np.unique(
        family[rows.library_rows[kept]], return_index=True, return_inverse=True
    )
    channel = channel_numbers(entries, labels) if channel_texts(labels) else np.zeros(len(entries), np.int64)
    return Reported(rows.entries.take(kept[first]), rows.known.take(kept[first]), precursor, channel)


@dataclass(frozen=True)
class Study(Shared):
    runs: list[str]
    paths: list[Path]  # of their quantities
    injections: list[Injection]  # each run's channels in turn
    rows: LibraryRows | SearchRows
    reported: Reported
    labels: str
    fdr: float
    has_library_runs: bool

    def weighed(self, run: int, columns: list[str] | None = None) -> pa.Table:
        return read_weighed(self.paths[run], self.has_library_runs, columns)

    @property
    def searched(self) -> bool:
        return isinstance(self.rows, SearchRows)

    @property
    def protein_role(self) -> str:
        """That of the runs from which proteins are compared."""
        return "proteome" if any(own.role == "proteome" for own in self.injections) else "sample"

    @property
    def channels(self) -> int:
        return len(self.injections) // len(self.runs)

    @property
    def run_memory(self) -> int:
        """What a task on one run needs."""
        return SMALL_TASK_BYTES + ROW_BYTES * len(self.rows.entries)

    def areas(self, accepted: pa.Table) -> Areas:
        """Of some reported rows of a run's quantities."""
        lists = (flat_column(accepted[name])[1].reshape(-1, IONS).astype(np.float64) for name in Areas._fields[1:])
        return Areas(self.reported.precursor[numbers(accepted["entry"])], *lists)
