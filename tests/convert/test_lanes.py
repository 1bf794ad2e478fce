"""Each scheme of windows, as small mzML files."""

import cProfile
import pstats
import resource

import numpy as np
import pytest
from convert.helpers import WINDOWS, bounds, cycles, store_of, stored
from formats.mzml_text import array, spectrum, term, write

from unbraid.convert import convert
from unbraid.errors import InputError
from unbraid.formats.runs.mzml_writer import write_mzml
from unbraid.tables.scan import Scan

LEVEL_2 = term(1000511, 2)


def boxes(*ranges):
    return "".join(f"<scanWindow>{term(1000501, low)}{term(1000500, high)}</scanWindow>" for low, high in ranges)


@pytest.mark.parametrize(
    "windows",
    [
        [(403, 6), (411, 10), (431, 30), (496, 100)],
        [(centre, 21) for centre, _ in WINDOWS],
        [*((410 + 20.03 * i, 20.1) for i in range(5)), *((420.2 + 19.98 * i, 19.9) for i in range(5))],
        [(402 + 12 * i, 4) for i in range(10)],
        [(501 + 2 * i, 2) for i in range(50)],
    ],
    ids=["variable", "margins", "uneven staggered", "gaps", "gas-phase fraction"],
)
def test_fixed_windows_in_a_run_that_starts_in_mid_cycle(tmp_path, windows):
    store = stored(tmp_path, cycles(windows)[3:])
    np.testing.assert_allclose(bounds(store), sorted((mz - width / 2, mz + width / 2) for mz, width in windows))


def test_windows_that_change_once_keep_their_own_lanes(tmp_path):
    steps = [(410 + 20 * i + 7 * (cycle >= 20), 20) for cycle in range(40) for i in range(4)]
    store = stored(tmp_path, [spectrum(time, window) for time, window in enumerate(steps)])
    assert [len(store.scans(lane, "time")) for lane in range(len(store.lanes))] == [20] * 8
    assert len(store.read(0).isolated_low) == 0


@pytest.mark.parametrize(("drift", "still"), [(0.02, 0), (0.5, 0), (0.5, 40)])
def test_sliding_windows_become_pseudo_windows(tmp_path, drift, still):
    centres = np.array([410 + 20 * i + drift * max(cycle - still, 0) for cycle in range(80) for i in range(6)])
    store = stored(tmp_path, [spectrum(t, (mz, 20), mz=[mz], intensity=[1]) for t, mz in enumerate(centres)])
    assert len(store.lanes) <= 9
    for index, lane in enumerate(store.lanes):
        peaks = store.read(index)
        touching = centres[(centres + 10 > lane.low + 0.01) & (centres - 10 < lane.high - 0.01)]
        np.testing.assert_allclose(np.sort(peaks.mz), np.sort(touching))
        np.testing.assert_allclose([peaks.isolated_low, peaks.isolated_high], [peaks.mz - 10, peaks.mz + 10], atol=1e-3)
    assert len(store.scans(3, "time")) == 80


def test_an_msx_scan_joins_the_lane_of_each_window(tmp_path):
    rng = np.random.default_rng(1)
    picks = np.concatenate([rng.permutation(12).reshape(4, 3) for _ in range(3)])
    store = stored(tmp_path, [spectrum(t, *((502 + 4 * i, 4) for i in pick)) for t, pick in enumerate(picks)])
    assert bounds(store) == [(500 + 4 * i, 504 + 4 * i) for i in range(12)]
    for lane in range(12):
        np.testing.assert_array_equal(store.scans(lane, "time"), np.flatnonzero((picks == lane).any(axis=1)))


def waters(function, time, **options):
    return spectrum(time, **options).replace('id="spectrum"', f'id="function={function} process=0 scan={time}"')


@pytest.mark.parametrize(
    "high_energy",
    [
        lambda time, **peaks: spectrum(time, terms=LEVEL_2, **peaks),
        lambda time, **peaks: spectrum(time, (1025, 1950), **peaks),
        lambda time, **peaks: spectrum(time, (1025, 0), **peaks),
        lambda time, **peaks: spectrum(time, in_scan=term(1000045, 30), **peaks),
        lambda time, **peaks: waters(2, time, **peaks),
    ],
    ids=["no window", "one wide window", "no width", "MS1 with an energy", "MS1 of function 2"],
)
def test_all_ion_runs(tmp_path, high_energy):
    pairs = [(waters(1, t, in_scan=boxes((350, 1200))), high_energy(t + 1, mz=[111, 222])) for t in range(1, 20, 2)]
    store = stored(tmp_path, [*(scan for pair in pairs for scan in pair), waters(3, 30, mz=[556.27, 557.27])])
    assert bounds(store) == [(350, 1200)]
    assert (store.read(0).mz.tolist(), store.read(1).mz.tolist()) == ([200, 300] * 10, [111, 222] * 10)


def test_faims_voltages_have_their_own_lanes(tmp_path):
    steps = [(voltage, step) for voltage in (-45, -65) for step in [(), *((window,) for window in WINDOWS)]] * 3
    spectra = [spectrum(t, *step, in_scan=term(1001581, v), mz=[-v, 300]) for t, (v, step) in enumerate(steps, 1)]
    store = stored(tmp_path, spectra)
    assert [(lane.kind, lane.faims) for lane in store.lanes] == [
        (kind, voltage) for kind in ["ms1"] + ["dia"] * 6 for voltage in (-65, -45)
    ]
    assert all(store.read(index).mz.tolist() == [-lane.faims, 300] * 3 for index, lane in enumerate(store.lanes))


