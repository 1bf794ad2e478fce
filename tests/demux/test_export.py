import re

import numpy as np

from unbraid.demux.export import export_spectra
from unbraid.formats.runs.readers import read_scans
from unbraid.tables.parquet import write_table
from unbraid.tables.scan import Scan
from unbraid.tables.spectra import SPECTRA, spectra_of_scans


def test_mzml_holds_the_strongest_peaks_and_a_window_only_where_the_charge_is_unknown(tmp_path):
    rng = np.random.default_rng(3)
    scans = [
        Scan(
            number, 2, number, 200 + np.arange(size, dtype="f4"), 1 + rng.permutation(size).astype("f4"),
            window=(400, 425), precursor_mz=410.0, precursor_charge=number % 2 * 2,
        )
        for number, size in enumerate([30, 0, 4, 10, 11, 0], 1)
    ]  # fmt: skip
    write_table(spectra := tmp_path / "spectra.parquet", SPECTRA, spectra_of_scans(scans), {"run": "run"})
    export_spectra(spectra, tmp_path / "run.mzML", None, 10)
    for read, scan in zip(read_scans(tmp_path / "run.mzML"), scans, strict=True):
        np.testing.assert_array_equal(read.mz, scan.mz[scan.intensity > len(scan.mz) - 10])
        assert read.window == (None if scan.precursor_charge else (400, 425))
    unitless = set(re.findall(r'name="([^"]*)"(?: value="[^"]*")?/>', (tmp_path / "run.mzML").read_text()))
    assert "charge state" in unitless
    assert not [name for name in unitless if re.search("m/z|intensity|offset|time|mobility", name)]
