"""From a spectra file to queries: the strongest peaks, on a common scale."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.errors import InputError
from unbraid.formats.runs.readers import read_scans
from unbraid.open_search.engine import Tolerances
from unbraid.open_search.scoring import HIGHEST_MZ, Queries
from unbraid.runtime.files import open_binary, run_name
from unbraid.runtime.kernels import Array, kernel, starts_of, threshold_for
from unbraid.runtime.parcels import Shared
from unbraid.settings import SearchSettings
from unbraid.tables.columns import flat_column, numbers, with_columns
from unbraid.tables.parquet import Metadata, gather_rows, open_table, reading
from unbraid.tables.spectra import SPECTRA, deisotoped, spectra_of_scans

SPECTRA_PER_BATCH = 50_000  # this and the next two are budgets of memory
SPECTRA_PER_COPY = 2_000
ROWS_PER_TASK = 4000
HEAD_COLUMNS = ["time", "precursor_mz", "precursor_intensity", "charge", "feature"]
HIGHEST_CHARGE = 15


def _dda_spectra(path: Path) -> pa.Table:
    table = spectra_of_scans([scan for scan in read_scans(path) if scan.level == 2 and scan.precursor_mz > 0])
    if table.num_rows == 0:
        raise InputError(path, "it holds no MS2 spectrum with a precursor", "Give DDA spectra or pseudo-spectra")
    if len(np.unique(numbers(table["precursor_mz"]))) < table.num_rows / 3 and (
        np.median(numbers(table["window_high"]) - numbers(table["window_low"])) > 3
    ):
        raise InputError(path, "these are multiplexed DIA scans", "Use `unbraid run`, or search the output of demux")
    return deisotoped(table)


class SpectraFile(Shared):
    """The spectra of a Parquet, mzML, mzXML or MGF file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._table: pa.Table | None = None
        self.origin: Metadata = {"run": run_name(path), "settings": {}}
        with open_binary(path) as file:
            is_parquet = file.read(4) == b"PAR1"
        if is_parquet:
            stored, self.origin = open_table(path, SPECTRA)
            with stored, reading(path, SPECTRA):
                self.heads = stored.read(HEAD_COLUMNS, use_threads=False)
        else:
            self._table = _dda_spectra(path)
            self.heads = self._table.select(HEAD_COLUMNS)
        self.run: str = self.origin["run"]
        self.count: int = self.heads.num_rows

    def take(self, rows: Array) -> pa.Table:
        """The spectra of some rising rows."""
        if self._table is not None:
            return self._table.take(rows)
        return gather_rows(self.path, SPECTRA, np.bincount(rows, minlength=self.count) > 0, rows_per_task=ROWS_PER_TASK)

    def batches(self) -> list[Array]:
        return np.array_split(np.arange(self.count), max(1, -(-self.count // SPECTRA_PER_BATCH)))


@kernel
def _strongest(start: Array, mz: Array, intensity: Array, most: int, factor: float) -> tuple[Array, Array, Array]:
    kept_start = np.zeros(len(start), np.int64)
    capacity = min(len(mz), 2 * most * len(start))
    kept_mz = np.empty(capacity)
    kept_intensity = np.empty(capacity, np.float32)
    count = 0
    for spectrum in range(len(start) - 1):
        heights = intensity[start[spectrum] : start[spectrum + 1]]
        low = threshold_for(heights, most)
        top = 0.0
        for height in heights:
            top = max(top, height)
        for peak in range(start[spectrum], start[spectrum + 1]):
            if intensity[peak] > low and 1 < mz[peak] < HIGHEST_MZ and count - kept_start[spectrum] < 2 * most:
                kept_mz[count] = mz[peak] * factor
                kept_intensity[count] = 100 * np.sqrt(intensity[peak] / top)
                count += 1
        kept_start[spectrum + 1] = count
    return kept_start, kept_mz[:count], kept_intensity[:count]


def make_queries(spectra: pa.Table, settings: SearchSettings, tolerances: Tolerances) -> Queries:
    """Queries with square-root intensities, and the run's systematic errors taken out of their m/z."""
    factor = 1 / (1 + 1e-6 * tolerances.fragment_offset)
    parts = []
    for first in range(0, max(spectra.num_rows, 1), SPECTRA_PER_COPY):
        part = spectra.slice(first, SPECTRA_PER_COPY)
        start, mz = flat_column(part["mz"])
        _, intensity = flat_column(part["intensity"])
        start, mz, intensity = _strongest(start, mz, intensity, settings.search_peaks, factor)
        parts.append((np.diff(start), mz, intensity))
    counts, *peaks = map(np.concatenate, zip(*parts, strict=True))
    precursor_mz = numbers(spectra["precursor_mz"]) / (1 + 1e-6 * tolerances.precursor_offset)
    charge = numbers(spectra["charge"]).astype(np.int64).clip(0, HIGHEST_CHARGE)
    window = numbers(spectra["window_low"]), numbers(spectra["window_high"])
    return Queries(precursor_mz, charge, *window, starts_of(counts), *peaks)


def with_suspects(spectra: pa.Table) -> pa.Table:
    """Spectra with no precursor, followed by a copy for each precursor that demux suspects them of."""
    suspects = spectra["suspects"].combine_chunks()
    copies = spectra.take(pc.list_parent_indices(suspects))
    fields = suspects.flatten()
    return pa.concat_tables(
        [spectra, with_columns(copies, {field.name: fields.field(field.name) for field in fields.type})]
    )
