import numpy as np
import pytest
from convert.helpers import bounds, store_of

from unbraid.convert import inspect_run
from unbraid.convert.bin_chains import link_bins
from unbraid.convert.bin_profiles import split_chains
from unbraid.formats.runs.mzml_writer import write_mzml
from unbraid.raw.points import index_points
from unbraid.raw.scanning import CENTRE_PER_MZ, trace_centres
from unbraid.tables.scan import Scan

PRECURSORS = np.random.default_rng(1).uniform(530, 590, 120)
FRAGMENTS = 700.0 + 3 * np.arange(len(PRECURSORS))
CYCLES = 3


def triangle(window):
    return lambda miss: np.clip(1 - np.abs(miss) / window, 0, 1)


def box(window):
    return lambda miss: 1.0 * (np.abs(miss) < window / 2)


def envelope_in(width):
    """Narrow windows, which pass the isotopes of a doubly charged precursor one after another."""
    return lambda miss: sum(share * box(width)(miss - 0.5 * at) for at, share in enumerate([0.4, 0.3, 0.2, 0.1]))


def record(folder, passed, step=2.0, *, width=None, order=1, offset=0.0, fragments=FRAGMENTS):
    """Each precursor has one fragment, as high as `passed` says of the bin's distance from the precursor."""
    scans, by_mz, half = [], np.argsort(fragments), (width or step) / 2
    for number, centre in enumerate(np.tile(np.arange(500 + step / 2, 620, step)[::order], CYCLES), 1):
        height = (1000 * passed(centre - offset - PRECURSORS))[by_mz].astype("f4")
        peaks = fragments[by_mz][height > 0].astype("f4"), height[height > 0]
        scans.append(Scan(number, 2, 0.01 * number, *peaks, window=(centre - half, centre + half), precursor_mz=centre))
    write_mzml(folder / "run.mzML", scans, len(scans), "run")
    return folder / "run.mzML"


def assert_each_fragment_is_one_point_at_its_precursor(store, fragments=FRAGMENTS):
    for precursor, fragment in zip(PRECURSORS, fragments, strict=True):
        lane = next(at for at, lane in enumerate(store.lanes) if lane.low <= precursor < lane.high)
        peaks = store.read(lane)
        own = np.isclose(peaks.mz, fragment, rtol=1e-6, atol=0)
        assert own.sum() == len(peaks.time) == CYCLES
        np.testing.assert_allclose(peaks.intensity[own], 1000, rtol=0.11)
        centre = (peaks.isolated_low[own] + peaks.isolated_high[own]) / 2
        np.testing.assert_allclose(centre, precursor, atol=0.55 * store.scanning.step)


@pytest.mark.parametrize(
    ("shape", "window", "step", "order"),
    [(triangle, 10, 2, 1), (triangle, 5, 1, -1), (triangle, 12, 4, 1), (box, 10, 2, 1)],
)
def test_the_true_window_is_measured_and_each_profile_becomes_a_point(tmp_path, shape, window, step, order):
    store = store_of(record(tmp_path, shape(window), step, order=order), tmp_path)
    assert store.scanning[:3] == (pytest.approx(window, rel=0.11), step, 0)
    profile = np.array(store.scanning.profile)
    assert profile[len(profile) // 2] > 0.85
    assert profile[0] == profile[-1] == 0
    assert_each_fragment_is_one_point_at_its_precursor(store)
    assert f"a window of {store.scanning.window:.1f} Th" in inspect_run(tmp_path / "run.mzML")["scheme"]


def test_unfragmented_precursors_correct_the_labels_of_the_bins(tmp_path):
    fragments = np.where(np.arange(len(PRECURSORS)) % 3, FRAGMENTS, PRECURSORS)
    store = store_of(record(tmp_path, triangle(10), offset=1.7, fragments=fragments), tmp_path)
    assert store.scanning.offset == pytest.approx(1.7, abs=0.1)


@pytest.mark.parametrize(
    ("passed", "step", "width"),
    [(envelope_in(2), 2, 2), (envelope_in(0.5), 0.5, 0.5), (box(4), 2, 4), (box(10), 2, 10), (np.ones_like, 2, 2)],
    ids=["narrow", "narrower than an envelope", "staggered", "overlapping", "ions in every scan"],
)
def test_true_windows_are_left_as_they_are(tmp_path, passed, step, width):
    store = store_of(record(tmp_path, passed, step, width=width), tmp_path)
    assert store.scanning is None
    assert bounds(store)[0][1] - bounds(store)[0][0] == width


def test_bins_can_be_taken_as_windows(tmp_path):
    store = store_of(record(tmp_path, triangle(10)), tmp_path, bins_as_windows=True)
    assert store.scanning is None
    assert bounds(store) == [(low, low + 2) for low in range(500, 620, 2)]


def sweep_of(*peaks):
    """Each bin's peaks as pairs of m/z and intensity; None for a missing bin."""
    return [
        Scan(at, 2, at, *np.float32(sorted(own)).reshape(-1, 2).T.copy(), precursor_mz=at + 1)
        for at, own in enumerate(peaks)
        if own is not None
    ]


def test_a_lone_ion_is_recovered_from_the_foot_of_a_strong_precursor_with_its_own_mz():
    far = sweep_of(*[[(500.01, 1)]] * 3, *([(500, height)] for height in (9, 18, 27, 18, 9)))
    np.testing.assert_allclose(
        split_chains(link_bins(far, 1.0), 3), [[500, 500.01], [27, 1], [5, 1], [2 / 3, 0]], rtol=1e-6
    )


def test_a_chain_ends_at_a_missing_bin_and_at_another_mz():
    chains = link_bins(sweep_of([(500, 1)], [(500.005, 2), (600, 5)], None, [(500, 3)], [(500.02, 4)]), 1.0)
    assert [part.tolist() for part in np.split(chains.height, chains.start[1:-1])] == [[1, 2], [5], [3], [4]]
    assert chains.first.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("span", [3, 4])
def test_profiles_keep_the_signal_and_its_place_whatever_its_shape(span):
    rng = np.random.default_rng(2)
    sweep = sweep_of(
        *(list(zip(500 + rng.random(size), 1 + 8 * rng.random(size), strict=True)) for size in rng.integers(0, 80, 40))
    )
    profiles = split_chains(link_bins(sweep, 1.0), span)
    assert (np.diff(profiles.mz) >= 0).all()
    totals = np.array([scan.intensity.sum() for scan in sweep])
    assert span * profiles.height.sum() == pytest.approx(totals.sum(), rel=1e-3)
    assert span * profiles.height @ profiles.centre == pytest.approx(totals @ np.arange(len(sweep)), rel=1e-3)


def test_an_elution_peak_points_to_its_precursor_and_ignores_points_that_peak_elsewhere(tmp_path):
    store = store_of(record(tmp_path, triangle(10)), tmp_path)
    lane = store.lanes[5]
    own = (lane.low <= PRECURSORS) & (lane.high > PRECURSORS)
    points, ones = index_points(store.read(5), 10.0), np.ones(own.sum())
    peaks = FRAGMENTS[own], points.time[1] * ones, ones
    centre, deviation = trace_centres(points, *peaks, 0 * ones, 10.0, 10.0)
    np.testing.assert_allclose(centre * CENTRE_PER_MZ, PRECURSORS[own], atol=0.1)
    assert ((deviation > 0.5) & (deviation < 10 / 12**0.5)).all()
    assert not trace_centres(points, *peaks, PRECURSORS[own] + 7, 10.0, 10.0)[0].any()
