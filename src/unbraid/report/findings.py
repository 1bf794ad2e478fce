"""A folder of results, held so that any one precursor or protein is quick to look up."""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.errors import InputError
from unbraid.report.conditions import condition_colours, run_condition
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers, whole, with_columns
from unbraid.tables.parquet import Metadata
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.record import read_record
from unbraid.tables.row_groups import RowGroups
from unbraid.tables.store import RunStore

Row = dict[str, Any]
# Earlier releases lack some of these.
LABELS = (
    "Precursor.Id", "Modified.Sequence", "Stripped.Sequence", "Precursor.Charge", "Precursor.Mz", "Protein.Group",
    "Protein.Names", "Genes", "Global.Q.Value", "Mass.Shift", "Mass.Shift.Name", "FDR.Class", "Start", "End", "Before",
    "After", "In.Source",
)  # fmt: skip
MEASURED = (
    "RT", "IM", "RT.Start", "RT.Stop", "Q.Value", "Matched", "MS2.Scan", "PTM.Site.Confidence", "Precursor.Normalised",
)  # fmt: skip
NEIGHBOURS = 41  # precursors of two runs, whose median difference aligns the two at one place
FEWEST_NEIGHBOURS = 5
KEPT_RUNS = 32  # whose rows stay in memory; a budget


class Whereabouts(NamedTuple):
    """Where a precursor is in one run or, if it was not found there, where it should be."""

    run: str
    minutes: float
    mobility: float
    offset: float  # minutes after the run that the others are aligned to; NaN if the two cannot be aligned
    row: Row | None  # of MEASURED

    @property
    def absence(self) -> str:
        return "drawn at the best run's time, unaligned" if np.isnan(self.offset) else "drawn where it is expected"


