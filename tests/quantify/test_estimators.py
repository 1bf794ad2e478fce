import numpy as np
import pyarrow as pa
import pytest

from unbraid.build_lib.stage import entry_peps
from unbraid.evidence.locating import Sought, Widths, centre_peaks, locate_peaks, matched_filter
from unbraid.quantify.deciding import _Peaks
from unbraid.quantify.shares import Areas, learn_shares
from unbraid.raw.points import index_points
from unbraid.statistics.curves import fit_curve
from unbraid.statistics.fdr import match_rates, recurring_peps, wrong_entry_peps
from unbraid.statistics.maxlfq import maxlfq
from unbraid.tables.library import is_lone
from unbraid.tables.quantities import IONS
from unbraid.tables.store import Peaks


def plain_maxlfq(quantities):
    logs = np.log(np.where(quantities > 0, quantities, np.nan), dtype=float)
    ratios = np.ma.median(np.ma.masked_invalid(logs[:, None] - logs), axis=2)
    linked = ~np.ma.getmaskarray(ratios)
    laplacian = np.diag(linked.sum(axis=1)) - linked
    level = np.exp(np.linalg.lstsq(laplacian, ratios.filled(0).sum(axis=1))[0]) * quantities.any(axis=1)
    return level * quantities.sum() / level.sum()


def test_maxlfq_equals_a_plain_least_squares_fit():
    random = np.random.default_rng(0)
    quantities = (random.lognormal(5, 1, (7, 60)) * (random.random((7, 60)) < 0.7)).astype(np.float32)
    group = random.permutation(60) % 5
    found = maxlfq(quantities, np.arange(60), group, 6)
    for number in range(5):
        assert found[:, number] == pytest.approx(plain_maxlfq(quantities[:, group == number]), rel=1e-4)
    assert not found[:, 5].any()


def test_maxlfq_holds_with_many_runs_and_with_unlinked_ones():
    random = np.random.default_rng(1)
    profile = random.lognormal(0, 1, 80)
    quantities = np.outer(profile, random.lognormal(5, 1, 12)) * (random.random((80, 12)) < 0.6)
    ratio = maxlfq(quantities.astype(np.float32), np.arange(12), np.zeros(12, int), 1)[:, 0] / profile
    assert ratio == pytest.approx(ratio[0], rel=1e-4)
    apart = np.array([[2, 0], [6, 0], [0, 5]], np.float32)
    assert maxlfq(apart, np.arange(2), np.zeros(2, int), 1)[:, 0] == pytest.approx([2, 6, 5])


@pytest.mark.parametrize(("runs", "precursors", "density"), [(60, 37, 0.1), (40, 70, 0.9), (270, 2, 0.6)])
def test_maxlfq_is_exact_for_many_runs_in_any_order(runs, precursors, density):
    random = np.random.default_rng(4)
    quantities = random.lognormal(5, 1, (runs, precursors)) * (random.random((runs, precursors)) < density)
    quantities = quantities.astype(np.float32)
    one_group = np.arange(precursors), np.zeros(precursors, int), 1
    found = maxlfq(quantities, *one_group)[:, 0]
    assert found == pytest.approx(plain_maxlfq(quantities), rel=1e-4)
    order = random.permutation(runs)
    assert maxlfq(quantities[order], *one_group)[:, 0] == pytest.approx(found[order], rel=1e-4)


def test_maxlfq_follows_a_chain_of_runs_that_each_share_one_precursor_with_the_next():
    profile = np.random.default_rng(5).lognormal(5, 1, 120)
    quantities = (profile[:, None] * (np.eye(120, 121) + np.eye(120, 121, 1))).astype(np.float32)
    assert maxlfq(quantities, np.arange(121), np.zeros(121, int), 1)[:, 0] == pytest.approx(2 * profile, rel=1e-4)


def test_an_interfered_fragment_does_not_move_the_quantity():
    amounts, shares = np.array([1000.0, 2000, 500, 1000, 4000, 1000]), np.linspace(2, 0.5, IONS)
    areas = np.outer(amounts, shares)
    areas[:, 1] += 4000
    areas[3, 0] *= 5
    runs = [Areas(np.zeros(1, int), area[None], np.sqrt(area[None]), np.ones((1, IONS))) for area in areas]
    learned = learn_shares([[lambda run=run: run] for run in runs], 1)
    ratio = np.concatenate([learned.quantities(run) for run in runs]) / amounts
    assert ratio == pytest.approx(ratio[0], rel=0.04)


def test_no_signal_is_exactly_zero():
    run = Areas(np.zeros(1, int), np.full((1, IONS), 8e-30), np.full((1, IONS), 50.0), np.zeros((1, IONS)))
    assert learn_shares([[lambda: run]], 1).quantities(run).tolist() == [0]


def test_a_curve_follows_the_bulk_through_outliers():
    random = np.random.default_rng(3)
    x = random.uniform(-30, 130, 2000)
    truth = 20 * x + 300 * np.sin(x / 30)
    y = np.where(random.random(2000) < 0.3, random.uniform(-600, 2600, 2000), truth + random.normal(0, 10, 2000))
    assert np.quantile(np.abs(fit_curve(x, y)(x) - truth), 0.95) < 8