FULL, THIRDS = [(400, 1000)], [[(400, 605)], [(595, 805)], [(795, 1000)]]


@pytest.mark.parametrize(
    ("surveys", "per_cycle"),
    [
        ([FULL, FULL, FULL], 3),
        (THIRDS, 1),
        ([FULL, *THIRDS], 1),
        ([FULL, THIRDS[0], FULL, THIRDS[1]], 1),
        ([FULL, [(400, 551), (699, 851)], [(549, 701), (849, 1000)]], 1),
    ],
    ids=["several", "segments", "full and SIM", "full twice", "BoxCar"],
)
def test_ms1_is_one_trace_with_every_mz_once(tmp_path, surveys, per_cycle):
    ions, spectra = np.array([450, 550, 598, 602, 700, 800, 990]), []
    for _ in range(6):
        for ranges in surveys:
            seen = [mz for mz in ions if any(low < mz < high for low, high in ranges)]
            spectra.append(spectrum(len(spectra), mz=seen, intensity=np.ones(len(seen)), in_scan=boxes(*ranges)))
            spectra += [spectrum(len(spectra) + at, window) for at, window in enumerate(WINDOWS)]
    peaks = stored(tmp_path, spectra).read(0)
    np.testing.assert_array_equal(peaks.mz, np.tile(ions, 6 * per_cycle))


def test_no_ms1_is_a_warning(tmp_path, caplog):
    store = stored(tmp_path, [spectrum(time, window) for time, window in enumerate(WINDOWS * 3)])
    assert [lane.kind for lane in store.lanes] == ["dia"] * 6
    assert "no MS1" in caplog.text


@pytest.fixture
def few_open_files():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_1600_narrow_windows_cost_little_more_for_each_scan_than_40(tmp_path, few_open_files):
    rng, peaks, calls = np.random.default_rng(1), np.array([200, 300], np.float32), {}
    for count in (40, 1600):
        lows = 380 + 0.5 * (np.arange(4800) % count) + rng.uniform(0, 0.002, 4800)
        scans = [Scan(t, 2, t, peaks, peaks, None, (low, low + 0.5), None, low + 0.25) for t, low in enumerate(lows, 1)]
        write_mzml(tmp_path / "run.mzML", scans, len(scans), "run")
        with cProfile.Profile() as profile:
            assert convert(tmp_path / "run.mzML", tmp_path / "run.parquet", threads=1)["lanes"] == count
        calls[count] = pstats.Stats(profile).total_calls
    assert calls[1600] < 2 * calls[40]


def test_a_window_table_replaces_lost_and_wrong_widths(tmp_path):
    (table := tmp_path / "windows.csv").write_text("start,end\n400,406\n405,431\n430,500\n")
    for width in (0, 2):
        store = stored(tmp_path, cycles([(403, width), (418, width), (465, width)]), windows=str(table))
        assert bounds(store) == [(400, 406), (405, 431), (430, 500)]
    with pytest.raises(InputError, match="no known window"):
        stored(tmp_path, cycles(WINDOWS), windows=str(table))


def test_a_spectrum_for_each_mobility_scan(tmp_path):
    steps = [(1 + frame, scan) for frame in range(6) for scan in range(20)]
    spectra = [
        spectrum(t, *([(800 if s < 10 else 500, 25)] if t % 2 == 0 else []), in_scan=term(1002815, 1.3 - 0.03 * s))
        for t, s in steps
    ]
    store = stored(tmp_path, spectra)
    assert bounds(store) == [(487.5, 512.5), (787.5, 812.5)]
    ranges = [(lane.mobility_low, lane.mobility_high) for lane in store.lanes]
    np.testing.assert_allclose(ranges, [(0.715, 1.315), (0.715, 1.015), (1.015, 1.315)])
    assert store.scans(0, "peak_count").tolist() == [40] * 3
    np.testing.assert_allclose(store.read(2, 0, 1).mobility, np.tile(1.3 - 0.03 * np.arange(10), 2), rtol=1e-6)


def test_a_diagonal_scheme_with_a_spectrum_for_each_mobility_scan(tmp_path):
    spectra = [
        spectrum(t, *([(700 - 2 * s + 30 * (t % 3), 30)] if t % 3 else []), in_scan=term(1002815, 1.2 - 0.002 * s))
        for t in range(3, 12)
        for s in range(30)
    ]
    store = stored(tmp_path, spectra)
    assert store.metadata["scheme"].startswith("diagonal")
    peaks = store.read(2)
    assert len(peaks.time) == 3
    centres = (peaks.isolated_low + peaks.isolated_high) / 2
    assert set(np.rint(centres + (1.2 - peaks.mobility) * 1000)) == {730, 760}


def test_ddapasef_as_mzml_is_summed_and_centroided(tmp_path):
    mobility = array([1.0, 1.02], term(1003006))
    frames = [spectrum(t, (500, 2), charge=2, mz=[200 + t * 1e-3, 300], more_arrays=mobility) for t in (1, 3)]
    store = store_of(write(tmp_path / "run.mzML", frames), tmp_path, acquisition="dda")
    np.testing.assert_allclose([store.read(0).mz, store.read(0).intensity], [[200.002, 300], [10, 14]], rtol=1e-6)
    assert store.scans(0, "precursor_mobility") == pytest.approx([1.0117], abs=1e-4)
