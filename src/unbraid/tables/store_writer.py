"""Writing a run store."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from unbraid.runtime.kernels import Array
from unbraid.runtime.tasks import in_order
from unbraid.tables.packing import pack
from unbraid.tables.parquet import Metadata, table_writer
from unbraid.tables.scan import Scan
from unbraid.tables.store import BORROWED, PEAK_COLUMNS, RUN_STORE, Lane

Finding = TypeVar("Finding")
PEAKS_PER_GROUP = 500_000  # a budget: the least that is read at once
PEAKS_BUFFERED = 24_000_000  # a budget: what the writer holds back


class _RowGroup(NamedTuple):
    lane: int
    scans: list[Scan]
    before: list[Scan]  # the lane's last scan so far, if there is one


def _stored(scan: Scan, column: str) -> Array | None:
    if column == "isolated_high" and scan.isolated_high is not None:
        return scan.isolated_high - scan.isolated_low  # widths are few, so they take few bits
    values: Array | None = getattr(scan, column)
    return values


def _packed(scans: list[Scan], column: str) -> bytes:
    parts = [_stored(scan, column) for scan in scans]
    if all(part is None for part in parts):
        return b""
    filled = [np.zeros_like(scan.mz) if part is None else part for scan, part in zip(scans, parts, strict=True)]
    return pack(np.concatenate(filled), rising=column == "mz")


def _rows(lane: int, scans: list[Scan]) -> pa.Table:
    windows = np.array([scan.window or (math.nan, math.nan) for scan in scans])
    columns: dict[str, list[Any]] = {"lane": [lane] * len(scans)}
    columns["peak_count"] = [len(scan.mz) + scan.borrowed_peaks for scan in scans]
    for name in ("number", "time", "precursor_mz", "precursor_charge", "precursor_mobility", BORROWED):
        columns[name] = [getattr(scan, name) for scan in scans]
    for name in PEAK_COLUMNS:
        columns[name] = [_packed(scans, name)] + [b""] * (len(scans) - 1)
    return RUN_STORE.table(columns | {"window_low": windows[:, 0], "window_high": windows[:, 1]})


def _examined(examine: Callable[[list[Scan]], Finding], group: _RowGroup) -> tuple[pa.Table, int, Finding]:
    return _rows(group.lane, group.scans), group.lane, examine(group.before + group.scans)


class StoreWriter:
    """Takes each lane's scans in time order, lanes interleaved in any way."""

    def __init__(self, writer: pq.ParquetWriter) -> None:
        self.lanes: list[Lane] = []
        self.widest_isolation = 0.0
        self._writer = writer
        self._scans: defaultdict[int, list[Scan]] = defaultdict(list)
        self._peak_counts: defaultdict[int, int] = defaultdict(int)
        self._last: dict[int, list[Scan]] = {}
        self._buffered = 0

    def add(self, lane: int, scan: Scan) -> None:
        """Add a scan to `self.lanes[lane]`, which may be filled in or corrected until the store is closed."""
        for group in self._full_groups(lane, scan):
            self._write(_rows(group.lane, group.scans))

    def add_all(
        self, scans: Iterable[tuple[int, Scan]], examine: Callable[[list[Scan]], Finding]
    ) -> list[tuple[int, Finding]]:
        """`add` each, packing them in tasks. Returns what `examine` finds in each row group, with its lane.

        It is given the group's scans behind the one before them.
        """

        def groups() -> Iterator[_RowGroup]:
            for lane, scan in scans:
                yield from self._full_groups(lane, scan)
            yield from self._all_groups()

        findings = []
        for rows, lane, finding in in_order(partial(_examined, examine), groups()):
            self._write(rows)
            findings.append((lane, finding))
        return findings

    def flush(self) -> None:
        for group in self._all_groups():
            self._write(_rows(group.lane, group.scans))

    def _write(self, rows: pa.Table) -> None:
        self._writer.write_table(rows, row_group_size=len(rows))

    def _full_groups(self, lane: int, scan: Scan) -> Iterator[_RowGroup]:
        self._scans[lane].append(scan)
        if (widths := _stored(scan, "isolated_high")) is not None:
            self.widest_isolation = max(self.widest_isolation, float(widths.max(initial=0)))
        self._peak_counts[lane] += len(scan.mz)
        self._buffered += len(scan.mz)
        if self._peak_counts[lane] >= PEAKS_PER_GROUP:
            yield self._group(lane)
        elif self._buffered >= PEAKS_BUFFERED:
            yield from self._all_groups()

    def _all_groups(self) -> Iterator[_RowGroup]:
        return map(self._group, sorted(self._scans))

    def _group(self, lane: int) -> _RowGroup:
        group = _RowGroup(lane, self._scans.pop(lane), self._last.get(lane, []))
        self._buffered -= self._peak_counts.pop(lane)
        self._last[lane] = group.scans[-1:]
        return group


@contextmanager
def write_store(path: Path, metadata: Metadata) -> Iterator[StoreWriter]:
    """`metadata` must hold `run` and `acquisition` (dia or dda) by the end of the block."""
    schema = RUN_STORE.schema.append(pa.field(BORROWED, pa.int64()))
    with table_writer(path, RUN_STORE, metadata, schema, compression="none") as writer:
        store = StoreWriter(writer)
        yield store
        store.flush()
        metadata["widest_isolation"] = store.widest_isolation
        metadata["lanes"] = [asdict(lane) for lane in store.lanes]
