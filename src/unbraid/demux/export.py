"""Pseudo-spectra as scans, for the mzML and MGF that other engines read."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from unbraid.formats.runs.mgf_writer import write_mgf
from unbraid.formats.runs.mzml_compact import CompactSpectra, write_compact_mzml
from unbraid.runtime.kernels import Array, leaf, threshold_for
from unbraid.tables.columns import flat_column, numbers
from unbraid.tables.parquet import open_table
from unbraid.tables.scan import Scan
from unbraid.tables.spectra import SPECTRA, SPECTRUM_FIELDS

SPECTRA_PER_BATCH = 2000  # a budget
COMPACT_COLUMNS = (
    "spectrum",
    "time",
    "mobility",
    "charge",
    "precursor_intensity",
    "precursor_mz",
    "window_low",
    "window_high",
)


@leaf
def _mark_strongest(start: Array, intensity: Array, most: int, kept: Array) -> None:
    """The `most` highest peaks of each spectrum, and any that are as high."""
    for spectrum in range(len(start) - 1):
        heights = intensity[start[spectrum] : start[spectrum + 1]]
        marks = kept[start[spectrum] :]
        floor = threshold_for(heights, most) if len(heights) > most else -1.0
        for peak in range(len(heights)):
            marks[peak] = heights[peak] > floor


def _compact(batch: pa.RecordBatch, most_peaks: int | None) -> CompactSpectra:
    start, mz = flat_column(batch["mz"])
    _, intensity = flat_column(batch["intensity"])
    _mark_strongest(start, intensity, most_peaks or len(mz), kept := np.empty(len(mz), bool))
    *head, charge, height, precursor_mz, low, high = (numbers(batch[name]) for name in COMPACT_COLUMNS)
    # A spectrum seeded by fragments carries its window's centre. With a charge, no engine needs the window.
    precursor = np.where(np.isnan(precursor_mz), (low + high) / 2, precursor_mz), np.where(charge, np.nan, low)
    rows = np.flatnonzero(kept)
    peaks = np.searchsorted(rows, start), mz.take(rows), intensity.take(rows)
    return CompactSpectra._make([*head, charge, height, *precursor, high, *peaks])


def _scans(spectra: Path) -> Iterator[Scan]:
    file, _ = open_table(spectra, SPECTRA)
    with file:
        for batch in file.iter_batches(SPECTRA_PER_BATCH, use_threads=False):
            start, mz = flat_column(batch["mz"])
            _, intensity = flat_column(batch["intensity"])
            for row, first, end in zip(
                batch.select([*dict(SPECTRUM_FIELDS), "charge"]).to_pylist(), start, start[1:], strict=False
            ):
                centre = (row["window_low"] + row["window_high"]) / 2
                yield Scan(
                    row["spectrum"],
                    2,
                    row["time"],
                    mz[first:end],
                    intensity[first:end],
                    window=None if math.isnan(row["window_low"]) else (row["window_low"], row["window_high"]),
                    # A spectrum seeded by fragments carries its window's centre, with no charge.
                    precursor_mz=centre if math.isnan(row["precursor_mz"]) else row["precursor_mz"],
                    precursor_charge=row["charge"],
                    precursor_mobility=row["mobility"] or math.nan,
                    precursor_intensity=row["precursor_intensity"],
                )


def export_spectra(spectra: Path, mzml: Path | None, mgf: Path | None, mzml_peaks: int | None = None) -> dict[str, int]:
    file, metadata = open_table(spectra, SPECTRA)
    with file:
        count = file.metadata.num_rows
        if mzml:
            batches = file.iter_batches(SPECTRA_PER_BATCH, use_threads=False)
            write_compact_mzml(mzml, (_compact(batch, mzml_peaks) for batch in batches), count, metadata["run"])
    if mgf:
        write_mgf(mgf, _scans(spectra), metadata["run"])
    return {"spectra": count}
