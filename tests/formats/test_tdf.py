import shutil
import sqlite3
from contextlib import closing, suppress
from importlib import metadata, util

import numpy as np
import pytest
import zstandard

from unbraid.errors import InputError
from unbraid.formats.runs.pasef import FramePeaks, Window
from unbraid.formats.runs.readers import identify, read_source
from unbraid.formats.runs.tdf import TdfRun
from unbraid.formats.runs.tdf_blobs import decode_frame, encode_frame
from unbraid.formats.runs.tdf_calibration import tof_to_mz
from unbraid.formats.runs.tdf_writer import Frame, write_tdf
from unbraid.simulate import simulate

HAS_ALPHATIMS = util.find_spec("alphatims") is not None and metadata.version("pandas").startswith("2.")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("tims"), "diapasef", minutes=0.05, load=0.05, name="a b#?%ü").run


def read(path, reader="native"):
    return list(read_source(identify(path), reader))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def lzf_blob(real_data):
    path = real_data / "tims/dda-compression-1-truncated.d"
    with closing(sqlite3.connect((path / "analysis.tdf").absolute().as_uri() + "?immutable=1", uri=True)) as database:
        (offset,) = database.execute("SELECT TimsId FROM Frames WHERE Id = 2").fetchone()
    data = (path / "analysis.tdf_bin").read_bytes()[offset:]
    return data[: int.from_bytes(data[:4], "little")]


def plain_lzf(data):
    out, data = bytearray(), iter(data)
    for control in data:
        if control < 32:
            out += bytes(next(data) for _ in range(control + 1))
            continue
        length = (control >> 5) + (next(data) if control >> 5 == 7 else 0) + 2
        back = ((control & 31) << 8) + next(data) + 1
        for _ in range(length):
            out.append(out[-back])
    return out


def test_compression_1_against_plain_python(real_data):
    blob, expected = lzf_blob(real_data), []
    offsets = np.frombuffer(blob, "<u4", int.from_bytes(blob[4:8], "little") + 1, 8)
    for scan in range(len(offsets) - 1):
        tof = 0
        for word in np.frombuffer(plain_lzf(blob[offsets[scan] : offsets[scan + 1]]), "<i4").tolist():
            expected += [(scan, tof, word)] * (word > 0)
            tof += -word if word < 0 else 1
    peaks = decode_frame(blob, 1)
    scans = np.repeat(np.arange(len(peaks.start) - 1), np.diff(peaks.start))
    assert len(expected) > 100
    assert list(zip(scans, peaks.tof, peaks.intensity, strict=True)) == expected


def test_compression_2_round_trip():
    peaks = FramePeaks(np.array([0, 0, 2, 2, 3]), np.array([0, 399_000, 7]), np.array([70_000, 1, 9]))
    np.testing.assert_equal(tuple(decode_frame(encode_frame(peaks), 2)), tuple(peaks))


@pytest.mark.parametrize("compression", [1, 2])
def test_damaged_blobs_never_read_out_of_bounds(real_data, compression):
    rng, whole = np.random.default_rng(3), lzf_blob(real_data)
    whole = whole if compression == 1 else encode_frame(decode_frame(whole, 1))
    for _ in range(200):
        blob = np.frombuffer(whole, np.uint8).copy()
        blob[rng.integers(len(blob), size=2)] = rng.integers(256, size=2)
        with suppress(ValueError):
            peaks = decode_frame(blob.tobytes(), compression)
            assert (np.diff(peaks.start) >= 0).all()
            assert peaks.start[-1] == len(peaks.tof) == len(peaks.intensity)


def test_fuzzed_frames_give_only_input_errors(tmp_path):
    """Damage goes inside the compression too, where zstd's own checks do not catch it."""
    rng, refused = np.random.default_rng(5), 0
    peaks = FramePeaks(np.arange(0, 41, 2), np.tile([50_000, 90_000], 20), np.arange(1, 41))
    write_tdf(
        tmp_path, [Frame(1, 0, peaks), Frame(2, 1, peaks)], [[Window(s, s + 1, 900 - s, 30) for s in range(20)]], ""
    )
    whole = encode_frame(peaks)
    for attempt in range(400):
        inside = attempt % 2
        data = bytearray(zstandard.decompress(whole[8:]) if inside else whole)
        data[rng.integers(len(data))] = rng.choice([0, 1, 127, 255, rng.integers(256)])
        data = data[: rng.integers(len(data))] if attempt % 10 < 2 else data
        if inside:
            packed = zstandard.compress(data)
            data = (8 + len(packed)).to_bytes(4, "little") + whole[4:8] + packed
        (tmp_path / "analysis.tdf_bin").write_bytes(whole + data)
        try:
            assert all(np.isfinite(scan.mz).all() and len(scan.mz) <= 40 for scan in read(tmp_path))
        except InputError:
            refused += 1
    assert 100 < refused < 400


