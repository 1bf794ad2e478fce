"""The run store: one Parquet file with a row for each scan, and each row group inside one lane.

In version 2, the first row of a group holds the peaks of all its scans, a packed column in each cell (see `packing`),
and the cell is empty for a column that the scans lack. In version 1, each row holds its own as lists of float32.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from unbraid.runtime.kernels import Array, starts_of
from unbraid.tables.columns import flat_column, numbers
from unbraid.tables.packing import BLOCK, pack, packed_count, unpack
from unbraid.tables.parquet import Metadata, TableFormat, ThreadsFiles, open_table, reading, table_writer
from unbraid.tables.scan import Scan, Scanning

PEAK_COLUMNS = ["mz", "intensity", "mobility", "isolated_low", "isolated_high"]
SCAN_FIELDS = [
    ("lane", pa.int32()),
    ("number", pa.int64()),
    ("time", pa.float64()),
    ("peak_count", pa.int64()),
    ("window_low", pa.float64()),
    ("window_high", pa.float64()),
    ("precursor_mz", pa.float64()),
    ("precursor_charge", pa.int8()),
    ("precursor_mobility", pa.float32()),
]
RUN_STORE = TableFormat(
    "run store", 2, "convert", pa.schema(SCAN_FIELDS + [(name, pa.binary()) for name in PEAK_COLUMNS])
)
# Budgets: the least that is read at once, and what the writer holds back.
PEAKS_PER_GROUP = 500_000
PEAKS_BUFFERED = 24_000_000
GROUPS_QUEUED = 6


@dataclass(frozen=True)
class Lane:
    """One stream of scans with the same isolation. All MS2 scans of a DDA run share one lane."""

    kind: Literal["ms1", "dia", "dda"]
    low: float = 0.0
    high: float = 0.0
    mobility_low: float = 0.0  # both bounds are 0 in data without mobility
    mobility_high: float = 0.0
    faims: float = 0.0  # compensation voltage; 0 in a run with one or none


class Peaks(NamedTuple):
    """Scans in time order. Scan i holds the peaks start[i]:start[i + 1], in rising m/z."""

    time: Array
    start: Array
    mz: Array
    intensity: Array
    mobility: Array  # all 0 in data without mobility
    isolated_low: Array  # these two are empty unless the lane is a pseudo-window
    isolated_high: Array

    def scans(self, first: int, end: int) -> "Peaks":
        start = self.start[first : end + 1]
        return type(self)(self.time[first:end], start - start[0], *(part[start[0] : start[-1]] for part in self[2:]))


class CentredPeaks(Peaks):
    """Those of a scanning quadrupole, each a whole profile over the bins.

    A point's isolation is the range that its precursor must lie in, where other lanes have what the quadrupole passed.
    """


def _packed(scans: list[Scan], column: str) -> bytes:
    parts = [getattr(scan, column) for scan in scans]
    if all(part is None for part in parts):
        return b""
    filled = [np.zeros_like(scan.mz) if part is None else part for scan, part in zip(scans, parts, strict=True)]
    return pack(np.concatenate(filled), rising=column == "mz")


class StoreWriter:
    """Takes each lane's scans in time order, lanes interleaved in any way."""

    def __init__(self, writer: pq.ParquetWriter, pool: ThreadPoolExecutor | None) -> None:
        self.lanes: list[Lane] = []
        self._writer, self._pool = writer, pool
        self._writing: deque[Future[None]] = deque()
        self._scans: defaultdict[int, list[Scan]] = defaultdict(list)
        self._peak_counts: defaultdict[int, int] = defaultdict(int)
        self._buffered = 0

    def add(self, lane: int, scan: Scan) -> None:
        """Add a scan to `self.lanes[lane]`, which may be filled in or corrected until the store is closed."""
        self._scans[lane].append(scan)
        self._peak_counts[lane] += len(scan.mz)
        self._buffered += len(scan.mz)
        if self._peak_counts[lane] >= PEAKS_PER_GROUP:
            self._write(lane)
        elif self._buffered >= PEAKS_BUFFERED:
            self.flush()

    def flush(self) -> None:
        for lane in sorted(self._scans):
            self._write(lane)
        while self._writing:
            self._writing.popleft().result()

    def _write(self, lane: int) -> None:
        scans = self._scans.pop(lane)
        self._buffered -= self._peak_counts.pop(lane)
        if self._pool is None:
            self._write_group(lane, scans)
            return
        self._writing.append(self._pool.submit(self._write_group, lane, scans))
        if len(self._writing) > GROUPS_QUEUED:
            self._writing.popleft().result()

    def _write_group(self, lane: int, scans: list[Scan]) -> None:
        windows = np.array([scan.window or (math.nan, math.nan) for scan in scans])
        columns: dict[str, list[Any]] = {"lane": [lane] * len(scans), "peak_count": [len(scan.mz) for scan in scans]}
        for name in ("number", "time", "precursor_mz", "precursor_charge", "precursor_mobility"):
            columns[name] = [getattr(scan, name) for scan in scans]
        for name in PEAK_COLUMNS:
            columns[name] = [_packed(scans, name)] + [b""] * (len(scans) - 1)
        table = RUN_STORE.table(columns | {"window_low": windows[:, 0], "window_high": windows[:, 1]})
        self._writer.write_table(table, row_group_size=len(scans))


