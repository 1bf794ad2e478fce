"""Ordinary public files that were once misread or refused, each with its right value."""

import numpy as np
import pytest
from convert.helpers import store_of

from unbraid.convert import convert, inspect_run
from unbraid.errors import InputError
from unbraid.formats.runs.readers import read_scans


@pytest.fixture
def odd(real_data):
    return real_data / "odd"


def test_a_stellar_file(odd, tmp_path):
    counts = convert(odd / "stellar-dda.raw", tmp_path / "run.parquet")
    assert (counts["ms1_scans"], counts["ms2_scans"], counts["lanes"]) == (3, 60, 2)
    assert inspect_run(odd / "stellar-dda.raw")["instrument"] == "Stellar"


def test_a_tribrid_file_has_the_vendors_precursors(odd):
    ours, vendors = (list(read_scans(odd / f"fusion-ethcd.{suffix}")) for suffix in ("raw", "vendor.mzML"))
    assert len(ours) == len(vendors) == 6
    for one, other in zip(ours[1:], vendors[1:], strict=True):
        facts = ([s.time, s.precursor_mz, s.precursor_charge, *s.window, *s.other_windows] for s in (one, other))
        assert next(facts) == pytest.approx(next(facts), abs=1e-5)


def test_a_window_lies_around_the_target(odd):
    (scan,) = (scan for scan in read_scans(odd / "target-not-monoisotopic.raw") if scan.number == 74)
    assert (*scan.window, scan.precursor_mz) == pytest.approx((791.55, 792.95, 791.75), abs=0.005)


def test_polarity_switching_gives_the_positive_scans_and_the_true_cause(odd, tmp_path):
    assert [scan.number for scan in read_scans(odd / "polarity-switching.raw")] == list(range(2, 33, 2))
    with pytest.raises(InputError, match="switches polarity, and its positive scans hold no usable MS2"):
        convert(odd / "polarity-switching.raw", tmp_path / "run.parquet")


def test_the_mobility_array_of_openms(odd, tmp_path):
    store = store_of(odd / "openms-mobility.mzML", tmp_path)
    mobility = np.concatenate([store.read(lane).mobility for lane in range(len(store.lanes))])
    assert len(mobility) == 32_207 and 0.5 < mobility.min() < mobility.max() < 1.7


def test_centroided_ms2_scans_keep_all_their_peaks(odd, tmp_path):
    store = store_of(odd / "centroided-ms2.mzXML", tmp_path)
    assert (len(store.scans(1, "time")), len(store.read(1).mz)) == (63, 12_465)
    assert store.scans(1, "precursor_mz")[0] == 574.3337  # only its filter line has it
    assert store.scans(0, "peak_count")[0] < 7257 / 5  # MS1 is a profile


def test_a_short_dda_run(odd, tmp_path):
    assert [lane.kind for lane in store_of(odd / "short-dda.mzML", tmp_path).lanes] == ["ms1", "dda"]


def test_drift_bins_are_named_and_the_remedy_works(odd, tmp_path):
    with pytest.raises(InputError, match=r"drift time.*--sum-bins"):
        store_of(odd / "drift-bins.mzML", tmp_path)
    store, scans = store_of(odd / "drift-bins.mzML", tmp_path, sum_bins=True), list(read_scans(odd / "drift-bins.mzML"))
    peaks = [store.read(lane) for lane in range(len(store.lanes))]
    assert sum(len(own.time) for own in peaks) == len({scan.time for scan in scans})
    assert sum(own.intensity.sum() for own in peaks) == pytest.approx(sum(scan.intensity.sum() for scan in scans))


def test_mzmlb(odd, tmp_path):
    import h5py

    scans = list(read_scans(odd / "run.mzMLb"))
    assert [sum(scan.level == level for scan in scans) for level in (1, 2)] == [14, 34]
    with h5py.File(odd / "run.mzMLb") as file:
        assert max(scan.intensity.max() for scan in scans) == file["spectrum_intensity_f32"][:].max()
    assert [lane.kind for lane in store_of(odd / "run.mzMLb", tmp_path).lanes] == ["ms1", "dda"]