def test_a_frame_beyond_the_limit_is_refused_unexpanded():
    header = zstandard.FRAME_HEADER + b"\xe0" + (2**40).to_bytes(8, "little")
    with pytest.raises(ValueError, match="limit of 512 MB"):
        decode_frame(bytes(4) + (10).to_bytes(4, "little") + header + bytes(20), 2)


def test_mz_model_2_against_a_root_finder(real_data):
    path = real_data / "tims/dda-mz-model-2.d"
    with closing(sqlite3.connect((path / "analysis.tdf").absolute().as_uri() + "?immutable=1", uri=True)) as database:
        database.row_factory = sqlite3.Row
        row = dict(database.execute("SELECT * FROM MzCalibration").fetchone())
        limits = dict(database.execute("SELECT Key, Value FROM GlobalMetadata").fetchall())
    tof = np.array([0, 150_000, 250_000, int(limits["DigitizerNumSamples"]) - 1])
    mz = tof_to_mz(row, row["T1"], row["T2"], tof)
    assert mz[[0, -1]] == pytest.approx([float(limits["MzAcqRangeLower"]), float(limits["MzAcqRangeUpper"])], rel=2e-3)
    for index, found in zip(tof[1:3], mz[1:3], strict=True):
        flight = index * row["DigitizerTimebase"] + row["DigitizerDelay"] - row["C0"]
        u = np.abs(np.roots([row["C2"], 1e6 / row["C1"] ** 0.5, -flight])).min() ** 2
        assert found == pytest.approx(u - sum(row[f"C{8 + k}"] * u**k for k in range(row["C7"])), rel=1e-9)
    tables = TdfRun(identify(path))
    assert len(tables.scans(tables.frames[-1], None)[0].mz) == tables.frames[-1]["NumPeaks"]


def test_newer_pages_are_read_and_the_folder_is_left_alone(run, tmp_path):
    live = shutil.copytree(run, tmp_path / "live.d")
    with closing(sqlite3.connect(live / "analysis.tdf", isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("UPDATE Frames SET Time = Time + 100")
        copy = shutil.copytree(live, tmp_path / "copy.d", ignore=shutil.ignore_patterns("*-shm"))
    before = contents(copy)
    assert read(copy)[0].time == pytest.approx(read(run)[0].time + 100)
    assert contents(copy) == before


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE Frames SET TimsId = TimsId + 3 WHERE Id = 4",
        "UPDATE Frames SET TimsId = -1 WHERE Id = 4",
        "UPDATE Frames SET AccumulationTime = 0",
        "UPDATE Frames SET MzCalibration = 9",
        "UPDATE MzCalibration SET C1 = NULL",
        "UPDATE MzCalibration SET ModelType = 7",
        "UPDATE DiaFrameMsMsWindows SET IsolationMz = NULL",
        "DELETE FROM DiaFrameMsMsInfo WHERE Frame = 2",
        "DROP TABLE Frames",
    ],
)
def test_damaged_tables(run, tmp_path, damage):
    copy = shutil.copytree(run, tmp_path / "copy.d")
    with closing(sqlite3.connect(copy / "analysis.tdf", isolation_level=None)) as database:
        database.execute(damage)
    with pytest.raises(InputError):
        read(copy)


@pytest.mark.parametrize("name", ["analysis.tdf", "analysis.tdf_bin"])
def test_cut_off_parts(run, tmp_path, name):
    part = shutil.copytree(run, tmp_path / "copy.d") / name
    part.write_bytes(part.read_bytes()[:-5000])
    with pytest.raises(InputError, match="cut off"):
        read(part.parent)


def test_alphatims_is_refused_under_pandas_3(run, monkeypatch):
    monkeypatch.setattr(metadata, "version", {"alphatims": "1.1.1", "pandas": "3.0.0"}.get)
    with pytest.raises(InputError, match="pandas 3"):
        read(run, "alphatims")


@pytest.mark.skipif(not HAS_ALPHATIMS, reason="the alphatims extra is not installed")
@pytest.mark.parametrize("form", [".d", ".hdf"])
def test_alphatims_agrees_with_the_native_reader(run, tmp_path, form):
    path, before = run, contents(run)
    if form == ".hdf":
        from alphatims.bruker import TimsTOF

        TimsTOF(str(shutil.copytree(run, tmp_path / "copy.d"))).save_as_hdf(str(tmp_path), "saved.hdf")
        path = tmp_path / "saved.hdf"
    for scan, native in zip(read(path, "alphatims"), read(run), strict=True):
        assert (scan.number, scan.time, scan.window) == (native.number, native.time, native.window)
        np.testing.assert_allclose(scan.mz, native.mz, rtol=1.2e-7)
        np.testing.assert_allclose(scan.mobility, native.mobility, atol=1e-6)
        np.testing.assert_array_equal(scan.intensity, native.intensity % 2**16)
    assert contents(run) == before
