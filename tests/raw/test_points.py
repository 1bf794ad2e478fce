from itertools import product

import numpy as np
import pytest
from made_peaks import ion_peaks, peaks_of, random_peaks

from unbraid.models import peak_shape
from unbraid.models.peak_shape import half_height_width, mass_scatter
from unbraid.raw.logarithm import quick_log
from unbraid.raw.maxima import NEIGHBOUR_BINS, cells_of, local_maxima, smoothed_heights
from unbraid.raw.noise import noise_units
from unbraid.raw.points import Box, index_points, pearson, probe
from unbraid.runtime.kernels import first_at_or_after, gather_ranges, starts_of, threshold_for


def biweight(x):
    return np.maximum(1 - x**2 / 7, 0) ** 2


@pytest.mark.parametrize("seed", range(4))
def test_probe_sums_what_a_full_scan_sums(seed):
    random = np.random.default_rng(seed)
    peaks = random_peaks(random)
    points, scan = index_points(peaks, random.uniform(3, 60)), np.repeat(np.arange(20), np.diff(peaks.start))
    mz, box, weights, trace = random.uniform(500, 500.2), Box(4, 12.0, 1.0, 60.0, 0.0), random.random(9), np.empty(9)
    across, along = (peaks.mz.astype(float) - mz) / (12e-6 * mz), (peaks.mobility - 1.0) * 60.0
    height = peaks.intensity * biweight(across) * biweight(along)
    total, mean_across, mean_along, _ = probe(points, mz, box, weights, trace)
    weighted = height * np.pad(weights, (4, 7))[scan]
    assert trace == pytest.approx(np.bincount(scan, height, 20)[4:13], rel=1e-4)
    assert (total, mean_across, mean_along) == pytest.approx(
        (weighted.sum(), *(np.average(x, weights=weighted) for x in (across, along))), rel=1e-3
    )


def test_signal_that_arrives_while_the_precursor_is_shut_out_counts_against_an_ion():
    def total(low, precursor):
        peaks = peaks_of(
            1, np.zeros(2, int), np.full(2, 700.0), np.full(2, 10.0), isolated=(np.array(low), np.array(low) + 20)
        )
        return probe(index_points(peaks, 10.0), 700.0, Box(0, 5.0, 0.0, 0.0, precursor), np.ones(1), np.empty(1))[0]

    assert total([500, 505], 510.0) == pytest.approx(20)
    assert total([500, 520], 510.0) < 2
    assert total([520, 520], 510.0) == 0


@pytest.mark.parametrize(("count", "scans"), [(3000, 200), (200_000, 40), (0, 3)])
def test_probe_reads_across_slabs_and_past_the_ends_of_the_mz_range(count, scans):
    random = np.random.default_rng(0)
    peaks = random_peaks(random, count, scans, mobility=False)
    points, scan = index_points(peaks, 8.0), np.repeat(np.arange(scans), np.diff(peaks.start))
    for mz in (40, 499.999, 500.1, 500.205, 7000):
        first, end = np.sort(random.integers(scans + 1, size=2))
        height = peaks.intensity * biweight((peaks.mz.astype(float) - mz) / (8e-6 * mz))
        probe(points, float(mz), Box(first, 8.0, 0.0, 0.0, 0.0), np.ones(scans), trace := np.empty(end - first))
        assert trace == pytest.approx(np.bincount(scan, height, scans)[first:end], rel=1e-4)


