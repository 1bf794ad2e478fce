"""The run store: one Parquet file with a row for each scan, and each row group inside one lane.

The first row of a group holds the peaks of all its scans, a packed column in each cell (see `packing`), and the cell is
empty for a column that the scans lack. `isolated_high` is stored as its distance from `isolated_low`.

A point of a diagonal scheme belongs to each pseudo-window that its isolation touches, and is stored once, in the
lowest. `peak_count` is that of a scan as it is read. Of those, `borrowed_peaks` lie in the scans of the same `number`
in the lanes below, no further than the metadata's `widest_isolation`.

Version 2 borrows nothing, and stores `isolated_high` itself. In version 1, each row holds its own peaks, as lists.

Masses are stored as they were measured. The `mass_jumps` that the metadata lists are undone when they are read.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.runtime.kernels import Array, starts_of
from unbraid.runtime.parcels import Shared
from unbraid.tables.columns import flat_column, numbers
from unbraid.tables.merging import merged_points
from unbraid.tables.packing import BLOCK, packed_count, unpack
from unbraid.tables.parquet import TableFormat, open_table, reading
from unbraid.tables.scan import MassJump, Scanning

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
    "run store", 3, "convert", pa.schema(SCAN_FIELDS + [(name, pa.binary()) for name in PEAK_COLUMNS])
)
BORROWED = "borrowed_peaks"
EDGE_MARGIN = 1e-4  # of a pseudo-window: an isolation that ends on its edge does not touch it, however that is rounded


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


class RunStore(Shared):
    """Reads any stretch of any lane. Another process opens the file again."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file, self.metadata = open_table(path, RUN_STORE)
        with reading(path, RUN_STORE):
            footer = self._file.metadata
            borrowed = [BORROWED] * (self.metadata["format_version"] > 2)
            table = self._file.read([name for name, _ in SCAN_FIELDS] + borrowed, use_threads=False)
        self.run: str = self.metadata["run"]
        self.lanes = [Lane(**lane) for lane in self.metadata["lanes"]]
        self.mass_jumps = [MassJump(**jump) for jump in self.metadata.get("mass_jumps", ())]
        columns = {name: numbers(table[name]) for name in table.column_names}
        sizes = np.array([footer.row_group(i).num_rows for i in range(footer.num_row_groups)], np.int64)
        self._group_start = starts_of(sizes)
        self._peak_start = starts_of(columns["peak_count"] - columns.get(BORROWED, 0))
        self._group_peaks = np.diff(self._peak_start[self._group_start])
        self._row = np.argsort(columns["lane"], kind="stable")  # in the file, of each scan in order of lane
        self._columns = {name: values[self._row] for name, values in columns.items()}
        self.lane_start = starts_of(np.bincount(columns["lane"], minlength=len(self.lanes)))
        self._columns["precursor_mz"] *= self._corrections(1, self.times)

    def __reduce__(self) -> tuple[Any, ...]:
        return RunStore, (self.path,)

    @property
    def times(self) -> Array:
        """Of all scans, lane after lane. Those of a lane begin at its `lane_start`."""
        return self._columns["time"]

    def _corrections(self, level: int, time: Array) -> Array:
        """The factors that take masses of these times back to how the run began."""
        jumps = [jump for jump in self.mass_jumps if jump.level == level]
        factors = np.cumprod([1.0, *(1 / (1 + 1e-6 * jump.ppm) for jump in jumps)])
        return factors[np.searchsorted([jump.time for jump in jumps], time, "right")]

    @cached_property
    def has_mobility(self) -> bool:
        return any(lane.mobility_high > 0 for lane in self.lanes)

    @property
    def scanning(self) -> Scanning | None:
        return Scanning(**self.metadata["scanning"]) if "scanning" in self.metadata else None

    def lanes_of(self, kind: str) -> list[int]:
        return [index for index, lane in enumerate(self.lanes) if lane.kind == kind]

    def scans(self, lane: int, column: str) -> Array:
        """One of the per-scan columns, for the scans of a lane. It is a view, and must not be changed."""
        return self._columns[column][self.lane_start[lane] : self.lane_start[lane + 1]]

    def _rows(self, lane: int) -> Array:
        return self._row[self.lane_start[lane] : self.lane_start[lane + 1]]

    def _stored(self, rows: Array) -> tuple[list[Array], Array, Array]:
        """PEAK_COLUMNS of the row groups that hold these rows, and where each row's peaks begin and end in them."""
        groups, group = np.unique(np.searchsorted(self._group_start, rows, "right") - 1, return_inverse=True)
        with reading(self.path, RUN_STORE):
            columns = self._peak_columns(groups)
        lead = starts_of(self._group_peaks[groups])[:-1] - self._peak_start[self._group_start[groups]]
        return columns, self._peak_start[rows] + lead[group], self._peak_start[rows + 1] + lead[group]

    def _with_borrowed(self, lane: int, scans: slice, by_mz: bool) -> tuple[Array, list[Array]]:
        own = self.lanes[lane]
        reach = self.metadata["widest_isolation"]
        lenders = [other for other in self.lanes_of("dia") if own.low - reach < self.lanes[other].high <= own.high]
        number = self.scans(lane, "number")[scans]
        rows = np.full((len(lenders), len(number)), -1)
        for lent, lender in zip(rows, lenders, strict=True):
            _, here, there = np.intersect1d(number, self.scans(lender, "number"), return_indices=True)
            lent[here] = self._rows(lender)[there]
        first, end = np.zeros((2, *rows.shape), np.int64)
        columns, first[rows >= 0], end[rows >= 0] = self._stored(rows[rows >= 0])
        lowest = own.low + EDGE_MARGIN * (own.high - own.low)
        start, points = merged_points(columns[0], columns[-1], first, end, lowest, by_mz)
        points = points.astype(np.intp)
        return start, [column.take(points) if len(column) else column for column in columns]

    def read(self, lane: int, first: int = 0, end: int | None = None, *, by_mz: bool = True) -> Peaks:
        """The scans first:end of a lane. A pseudo-window is read sooner if its points need not be `by_mz`."""
        scans = slice(first, end)
        rows = self._rows(lane)[scans]
        if len(rows) == 0:
            return Peaks(np.empty(0), np.zeros(1, np.int64), *(np.empty(0, np.float32) for _ in PEAK_COLUMNS))
        time = self.scans(lane, "time")[scans].copy()
        if BORROWED in self._columns and self.scans(lane, BORROWED)[scans].any():
            start, columns = self._with_borrowed(lane, scans, by_mz)
        else:
            columns, firsts, ends = self._stored(rows)
            start = starts_of(ends - firsts)
            columns = [column[firsts[0] : ends[-1]] for column in columns]
        mz, intensity, mobility, low, high = columns
        if len(mobility) == 0:
            mobility = np.zeros(len(mz), np.float32)
        if self.mass_jumps:
            level = 1 if self.lanes[lane].kind == "ms1" else 2
            mz = (mz * self._corrections(level, time).repeat(np.diff(start))).astype(np.float32)
        kind = CentredPeaks if len(low) and "scanning" in self.metadata else Peaks
        return kind(time, start, mz, intensity, mobility, low, high)

    def _peak_columns(self, groups: Array) -> list[Array]:
        """Each of PEAK_COLUMNS for whole row groups; empty for a column that they all lack."""
        start = starts_of(self._group_peaks[groups])
        columns = [np.empty(0, np.float32) for _ in PEAK_COLUMNS]
        is_packed = self.metadata["format_version"] > 1
        for group, first, end in zip(groups.tolist(), start, start[1:], strict=False):
            table = self._file.read_row_group(group, PEAK_COLUMNS, use_threads=False)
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
        if self.metadata["format_version"] > 2 and len(columns[-1]):
            columns[-1][: start[-1]] += columns[-2][: start[-1]]
        return columns
