"""What the search says of one run, as quantify needs it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from unbraid.errors import InputError
from unbraid.quantify.calibrate import Calibrants
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import joined, numbers, with_columns
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.parquet import Metadata, read_metadata, reading
from unbraid.tables.psms import PSMS

PRECURSOR = ["modified_sequence", "charge", "decoy"]
COLUMNS = [*PRECURSOR, "time", "mobility", "score", "precursor_mz", "global_precursor_q"]


class Identified(NamedTuple):
    anchors: Calibrants
    measured_mz: Array


def search_summary(psms: Path, run: str) -> tuple[Metadata, float]:
    """How the run was searched and scored, and the search's FDR."""
    metadata = read_metadata(psms, PSMS)
    for summary in metadata["runs"]:
        if summary["run"] == run:
            return summary, metadata["settings"]["fdr"]
    raise InputError(psms, f"it holds no run named '{run}'", "Give the psms.parquet of this run's study")


def read_identified(psms: Path, run: str, fdr: float, entries: pa.Table) -> Identified:
    """The run's precursors that have an entry, decoys among them. One that fails study-wide may have none."""
    with reading(psms, PSMS):
        wanted = (pc.field("run") == run) & (pc.field("precursor_q") <= fdr)
        table = pq.read_table(psms, columns=COLUMNS, filters=wanted, use_threads=False)
    table = table.take(best_rows(group_numbers(table, PRECURSOR), numbers(table["score"])))
    entry = pc.index_in(
        joined(*table.select(PRECURSOR).columns), joined(*entries.select([*PRECURSOR[:2], "is_decoy"]).columns)
    )
    if (numbers(entry.is_null()) & ~numbers(table["decoy"]) & (numbers(table["global_precursor_q"]) <= fdr)).any():
        raise InputError(psms, "the library was not built from these matches", "Give the entries.parquet of build-lib")
    table = table.filter(entry.is_valid())
    places = (numbers(table[name]).astype(np.float64) for name in ("time", "mobility"))
    return Identified(Calibrants(numbers(entry.drop_null()).astype(np.int64), *places), numbers(table["precursor_mz"]))


def with_decoy_entries(entries: pa.Table, decoys: pa.Table) -> pa.Table:
    """Both have their channels. The search's passing decoys come last, and are told by the column `is_decoy`."""
    decoys = with_columns(decoys, {"family": len(entries) + numbers(decoys["family"])})
    both = pa.concat_tables([entries, decoys.select(entries.column_names)]).combine_chunks() if len(decoys) else entries
    return with_columns(both, {"is_decoy": np.arange(len(both)) >= len(entries)})