def test_a_doubtful_entry_makes_a_doubtful_match_however_good_its_peak():
    q, pep = match_rates(np.full(1000, 0.001), np.zeros(1000), np.where(np.arange(1000) >= 900, 0.3, 0.0))
    assert q[:900] == pytest.approx(0.001) and q[900:] == pytest.approx(30 / 1000)
    assert pep[900:] == pytest.approx(0.3)


def test_an_entry_is_doubted_as_far_as_the_searchs_decoys_find_peaks():
    pep, found, is_lone = np.full(99, 0.1), np.arange(99) < 79, np.arange(99) == 0
    doubts = [wrong_entry_peps(pep, found, np.arange(19) < count, is_lone) for count in (3, 15)]
    assert doubts[0][1] == pytest.approx(0.1 * 0.2 / (0.1 * 0.2 + 0.9 * 0.8)) and doubts[1][1] == pytest.approx(0.1)
    without_decoys = wrong_entry_peps(pep, found, np.empty(0, bool), is_lone)
    assert without_decoys == pytest.approx(0.1 / (0.1 + 0.9 * 0.8)) and doubts[0][0] == without_decoys[0]


def test_a_few_matches_pass_only_if_they_stand_above_the_runs_decoys():
    score, is_match = np.append([0.5, 0.6], np.linspace(5, 9, 998)), np.arange(1000) < 42
    peaks = _Peaks(score, np.linspace(-1, 1, 1000), np.ones(1000, bool), 0.0)
    q = peaks.rates(is_match, np.zeros(1000))[0]
    assert (q[:2] > 0.01).all() and (q[2:42] < 0.01).all()


def test_every_winning_decoy_counts_and_so_does_the_one():
    target = np.r_[np.linspace(5, 9, 1000), np.zeros(20)]
    decoy = np.r_[np.zeros(1000), np.full(20, 6.0)]
    everyone = np.ones(1020, bool)
    assert _Peaks(target, decoy, everyone, 0.0).rates(everyone, everyone)[0][0] == pytest.approx(21 / 1000)
    half = np.arange(1020) >= 510
    assert _Peaks(target, decoy, half, 0.0).rates(everyone, everyone)[0][0] == pytest.approx(41 / 1000)


def test_the_proteins_seen_in_a_run_do_not_pay_for_matches_of_those_that_are_not():
    score = np.r_[np.linspace(1, 2, 2000), np.linspace(1, 2, 100)]
    seen, everyone = np.arange(2100) < 2000, np.ones(2100, bool)
    loses = ~seen & (np.arange(2100) % 10 == 9)
    peaks = _Peaks(score * ~loses, score * loses, everyone, 0.0)
    q = peaks.rates(everyone, seen)[0]
    assert (q[seen] < 0.01).all() and (q[~seen] > 0.05).all()
    assert (peaks.rates(everyone, everyone)[0][~loses] < 0.01).all()


def test_the_allowance_for_relatives_falls_on_the_lone_peptides_of_proteins():
    entries = pa.table({"protein_group": list("PPQQR"), "sequence": ["AK", "CK", "DK", "DK", "EK"]})
    assert is_lone(entries).tolist() == [False, False, True, True, True]
    searched = np.full(5, 0.13), np.ones(5), np.ones(2)
    assert entry_peps(*searched, is_lone(entries), allowance=0.3) == pytest.approx([0.1, 0.1, 0.15, 0.15, 0.15])
    assert entry_peps(*searched, np.zeros(5, bool), allowance=0.3) == pytest.approx([0.13] * 5)


def test_an_entry_that_recurs_is_as_much_surer_as_the_decoys_show():
    pep = np.full(200, 0.05)
    others = np.repeat([0.0, 9.0], 100)
    assert recurring_peps(pep, others, others[::10]) == pytest.approx(pep)
    weighed = recurring_peps(pep, others, np.repeat([0.0, 9.0], [17, 1]))
    assert [weighed[:100].sum(), weighed[100:].sum()] == pytest.approx([9, 1], abs=0.05)


def test_the_kernels_find_a_peak_beside_a_taller_stranger():
    time, ions, shares = np.arange(100.0), np.array([400.0, 500, 600]), np.array([0.5, 0.3, 0.2])
    peak = 1000 * np.outer(np.exp(-0.5 * ((time - 52.3) / 2) ** 2), shares)
    heights = peak + 20
    heights[:, 2] += 9000 * np.exp(-0.5 * ((time - 25) / 2) ** 2)
    mz, intensity, nothing = np.tile(ions * (1 + 1e-6), 100), heights.ravel(), np.empty(0, np.float32)
    columns = (values.astype(np.float32) for values in (mz, intensity, 0 * mz))
    points = index_points(Peaks(time, np.arange(101) * 3, *columns, nothing, nothing), 100.0)
    sought = Sought(np.zeros(1), ions[None], shares[None], np.array([40.0]), np.array([25.0]), np.zeros(1), np.zeros(1))
    widths = Widths(2.0, 1.0, 0.0, 30.0)
    locate_peaks(points, sought, widths, matched_filter(2.0))
    assert sought.time[0] == pytest.approx(52, abs=1)
    peaks = centre_peaks(points, sought, widths, 3)
    assert sought.time[0] == pytest.approx(52.3, abs=0.1)
    assert peaks["signal"][0] / peaks["signal"][0].sum() == pytest.approx(shares, abs=0.03)
    assert peaks["ppm"][0] == pytest.approx(1, abs=0.1) and (peaks["fit"] > 0.7).all()
