"""The features of a run: one row group of precursors, and row groups of fragments by lane."""

import json
import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from unbraid.errors import InputError
from unbraid.runtime.parcels import Shared
from unbraid.tables.columns import numbers
from unbraid.tables.parquet import TableFormat, open_table, reading
from unbraid.tables.store import RunStore

FEATURES = TableFormat(
    "features",
    1,
    "trace4d",
    pa.schema(
        [
            ("lane", pa.int32()),  # where it was seen; a precursor that survived fragmentation has an MS2 lane
            ("mz", pa.float64()),  # monoisotopic
            ("time", pa.float64()),  # apex, in seconds
            ("mobility", pa.float32()),
            ("faims", pa.float32()),
            ("intensity", pa.float32()),  # apex height over the background
            ("signal_to_noise", pa.float32()),
            ("charge", pa.int8()),  # 0 without an isotope; a precursor has a row for each plausible charge
            ("isotopes", pa.int8()),  # peaks in the envelope, this one included
            ("first_scan", pa.int32()),  # the lane's scan at which the chromatogram begins
            ("chromatogram", pa.list_(pa.float32())),
        ]
    ),
)


def fingerprint(store: RunStore) -> int:
    """Tells apart two stores of one name, so that features are never read against other scans than their own."""
    columns = (store.scans(lane, name) for lane in range(len(store.lanes)) for name in ("time", "peak_count"))
    return zlib.crc32(b"".join(column.tobytes() for column in columns))


class FeatureFile(Shared):
    """The metadata lists row groups under `precursor_groups` and, by lane with their times, under `fragment_groups`."""

    def __init__(self, path: Path, store: RunStore) -> None:
        self.path = path
        self.store = store
        self._file, self.metadata = open_table(path, FEATURES)
        self._names = self._file.schema_arrow.names
        if self.metadata["run"] != store.run or self.metadata["store"] != fingerprint(store):
            cause = f"these features of '{self.metadata['run']}' were not traced from {store.path}"
            raise InputError(path, cause, "Give the run store and the features of one run")

    def __reduce__(self) -> tuple[Any, ...]:
        return FeatureFile, (self.path, self.store)

    @property
    def identity(self) -> int:
        """Later files carry it, as they refer to these features by their rows."""
        return zlib.crc32(json.dumps(self.metadata, sort_keys=True).encode())

    def _read(self, groups: list[int], columns: list[str] | None = None) -> pa.Table:
        with reading(self.path, FEATURES):
            table = self._file.read_row_groups(groups, columns, use_threads=False)
        return table.combine_chunks().replace_schema_metadata()

    def precursors(self) -> pa.Table:
        """In order of time."""
        return self._read(self.metadata["precursor_groups"])

    def fragments(
        self, lane: int, begin: float = -math.inf, end: float = math.inf, *, chromatograms: bool = True
    ) -> pa.Table:
        """The fragments of a lane whose apex lies between two times."""
        groups = self.metadata["fragment_groups"].get(str(lane), [])
        columns = [name for name in self._names if chromatograms or name != "chromatogram"]
        table = self._read([group for group, first, last in groups if first <= end and last >= begin], columns)
        time = numbers(table["time"])
        inside = (time >= begin) & (time <= end)
        return table if inside.all() else table.filter(inside)


def rows_between(features: pa.Table, begin: float, end: float) -> tuple[int, int]:
    """The range of the rows, in order of time, that peak from `begin` to before `end`. Its cost is not the run's."""
    first, last = np.searchsorted(features["time"].to_numpy(), [begin, end])
    return int(first), int(last)


def features_between(features: pa.Table, begin: float, end: float) -> pa.Table:
    first, last = rows_between(features, begin, end)
    return features.slice(first, last - first)