@contextmanager
def write_store(path: Path, metadata: Metadata, *, background: bool = False) -> Iterator[StoreWriter]:
    """`metadata` must hold `run` and `acquisition` (dia or dda) by the end of the block.

    With `background`, one more thread does the writing, in the same order.
    """
    options = {"compression": "none"}
    with table_writer(path, RUN_STORE, metadata, **options) as writer, ThreadPoolExecutor(1) as pool:
        store = StoreWriter(writer, pool if background else None)
        yield store
        store.flush()
        metadata["lanes"] = [asdict(lane) for lane in store.lanes]


class RunStore:
    """Reads any stretch of any lane, from any thread."""

    def __init__(self, path: Path) -> None:
        self.path = path
        file, self.metadata = open_table(path, RUN_STORE)
        with file, reading(path, RUN_STORE):
            footer = file.metadata
            table = file.read([name for name, _ in SCAN_FIELDS], use_threads=False)
        self._files = ThreadsFiles(path, footer)
        self.run: str = self.metadata["run"]
        self.lanes = [Lane(**lane) for lane in self.metadata["lanes"]]
        self._columns = {name: numbers(table[name]) for name in table.column_names}
        sizes = np.array([footer.row_group(i).num_rows for i in range(footer.num_row_groups)], np.int64)
        self._group_start = starts_of(sizes)
        self._peak_start = starts_of(self._columns["peak_count"])
        by_lane = np.argsort(self._columns["lane"], kind="stable")
        self._rows = np.split(by_lane, np.cumsum(np.bincount(self._columns["lane"], minlength=len(self.lanes)))[:-1])

    @property
    def has_mobility(self) -> bool:
        return any(lane.mobility_high > 0 for lane in self.lanes)

    @property
    def scanning(self) -> Scanning | None:
        return Scanning(**self.metadata["scanning"]) if "scanning" in self.metadata else None

    def lanes_of(self, kind: str) -> list[int]:
        return [index for index, lane in enumerate(self.lanes) if lane.kind == kind]

    def scans(self, lane: int, column: str) -> Array:
        """One of the per-scan columns, for the scans of a lane."""
        return self._columns[column][self._rows[lane]]

    def read(self, lane: int, first: int = 0, end: int | None = None) -> Peaks:
        """The scans first:end of a lane."""
        rows = self._rows[lane][first:end]
        if len(rows) == 0:
            return Peaks(np.empty(0), np.zeros(1, np.int64), *(np.empty(0, np.float32) for _ in PEAK_COLUMNS))
        groups = np.unique(np.searchsorted(self._group_start, rows, "right") - 1)
        with reading(self.path, RUN_STORE):
            columns = self._peak_columns(groups)
        start = starts_of(self._columns["peak_count"][rows])
        skipped = self._peak_start[rows[0]] - self._peak_start[self._group_start[groups[0]]]
        mz, intensity, mobility, low, high = (column[skipped : skipped + start[-1]] for column in columns)
        if len(mobility) == 0:
            mobility = np.zeros(len(mz), np.float32)
        kind = CentredPeaks if len(low) and "scanning" in self.metadata else Peaks
        return kind(self._columns["time"][rows], start, mz, intensity, mobility, low, high)

    def _peak_columns(self, groups: Array) -> list[Array]:
        """Each of PEAK_COLUMNS for whole row groups; empty for a column that they all lack."""
        start = starts_of(np.diff(self._peak_start[self._group_start])[groups])
        columns, is_packed = [np.empty(0, np.float32) for _ in PEAK_COLUMNS], self.metadata["format_version"] > 1
        for group, first, end in zip(groups.tolist(), start, start[1:], strict=False):
            table = self._files.own.read_row_group(group, PEAK_COLUMNS, use_threads=False)
            for place, stored in enumerate(table.columns):
                values = stored[0].as_buffer() if is_packed else flat_column(stored)[1]
                if len(values) == 0:
                    columns[place][first:end] = 0
                    continue
                if len(columns[place]) == 0:
                    columns[place] = np.empty(start[-1] + BLOCK, np.float32)
                    columns[place][:first] = 0
                if (packed_count(values) if is_packed else len(values)) != end - first:
                    raise pa.ArrowInvalid("its peaks are not as many as its scans say")
                if is_packed:
                    unpack(values, columns[place][first:])
                else:
                    columns[place][first:end] = values
        return columns
