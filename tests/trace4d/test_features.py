import numpy as np
import pytest
from made_peaks import ion_peaks
from scipy.signal import savgol_filter

from unbraid.chemistry.isotopes import envelope
from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.raw.maxima import find_maxima
from unbraid.raw.points import index_points
from unbraid.trace4d.envelopes import group_isotopes, without_repeats
from unbraid.trace4d.hidden_isotopes import hidden_charges
from unbraid.trace4d.traces import Traces, savitzky_golay, trace_seeds


def traced(ions, seed, summed_frames=0):
    peaks = ion_peaks(np.random.default_rng(seed), ions)
    seeds = find_maxima(peaks, 5.0, 2.0, 0.01, 2.5, summed_frames)
    return trace_seeds(index_points(peaks, 5.0), seeds, 5.0, 2.0, 2.0, 0.01, 5, 2, 3.0)


@pytest.mark.parametrize(("seed", "summed_frames"), [(0, 0), (1, 0), (2, 3)])
def test_ions_of_one_mass_are_told_apart_by_time_and_by_mobility(seed, summed_frames):
    ions = [(600.3, 20, 0.9, 900), (600.3, 20, 0.96, 900), (600.3, 34, 0.9, 900)]
    traces = traced(ions, seed, summed_frames)
    order = np.lexsort((traces.mobility, traces.time > 27))
    assert traces.mz == pytest.approx([600.3] * 3, rel=2e-6)
    assert traces.time[order] == pytest.approx([20, 20, 34], abs=0.4)
    assert traces.mobility[order] == pytest.approx([0.9, 0.96, 0.9], abs=0.003)
    # The first chromatogram ends in the valley before the third ion.
    assert 24 <= traces.first_scan[order[0]] + np.diff(traces.start)[order[0]] - 1 <= 29


@pytest.mark.parametrize("charge", [1, 2, 3, 4])
def test_an_envelope_gives_one_precursor_with_its_charge(charge):
    shares = envelope(np.array([700.4 * charge]), 5)[0]
    ions = [(700.4 + n * ISOTOPE_SPACING / charge, 30, 1.0, 4000 * share) for n, share in enumerate(shares)]
    traces = traced([*ions, (900.1, 30, 1.0, 400)], charge)
    found = group_isotopes(traces, np.argsort(traces.mz), 5.0, 2.0, 0.01, 4)
    assert found.mz == pytest.approx([700.4, 900.1], rel=2e-6)
    assert found.charge.tolist() == [charge, 0]


def test_a_neighbour_that_elutes_later_is_no_isotope():
    traces = traced([(700.4, 26, 1.0, 2000), (700.4 + ISOTOPE_SPACING / 2, 30, 1.0, 1500)], 0)
    assert group_isotopes(traces, np.argsort(traces.mz), 5.0, 2.0, 0.01, 4).charge.tolist() == [0, 0]


def test_noise_alone_gives_no_feature():
    assert len(traced([(700.0, 30, 1.0, 1)], 0).mz) == 0


def test_savitzky_golay():
    trace = np.random.default_rng(0).random(12)
    assert [savitzky_golay(trace, at) for at in range(12)] == pytest.approx(savgol_filter(trace, 5, 2, mode="nearest"))


@pytest.mark.parametrize(("charge", "time", "expected"), [(2, 30, 2), (3, 30, 3), (2, 37, 0)])
def test_isotopes_beside_a_brighter_ion_give_the_charge_if_they_elute_with_the_feature(charge, time, expected):
    shares = 3000 * envelope(np.array([700.4 * charge]), 3)[0]
    isotopes = [(700.4 + n * ISOTOPE_SPACING / charge, time, 1.0, shares[n]) for n in (1, 2)]
    ions = [(700.4, 30, 1.0, shares[0]), *isotopes, *((mz * (1 + 16e-6), 32, 1.0, 6000) for mz, *_ in isotopes)]
    traces = traced(ions, 0)
    points = index_points(ion_peaks(np.random.default_rng(0), ions), 5.0)
    rows = np.flatnonzero(np.abs(traces.mz - 700.4) < 0.01)
    assert hidden_charges(points, traces, rows, 5.0, 0.01, 4).tolist() == [expected]


def test_of_two_traces_with_one_centre_the_higher_stays():
    traces = traced([(600.3, 20, 0.9, 900), (600.3, 34, 0.9, 900)], 0)
    both = Traces.joined([traces._replace(intensity=traces.intensity / 2, time=traces.time + 0.5), traces])
    assert sorted(without_repeats(both, np.argsort(both.mz), 5.0, 2.0, 0.01)) == [2, 3]