@pytest.mark.parametrize(("seed", "ppm"), [(0, 10.0), (1, 10.0), (2, 2000.0)])
def test_smoothing_and_maxima_equal_those_over_all_pairs(seed, ppm):
    """Wide bins are counted one by one, and narrow ones in groups."""
    peaks = random_peaks(np.random.default_rng(seed), 700)
    cells = cells_of(peaks, ppm, 0.008)
    bins = np.log(peaks.mz.astype(float) / 50) * 1e6 // ppm
    assert cells.place.tolist() == np.argsort(bins, kind="stable").tolist()
    assert (cells.bin == bins[cells.place]).all()
    assert (cells.intensity == peaks.intensity[cells.place]).all()
    assert (cells.scan == np.repeat(np.arange(20), np.diff(peaks.start))[cells.place]).all()
    assert (cells.row == np.log(peaks.mobility.astype(float) / peaks.mobility.min())[cells.place] // 0.008).all()

    over_time, over_mobility = np.float32([0.2, 0.6, 1, 0.6, 0.2]), np.float32([0.5, 1, 0.5])
    by_bin, by_scan, by_row = (np.abs(x[:, None] - x.astype(int)) for x in cells[:3])
    weight = (
        np.exp(-0.5 * by_bin**2)
        * (by_bin <= 2)
        * np.pad(over_time[2:], (0, 20))[by_scan]
        * np.pad(over_mobility[1:], (0, 14))[by_row]
    )
    heights = smoothed_heights(cells, over_time, over_mobility)
    assert heights == pytest.approx(weight @ cells.intensity, rel=1e-4)

    tops = (heights > heights[:, None]) | ((heights == heights[:, None]) & np.tri(700, k=-1, dtype=bool))
    near, stands = (by_bin <= NEIGHBOUR_BINS) & (by_scan <= 2) & (by_row <= 1), heights > cells.intensity + 10
    wanted = ~(near & tops).any(axis=1) & stands
    assert wanted.any()
    assert local_maxima(cells, heights, stands, 2, 1).tolist() == np.flatnonzero(wanted).tolist()


def test_the_quick_logarithm():
    values = np.float32(10 ** np.random.default_rng(0).uniform(-6, 6, 300))
    assert [quick_log(value) for value in values] == pytest.approx(np.log(values.astype(float)), abs=1e-9)


def test_a_noise_unit_is_the_geometric_mean_of_the_lower_peaks():
    scans = [np.float32(10 ** np.random.default_rng(size).uniform(-9, 30, size)) for size in (300, 0, 7, 1)]
    logs = [np.log(heights.astype(float)) for heights in scans if len(heights)]
    units = [np.exp(own[own <= own.mean() + 1e-9].mean()) for own in logs]
    found = noise_units(starts_of(np.array(list(map(len, scans)))), np.concatenate(scans))
    assert found == pytest.approx([units[0], np.mean(units), *units[1:]], rel=1e-6)


@pytest.mark.parametrize("ppm", [3.0, 8.0, 20.0])
def test_mass_scatter_is_measured(ppm):
    random = np.random.default_rng(0)
    ions = np.column_stack(
        [random.uniform(300, 1200, 300), random.uniform(5, 55, 300), random.uniform(0.8, 1.2, 300), np.full(300, 60)]
    )
    assert mass_scatter([ion_peaks(random, ions, ppm=ppm, noise=20_000)]) == pytest.approx(ppm, rel=0.15)


def test_a_haze_around_the_masses_of_peptides_does_not_pass_for_the_scatter():
    random = np.random.default_rng(0)
    mz = random.integers(600, 640, 300) + random.normal(0, 0.035, 300)
    ions = np.column_stack([mz, random.uniform(5, 55, 300), np.ones(300), np.full(300, 60)])
    haze = [random.integers(600, 640, 60_000) + random.normal(0, 0.035, 60_000), random.uniform(0, 59, 60_000)]
    ions = np.vstack([ions, np.column_stack([*haze, np.ones((60_000, 2))])])
    assert mass_scatter([ion_peaks(random, ions, ppm=7.0)]) == pytest.approx(8, rel=0.2)


def test_a_digitisers_steps_do_not_pass_for_the_scatter_of_a_dense_sample(monkeypatch):
    random = np.random.default_rng(0)
    ions = np.column_stack(
        [random.uniform(300, 1200, 3000), random.uniform(5, 55, 3000), np.ones(3000), np.full(3000, 40)]
    )
    peaks = ion_peaks(random, ions, ppm=8.0, noise=20_000)
    step = 1e-4  # of the root of m/z, as in a time of flight: 6 to 12 ppm
    peaks = peaks._replace(mz=((np.rint(np.sqrt(peaks.mz.astype(float)) / step) * step) ** 2).astype(np.float32))
    monkeypatch.setattr(peak_shape, "PEAKS_PER_BAND", len(peaks.mz) // 8)
    sample = peak_shape._thinned(peaks)
    assert len(sample.mz) == pytest.approx(len(peaks.mz) / 8, rel=0.3)
    assert np.ptp(sample.mz) > 0.9 * np.ptp(peaks.mz)
    assert mass_scatter([sample]) == pytest.approx(8.0, rel=0.2)


def test_half_height_width():
    place = np.linspace(-10, 10, 81)
    assert half_height_width(place, np.exp(-0.5 * (place / 2) ** 2), 40) == pytest.approx(2 * 2.3548, rel=0.01)
    assert np.isnan(half_height_width(place, np.ones(81), 40))


def test_small_helpers():
    random = np.random.default_rng(0)
    first, second, heights = random.random(9), random.random(9), random.lognormal(0, 2, 500).astype(np.float32)
    assert pearson(first, second) == pytest.approx(np.corrcoef(first, second)[0, 1])
    assert pearson(first, np.ones(9)) == 0
    assert (heights > threshold_for(heights, 77)).sum() == 77
    assert gather_ranges(np.array([5, 0, 2]), np.array([2, 0, 3])).tolist() == [5, 6, 2, 3, 4]
    rising = np.array([1.0, 2, 2, 2, 5, 7])
    for low, high, wanted in product(range(7), range(7), (0.0, 2.0, 3.0, 7.0, 8.0)):
        assert first_at_or_after(rising, low, high, wanted) == low + np.searchsorted(rising[low:high], wanted)
