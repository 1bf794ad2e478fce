"""Spectra ready to search: pseudo-spectra, or the MS2 scans of a DDA run."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from unbraid.chemistry.isotopes import deisotope_spectra
from unbraid.runtime.kernels import Array, starts_of
from unbraid.tables.columns import flat_column, list_column, numbers
from unbraid.tables.parquet import TableFormat
from unbraid.tables.scan import Scan

DDA_ISOTOPE_TOLERANCE = 15e-6
SPECTRUM_FIELDS = [
    ("spectrum", pa.int64()),  # unique in a run and rising; the scan number in exported files
    ("time", pa.float64()),  # seconds
    ("mobility", pa.float32()),  # 1/K0; 0 in data without mobility
    ("faims", pa.float32()),  # compensation voltage; 0 in a run with one or none
    ("precursor_mz", pa.float64()),  # as measured, monoisotopic; NaN for a spectrum seeded by fragments
    ("precursor_intensity", pa.float32()),
    ("window_low", pa.float64()),
    ("window_high", pa.float64()),
    ("feature", pa.int64()),  # row of the precursor in the features file; -1 for none
]
SPECTRA = TableFormat(
    "spectra",
    1,
    "demux",
    pa.schema(
        [
            *SPECTRUM_FIELDS,
            ("charge", pa.int8()),  # 0 where unknown
            ("mz", pa.list_(pa.float32())),
            ("intensity", pa.list_(pa.float32())),
        ]
    ),
)


def spectrum_numbers(scan_numbers: Array) -> Array:
    """Spectra keep the file's scan numbers where those rise, and are otherwise counted from 1."""
    return scan_numbers if (np.diff(scan_numbers) > 0).all() else np.arange(len(scan_numbers)) + 1


def spectra_of_scans(scans: Sequence[Scan]) -> pa.Table:
    number = np.array([scan.number for scan in scans], np.int64)
    window = np.array([scan.window or (scan.precursor_mz,) * 2 for scan in scans]).reshape(-1, 2)
    start = starts_of(np.array([len(scan.mz) for scan in scans], np.int64))
    nothing = [np.empty(0, np.float32)]
    return SPECTRA.table(
        {
            "spectrum": spectrum_numbers(number),
            "time": np.array([scan.time for scan in scans], np.float64),
            "mobility": np.nan_to_num(np.array([scan.precursor_mobility for scan in scans], np.float32)),
            "precursor_mz": np.array([scan.precursor_mz for scan in scans]),
            "precursor_intensity": np.nan_to_num(np.array([scan.precursor_intensity for scan in scans], np.float32)),
            "window_low": window[:, 0],
            "window_high": window[:, 1],
            "faims": np.zeros(len(scans), np.float32),
            "feature": np.full(len(scans), -1),
            "charge": np.array([scan.precursor_charge for scan in scans], np.int8),
            "mz": list_column(start, np.concatenate(nothing + [scan.mz for scan in scans])),
            "intensity": list_column(start, np.concatenate(nothing + [scan.intensity for scan in scans])),
        }
    )


def deisotoped(spectra: pa.Table) -> pa.Table:
    """DDA spectra with their isotopes folded in and their fragments restated at charge 1, as pseudo-spectra are."""
    start, mz = flat_column(spectra["mz"])
    intensity = flat_column(spectra["intensity"])[1]
    start, mz, intensity = deisotope_spectra(start, mz, intensity, numbers(spectra["charge"]), DDA_ISOTOPE_TOLERANCE)
    columns = {name: spectra[name] for name in spectra.column_names}
    return SPECTRA.table(columns | {"mz": list_column(start, mz), "intensity": list_column(start, intensity)})