class Findings:
    """`precursors` has the LABELS of each, and `quantities` is runs by precursors, where NaN is not found."""

    def __init__(self, folder: Path, stores: Sequence[Path] = ()) -> None:
        if not (path := folder / "precursors.parquet").is_file():
            raise InputError(folder, "it holds no precursors.parquet", "Give the output folder of a finished study")
        self.folder = folder
        self._file = RowGroups(path, PRECURSORS)
        if "Matched" not in self._file.schema.names:
            raise InputError(path, "it holds no quantities", "Give the folder that `unbraid run` wrote")
        self._stores = {RunStore(store).run: store for store in stores}
        self.record = read_record(record if (record := folder / "run.json").is_file() else None)
        self.design = self.record.get("design", {})
        self.colours = condition_colours(self.design)
        self.fdr: float = self._file.metadata["settings"]["fdr"]
        self.summaries: dict[str, Metadata] = {run["run"]: run for run in self._file.metadata["runs"]}
        ranks = list(self.colours)
        self.runs = sorted(self.summaries, key=lambda run: ranks.index(self.condition(run)))
        self._parts: dict[str, list[int]] = {run: [] for run in self.runs}
        self._index()
        self._rows_in = lru_cache(KEPT_RUNS)(self._read_run)
        self.store = lru_cache(KEPT_RUNS)(self._open_store)

    def condition(self, run: str) -> str:
        return run_condition(self.design.get(run, {}))

    def _present(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name in self._file.schema.names]

    def _pieces(self) -> Iterator[tuple[int, pa.Table]]:
        """Each run's rows of each row group, with their `precursor`. It also gathers the labels."""
        labels = [self._file.schema.empty_table().select(self._present(LABELS))]
        ids = pa.array([], pa.string())
        for part in self._file.filled:
            rows = self._file.read(part, ["Run", "Precursor.Id", "Matched", "CScore", "Precursor.Normalised"])
            number = pc.index_in(rows["Precursor.Id"], ids)
            if number.null_count:
                new = np.flatnonzero(numbers(pc.is_null(number)))
                new_ids = whole(rows["Precursor.Id"].take(new))
                first = new[numbers(pc.index_in(new_ids.unique(), new_ids))]
                labels.append(self._file.read(part, self._present(LABELS)).take(first))
                number = pc.coalesce(number, pc.add(pc.index_in(rows["Precursor.Id"], new_ids.unique()), len(ids)))
                ids = pa.concat_arrays([ids, new_ids.unique()])
            rows = with_columns(rows, {"precursor": number})
            for run in rows["Run"].unique().to_pylist():
                self._parts[run].append(part)
                yield (
                    self.runs.index(run),
                    rows.filter(pc.equal(rows["Run"], run)).drop_columns(["Run", "Precursor.Id"]),
                )
        self.precursors = pa.concat_tables(labels).combine_chunks()

    def _index(self) -> None:
        """A precursor's best run is that of the search's best score, or else of the best match."""
        found = []
        merit = np.empty(0)
        self._best_run = np.empty(0, np.int64)
        for run, rows in self._pieces():
            number = numbers(rows["precursor"]).astype(np.int32)
            found.append((run, number, numbers(rows["Precursor.Normalised"]).astype(np.float32)))
            more = max(number.max() + 1 - len(merit), 0)
            merit = np.append(merit, np.full(more, -np.inf))
            self._best_run = np.append(self._best_run, np.full(more, run))
            own = np.arctan(np.nan_to_num(numbers(rows["CScore"]))) - np.pi * numbers(rows["Matched"])
            self._best_run[number[own > merit[number]]] = run
            merit[number] = np.maximum(merit[number], own)
        self.quantities = np.full((len(self.runs), len(self.precursors)), np.nan, np.float32)
        for run, number, quantity in found:
            self.quantities[run, number] = quantity

    @cached_property
    def run_counts(self) -> Array:
        return sum((~np.isnan(row) for row in self.quantities), np.zeros(len(self.precursors), np.int64))

    def where(self, column: str, value: object) -> Array:
        """The precursors with that label."""
        return np.flatnonzero(numbers(pc.equal(self.precursors[column], value).fill_null(False)))

    def labels(self, precursor: int) -> Row:
        return dict.fromkeys(LABELS) | self.precursors.slice(precursor, 1).to_pylist()[0]

    def best_run(self, precursor: int) -> str:
        return self.runs[self._best_run[precursor]]

    def _read_run(self, run: str) -> tuple[Array, pa.Table]:
        """The run's precursors, rising, and their MEASURED."""
        columns = self._present(["Run", "Precursor.Id", *MEASURED])
        parts = (self._file.read(part, columns) for part in self._parts[run])
        rows = pa.concat_tables([self._file.schema.empty_table().select(columns), *parts])
        rows = rows.filter(pc.equal(rows["Run"], run))
        number = numbers(pc.index_in(rows["Precursor.Id"], whole(self.precursors["Precursor.Id"])))
        order = np.argsort(number)
        return number[order], rows.select(self._present(MEASURED)).take(order)

    def row(self, precursor: int, run: str) -> Row | None:
        number, rows = self._rows_in(run)
        at = int(np.searchsorted(number, precursor))
        if at == len(number) or number[at] != precursor:
            return None
        return dict.fromkeys(MEASURED) | rows.slice(at, 1).to_pylist()[0]

    def _offsets(self, run: str, reference: str, minutes: float) -> tuple[float, float]:
        """Of time and of mobility, by the precursors that both runs hold near that time of the reference."""
        (own, rows), (other, others) = self._rows_in(run), self._rows_in(reference)
        _, in_run, in_reference = np.intersect1d(own, other, assume_unique=True, return_indices=True)
        if len(in_run) < FEWEST_NEIGHBOURS:
            return (0.0 if run == reference else np.nan), 0.0
        near = np.argsort(np.abs(numbers(others["RT"])[in_reference] - minutes))[:NEIGHBOURS]
        time, mobility = (
            float(np.median(numbers(rows[name])[in_run[near]] - numbers(others[name])[in_reference[near]]))
            for name in ("RT", "IM")
        )
        return time, mobility

    def whereabouts(self, precursor: int, run: str) -> Whereabouts:
        """Runs are aligned to the precursor's best one. One that cannot be is taken to have the same times."""
        reference = self.best_run(precursor)
        best = self.row(precursor, reference) or {}
        offset, drift = self._offsets(run, reference, best["RT"])
        if row := self.row(precursor, run):
            return Whereabouts(run, row["RT"], row["IM"], offset, row)
        return Whereabouts(run, best["RT"] + np.nan_to_num(offset), max(round(best["IM"] + drift, 4), 0), offset, None)

    def work_file(self, run: str, table: str) -> Path:
        """It lies beside the run's store."""
        store = self._stores.get(run, self.folder / "work" / "runs" / run / "store.parquet")
        return store if table == "store" else store.with_name(f"{table}.parquet")

    def _open_store(self, run: str) -> RunStore | None:
        if not (path := self.work_file(run, "store")).is_file():
            return None
        if (store := RunStore(path)).run != run:
            raise InputError(path, f"this is the store of '{store.run}'", f"Give that of '{run}'")
        return store
