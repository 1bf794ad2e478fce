"""Pseudo-spectra as scans, for the mzML and MGF that other engines read."""

import math
from collections.abc import Iterator
from pathlib import Path

from unbraid.formats.runs.mgf_writer import write_mgf
from unbraid.formats.runs.mzml_writer import write_mzml
from unbraid.tables.columns import flat_column
from unbraid.tables.parquet import open_table
from unbraid.tables.scan import Scan
from unbraid.tables.spectra import SPECTRA, SPECTRUM_FIELDS


def _scans(spectra: Path) -> Iterator[Scan]:
    file, _ = open_table(spectra, SPECTRA)
    with file:
        for batch in file.iter_batches(4000, use_threads=False):
            (start, mz), (_, intensity) = flat_column(batch["mz"]), flat_column(batch["intensity"])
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


def export_spectra(spectra: Path, count: int, run: str, mzml: Path | None, mgf: Path | None) -> None:
    if mzml:
        write_mzml(mzml, _scans(spectra), count, run, compact=True)
    if mgf:
        write_mgf(mgf, _scans(spectra), run)
