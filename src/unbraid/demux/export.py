"""Pseudo-spectra as scans, for the mzML and MGF that other engines read."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from unbraid.formats.runs.mgf_writer import write_mgf
from unbraid.formats.runs.mzml_writer import write_mzml
from unbraid.runtime.kernels import Array, starts_of
from unbraid.tables.columns import flat_column
from unbraid.tables.parquet import open_table
from unbraid.tables.scan import Scan
from unbraid.tables.spectra import SPECTRA, SPECTRUM_FIELDS


def _strongest(start: Array, mz: Array, intensity: Array, most: int) -> tuple[Array, Array, Array]:
    """The `most` highest peaks of each spectrum, in their order."""
    counts = np.diff(start)
    # Positive floats sort as their bits do, so one sort of keys ranks the peaks of all spectra.
    keys = np.repeat(np.arange(len(counts)), counts) << 32 | intensity.view(np.int32)
    floor = np.sort(keys)[np.repeat(np.maximum(start[1:] - most, start[:-1]), counts)]
    kept = keys >= floor
    return starts_of(kept)[start], mz[kept], intensity[kept]


def _scans(spectra: Path, most_peaks: int | None = None) -> Iterator[Scan]:
    file, _ = open_table(spectra, SPECTRA)
    with file:
        for batch in file.iter_batches(4000, use_threads=False):
            (start, mz), (_, intensity) = flat_column(batch["mz"]), flat_column(batch["intensity"])
            if most_peaks:
                start, mz, intensity = _strongest(start, mz, intensity, most_peaks)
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


def _for_search(scan: Scan) -> Scan:
    """An engine needs the window only where the precursor is in doubt."""
    if scan.precursor_charge:
        scan.window = None
    return scan


def export_spectra(
    spectra: Path, count: int, run: str, mzml: Path | None, mgf: Path | None, mzml_peaks: int | None = None
) -> None:
    if mzml:
        write_mzml(mzml, map(_for_search, _scans(spectra, mzml_peaks)), count, run, compact=True)
    if mgf:
        write_mgf(mgf, _scans(spectra), run)
