import gzip
import os

import numpy as np
import pytest
from formats.raw_bytes import FIELDS, Made, raw_bytes

from unbraid.errors import InputError
from unbraid.formats.runs.readers import identify, read_scans, read_source

SCANS = [
    Made(ranges=((350.0, 500.0), (700.0, 900.0)), trailer=(0, -1, -1, -1, True, -45)),
    Made(negative=True),
    Made(((600.5, 1.0, 0),), name="a name", dependent=True, trailer=(2, 600.0, 1.5, 0.25, False, -45)),
    Made(((700.0, 2.0, 0), (0.0, 2.0, 0)), profile=True, trailer=(3, 650.0, 2, 700, False, 0)),
    Made(((502.0, 4.0, 0), (810.0, 4.0, 0), (502.0, 4.0, 0))),
]
REAL = [
    "dia/exploris-staggered.raw", "odd/stellar-dda.raw", "odd/fusion-ethcd.raw", "odd/target-not-monoisotopic.raw",
    "odd/polarity-switching.raw",
]  # fmt: skip


def read(tmp_path, data):
    (tmp_path / "run.raw").write_bytes(data)
    return list(read_scans(tmp_path / "run.raw"))


@pytest.mark.parametrize("version", [57, 62, 63, 64, 66])
def test_events_of_every_length_in_every_version(tmp_path, version):
    boxes, chosen, supplemented, multiplexed = read(tmp_path, raw_bytes(SCANS, version))
    assert (boxes.level, boxes.scan_ranges, boxes.faims_voltage) == (1, SCANS[0].ranges, -45)
    assert boxes.mz.tolist() == [360, 710]
    assert (chosen.number, chosen.time, chosen.faims_voltage) == (3, pytest.approx(3), None)
    assert (chosen.window, chosen.precursor_mz, chosen.precursor_charge) == ((600, 601.5), 600, 2)
    assert (supplemented.window, supplemented.other_windows, supplemented.precursor_mz) == ((699, 701), (), 700)
    assert supplemented.mz.tolist() == pytest.approx([360])
    assert (multiplexed.window, multiplexed.other_windows) == ((500, 504), ((808, 812),))


def test_an_offset_in_the_event_moves_the_window(tmp_path):
    assert read(tmp_path, raw_bytes([Made(((600.0, 2.0, 0.5),))]))[0].window == (599.5, 601.5)


def test_what_cannot_be_read_is_named(tmp_path):
    data = raw_bytes(SCANS)
    for changed, cause in ((gzip.compress(data), "Unpack"), (data[:36] + b"\x2f" + data[37:], "version 47")):
        with pytest.raises(InputError, match=cause):
            read(tmp_path, changed)


@pytest.mark.parametrize("version", [63, 66])
def test_a_mutated_file_is_read_soundly_or_refused(tmp_path, version):
    random, data = np.random.default_rng(0), np.frombuffer(raw_bytes(SCANS, version), np.uint8)
    # Most of the file is padding, so changes go next to bytes that say something.
    places = np.clip(np.flatnonzero(data)[:, None] + np.arange(-3, 4), 0, len(data) - 1).ravel()
    refused, rounds = 0, int(os.environ.get("UNBRAID_FUZZ_ROUNDS", 300))
    for _ in range(rounds):
        changed, count = data.copy(), random.integers(1, 4)
        changed[random.choice(places, count)] = random.choice([0, 1, 127, 255, *random.integers(256, size=4)], count)
        try:
            for scan in read(tmp_path, changed[: random.choice([len(data)] * 9 + [random.choice(places)])].tobytes()):
                assert (np.diff(scan.mz) >= 0).all() and np.isfinite([scan.time, *(scan.window or ())]).all()
        except InputError:
            refused += 1
    assert 0 < refused < rounds


@pytest.mark.parametrize("name", REAL)
def test_the_peaks_of_real_files_are_those_that_opentfraw_reads(real_data, name):
    other = pytest.importorskip("opentfraw").RawFile(str(real_data / name))
    scans = list(read_source(source := identify(real_data / name), "native"))
    assert len(scans) + source.skipped["negative"] == other.num_scans
    for scan in scans:
        mz, intensity = other.peaks(scan.number)
        assert np.array_equal(scan.mz, np.sort(mz[intensity > 0].astype(np.float32)))
        assert scan.intensity.sum() == pytest.approx(intensity.sum(), rel=1e-5)


def source_of(tmp_path, data):
    (tmp_path / "run.raw").write_bytes(data)
    source = identify(tmp_path / "run.raw")
    return source, list(read_source(source, "native"))


@pytest.mark.parametrize(
    ("reported", "low", "warnings"),
    [(["Original"], 599.5, 0), (["Offset"], 599, 0), (["Offset", "Original"], 599.5, 1)],
)
def test_an_offset_that_is_in_the_reported_mass_is_not_added_again(tmp_path, reported, low, warnings):
    method = "".join(f"\t\tReported Mass = {kind} Mass\r\n" for kind in reported)
    source, (scan,) = source_of(tmp_path, raw_bytes([Made(((600.0, 2.0, 0.5),))], method=method))
    assert (scan.window, len(source.warnings)) == ((low, low + 2), warnings)


def test_an_old_event_holds_no_width_so_that_of_the_method_is_taken(tmp_path):
    scans = [Made(((600.0, 1.0, 0),))]
    source, (scan,) = source_of(tmp_path, raw_bytes(scans, 64, "   Isolation Width:      2.00\r\n"))
    assert (scan.window, source.warnings) == ((599, 601), [])
    source, (scan,) = source_of(tmp_path, raw_bytes(scans, 64))
    assert scan.window is None and "isolation width" in source.warnings[0]
    assert source_of(tmp_path, raw_bytes(scans, 66))[1][0].window == (599.5, 600.5)


def test_faims_voltages_are_read_without_a_charge_state_and_never_lost_in_silence(tmp_path):
    def renamed(data, *labels):
        for label in labels:
            data = data.replace(label.encode("utf-16-le"), label.lower().encode("utf-16-le"))
        return data

    source, scans = source_of(tmp_path, renamed(raw_bytes(SCANS), "Charge State:"))
    assert (scans[0].faims_voltage, source.warnings) == (-45, [])
    source, scans = source_of(tmp_path, renamed(raw_bytes(SCANS), *(label for *_, label in FIELDS)))
    assert scans[0].faims_voltage is None and "FAIMS voltages" in source.warnings[0]
