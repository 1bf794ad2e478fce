import base64
import sqlite3
import zlib
from contextlib import closing
from xml.etree import ElementTree

import numpy as np
import pytest
from convert.helpers import bounds

from unbraid.convert import convert, inspect_run
from unbraid.errors import InputError
from unbraid.formats.runs.readers import identify, read_source
from unbraid.tables.store import RunStore


def msconvert_spectra(path):
    """Window centre (0 for MS1), time, m/z, intensity and 1/K0, decoded here to stand apart from our readers."""
    for spectrum in ElementTree.parse(path).iterfind(".//{*}spectrum"):
        values = {term.get("name"): term.get("value") for term in spectrum.iterfind(".//{*}cvParam")}
        arrays = [np.frombuffer(zlib.decompress(base64.b64decode(b.text))) for b in spectrum.iterfind(".//{*}binary")]
        yield float(values.get("isolation window target m/z", 0)), float(values["scan start time"]), *arrays


@pytest.mark.parametrize("name", ["diapasef.d", "diapasef.msconvert.mzML"])
def test_every_diapasef_peak_agrees_with_msconvert(real_data, tmp_path, name):
    convert(real_data / "tims" / name, tmp_path / "run.parquet")
    store = RunStore(tmp_path / "run.parquet")
    lanes = {(lane.low + lane.high) / 2: index for index, lane in enumerate(store.lanes)}
    for centre, time, mz, intensity, mobility in msconvert_spectra(real_data / "tims/diapasef.msconvert.mzML"):
        peaks, lane = store.read(lanes[centre]), store.lanes[lanes.pop(centre)]
        ours, theirs = np.lexsort((peaks.mz, peaks.mobility)), np.lexsort((mz, mobility))
        np.testing.assert_allclose(peaks.mz[ours], mz[theirs], rtol=1e-7)
        np.testing.assert_allclose(peaks.mobility[ours], mobility[theirs], rtol=0, atol=1e-6)
        np.testing.assert_array_equal(peaks.intensity[ours], intensity[theirs])
        assert peaks.time == pytest.approx([time])
        assert (np.diff(peaks.mz) >= 0).all()
        assert lane.mobility_low - 1e-6 < mobility.min() < mobility.max() < lane.mobility_high + 1e-6
    assert not lanes


LANES = {
    "dia/exploris-staggered.raw": ["ms1"] + ["dia"] * 76,
    "dia/hela-staggered.mzML": ["ms1"] + ["dia"] * 76,
    "dia/msx-profile-no-ms1.mzML": ["dia"] * 100,
    "dia/overlap-profile-no-ms1.mzML": ["dia"] * 40,
    "dia/swath-hye.diaumpire.mzML": ["dda"],
    "dia/swath-hye.mzXML": ["ms1"] + ["dia"] * 64,
    "tims/dda-mz-model-2.d": ["ms1", "dda"],
    "tims/diapasef.d": ["ms1"] + ["dia"] * 8,
    "tims/diapasef.msconvert.mzML": ["ms1"] + ["dia"] * 8,
    "tims/midia-scheme.d": ["ms1"] + ["dia"] * 41,
    "dda/hek293-velos.mzML": ["ms1", "dda"],
    "dda/phospho.mzML": ["dda"],
    "dda/*.mgf": ["dda"],
}
MESSAGES = {
    "tims/dda-compression-1-truncated.d": "cut off.*frame 6",
    "tims/diapasef-no-bin.d": "tdf_bin is missing",
    "tims/one-peptide-points.tsv": "not a run",
    "dda/phospho.pep.xml": "not a run",
}


def test_no_real_file_is_left_out(real_data):
    present = {f"{folder}/{path.name}" for folder in ("dia", "tims") for path in (real_data / folder).iterdir()}
    assert present <= LANES.keys() | MESSAGES.keys()


@pytest.mark.parametrize("pattern", LANES)
def test_lanes_of_real_runs(real_data, tmp_path, pattern):
    paths = sorted(real_data.glob(pattern))
    assert paths
    for path in paths:
        convert(path, tmp_path / "run.parquet")
        assert [lane.kind for lane in RunStore(tmp_path / "run.parquet").lanes] == LANES[pattern]


@pytest.mark.parametrize("name", MESSAGES)
def test_messages_for_real_files(real_data, tmp_path, name):
    with pytest.raises(InputError, match=MESSAGES[name]) as refusal:
        convert(real_data / name, tmp_path / "run.parquet")
    assert not list(tmp_path.iterdir())
    assert inspect_run(real_data / name)["problems"] == [str(refusal.value)]


def test_a_raw_file_has_the_windows_and_base_peaks_that_it_states(real_data, tmp_path):
    import opentfraw

    for name in ("exploris-staggered.raw", "hela-staggered.mzML"):  # two runs of one method
        convert(real_data / "dia" / name, tmp_path / name)
    raw, other = RunStore(tmp_path / "exploris-staggered.raw"), RunStore(tmp_path / "hela-staggered.mzML")
    np.testing.assert_allclose(bounds(raw), bounds(other), atol=0.01)
    stated = opentfraw.RawFile(str(real_data / "dia/exploris-staggered.raw")).scan_table()["base_peak_mz"]
    for lane in range(len(raw.lanes)):
        peaks = raw.read(lane, 0, 1)
        assert peaks.mz[peaks.intensity.argmax()] == pytest.approx(stated[raw.scans(lane, "number")[0] - 1], rel=1e-6)


@pytest.mark.parametrize("kept", [100, 5_000, 1_500_000])
def test_a_cut_off_raw_file(real_data, tmp_path, kept):
    (path := tmp_path / "cut.raw").write_bytes((real_data / "dia/exploris-staggered.raw").read_bytes()[:kept])
    with pytest.raises(InputError, match="msconvert"):
        convert(path, tmp_path / "run.parquet")


def test_ddapasef_gives_each_precursor_once_with_all_its_ions(real_data, tmp_path):
    path = real_data / "tims/dda-mz-model-2.d"
    with closing(sqlite3.connect((path / "analysis.tdf").absolute().as_uri() + "?immutable=1", uri=True)) as database:
        stated = database.execute(
            "SELECT coalesce(MonoisotopicMz, LargestPeakMz), coalesce(Charge, 0) FROM Precursors"
        ).fetchall()
    convert(path, tmp_path / "run.parquet")
    store = RunStore(tmp_path / "run.parquet")
    assert sorted(zip(store.scans(1, "precursor_mz"), store.scans(1, "precursor_charge"), strict=True)) == sorted(
        stated
    )
    scans = [scan for scan in read_source(identify(path), "native") if scan.level == 2]
    assert all(scan.mobility_range[0] < scan.precursor_mobility < scan.mobility_range[1] for scan in scans)
    points = np.concatenate([scan.intensity for scan in scans])
    assert store.read(1).intensity.sum() == pytest.approx(points.sum())
    assert len(store.read(1).mz) < len(points)


def test_inspecting_a_real_run(real_data):
    report = inspect_run(real_data / "dia/swath-hye.mzXML")
    assert (report["instrument"], report["acquisition"], report["problems"]) == ("TripleTOF 6600", "dia", [])
    assert report["cycle_seconds"] * 34 == pytest.approx(60 * report["gradient_minutes"], rel=0.01)
