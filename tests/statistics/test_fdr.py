import numpy as np
import pytest

from unbraid.statistics.fdr import (
    error_rates,
    made_up_sample,
    mean_errors,
    passing_counts,
    q_values,
    relatives_allowance,
    relatives_beyond_decoys,
)


def test_q_values_by_hand():
    score = np.array([9.0, 8, 7, 6, 5, 4, 3, 2, 1])
    decoy = np.array([0, 0, 0, 0, 1, 0, 0, 1, 1], bool)
    assert q_values(score, decoy) == pytest.approx([1 / 4] * 4 + [2 / 6] * 3 + [3 / 6, 4 / 6])


@pytest.mark.parametrize("decoy", [[0, 0, 0, 0, 1], [0, 0, 0, 1, 0]])
def test_a_target_tied_with_a_decoy_bears_its_cost(decoy):
    assert q_values(np.array([4.0, 3, 2, 1, 1]), np.array(decoy, bool)) == pytest.approx([1 / 3] * 3 + [2 / 4] * 2)


def test_q_values_never_exceed_one():
    assert q_values(np.array([2.0, 1, 0]), np.array([True, True, False])).tolist() == [1, 1, 1]


def simulate(seed, classes):
    """Each class is (true hits, chance matches, shift of the chance matches' scores)."""
    random = np.random.default_rng(seed)
    score = np.concatenate([np.r_[random.normal(7, 2.5, t), random.gumbel(shift, 0.6, n)] for t, n, shift in classes])
    false = np.concatenate([np.arange(t + n) >= t for t, n, _ in classes])
    fdr_class = np.repeat(np.arange(len(classes)), [t + n for t, n, _ in classes])
    return score, false & (random.random(len(score)) < 0.5), fdr_class, false


def test_one_class_gives_the_counted_q_values():
    score, decoy, fdr_class, _ = simulate(0, [(500, 2000, 0)])
    score = score.round(1)
    assert error_rates(score, decoy, fdr_class)[0] == pytest.approx(q_values(score, decoy))


@pytest.mark.parametrize("small", [(40, 4000, 0), (40, 500, 2)], ids=["many chance matches", "high chance scores"])
def test_the_false_share_holds_overall_and_in_a_small_bad_class(small):
    accepted, wrong, pooled, pooled_wrong = np.zeros((4, 2))
    for seed in range(300):
        score, decoy, fdr_class, false = simulate(seed, [(1500, 4000, 0), small])
        for q, count, errors in (
            (error_rates(score, decoy, fdr_class)[0], accepted, wrong),
            (q_values(score, decoy), pooled, pooled_wrong),
        ):
            passes = (q <= 0.01) & ~decoy
            count += np.bincount(fdr_class[passes], minlength=2)
            errors += np.bincount(fdr_class[passes & false], minlength=2)
    assert 0.008 < wrong.sum() / accepted.sum() < 0.011
    assert accepted[1] > 300 * 10
    assert wrong[1] / accepted[1] < 0.015
    assert pooled_wrong[1] / pooled[1] > 0.1


def test_a_short_run_reports_the_clear_hits_of_a_class_too_small_to_count():
    found = []
    for seed in range(50):
        score, decoy, fdr_class, false = simulate(seed, [(300, 3000, 0), (15, 1500, 0)])
        q, _ = error_rates(score, decoy, fdr_class)
        found.extend(q[(fdr_class == 1) & ~false & (score > 9)] <= 0.01)
    assert np.mean(found) > 0.75


def test_chance_matches_alone_pass_nearly_never():
    runs_with_hits = 0
    for seed in range(100):
        score, decoy, fdr_class, _ = simulate(seed, [(0, 2000, 0), (0, 200, 1), (0, 5, 3)])
        runs_with_hits += np.any((error_rates(score, decoy, fdr_class)[0] <= 0.05) & ~decoy)
    assert runs_with_hits <= 2


def test_peps_fall_with_the_score_and_add_up_to_the_errors():
    score, decoy, fdr_class, false = simulate(1, [(8000, 20_000, 0), (2000, 20_000, 1)])
    _, pep = error_rates(score, decoy, fdr_class)
    for rows in (fdr_class == 0, fdr_class == 1):
        assert np.all(np.diff(pep[rows][np.argsort(score[rows])]) <= 1e-12)
        doubtful = rows & ~decoy & (pep < 0.7)
        assert pep[doubtful].sum() == pytest.approx(false[doubtful].sum(), rel=0.3)


def test_an_allowance_counts_each_decoy_for_more():
    score, decoy = -np.arange(13.0), np.isin(np.arange(13), [4, 9])
    q, _ = error_rates(score, decoy, np.zeros(13), 0.5)
    assert q[[0, 8, 12]] == pytest.approx([1 / 4, 2.5 / 8, 4 / 11])


@pytest.mark.parametrize("null", ["exponential", "normal", "gumbel"])
def test_a_list_too_short_to_count_passes_by_the_decoys_tail_and_the_rate_holds(null):
    random, shares, found = np.random.default_rng(0), [], []
    decoy = np.arange(220) >= 120
    for _ in range(400):
        score = getattr(random, null)(size=220)
        score[:20] = random.uniform(2, 30, 20)
        passes = ~decoy & (error_rates(score, decoy, np.zeros(220))[0] <= 0.01)
        shares.append(passes[20:].sum() / max(passes.sum(), 1))
        found.append(passes[:20].sum())
    assert np.mean(shares) < 0.012 and np.mean(found) > 14


def test_mean_errors_by_hand():
    assert mean_errors(np.array([0.3, 0.0, 0.1, 0.1])) == pytest.approx([0.125, 0, 0.2 / 3, 0.2 / 3])


def test_passing_counts_are_those_of_the_q_values():
    score, decoy, _, _ = simulate(2, [(500, 2000, 0)])
    q = q_values(score, decoy)[~decoy]
    assert passing_counts(np.sort(score[~decoy]), np.sort(score[decoy]), (0.01, 0.1)) == [sum(q <= 0.01), sum(q <= 0.1)]


def test_only_the_relatives_that_decoys_do_not_mimic_are_made_up():
    common, decoy = np.array([5, 5, 5, 5, 5, 9, 9, 6, 6]), np.array([0, 0, 0, 0, 1, 0, 0, 0, 1], bool)
    assert relatives_beyond_decoys(common, decoy).tolist() == [0.75] * 4 + [0, 1, 1, 0, 0]


def test_a_sample_of_made_up_relatives_stands_for_them_all():
    stands_for = np.random.default_rng(0).random(5000) * (np.arange(5000) % 2)
    rows, weights = made_up_sample(stands_for, 100)
    assert len(rows) == 100 and (rows % 2 == 1).all() and weights.sum() == pytest.approx(stands_for.sum())


def test_the_allowance_is_the_passing_made_up_relatives_for_each_decoy():
    score, decoy = np.r_[np.linspace(5, 9, 400), 6, 6, 6, np.linspace(0, 1, 50)], np.arange(453) >= 400
    made_up, stands_for = np.array([7, 5.5, 2, -np.inf]), np.array([2.0, 3, 2, 2])
    assert relatives_allowance(score, decoy, made_up, stands_for) == (2 + 3 + 2) / (3 + 1)
    assert relatives_allowance(score, decoy, made_up[:0], stands_for[:0]) == 0


def test_a_small_class_with_many_decoys_is_judged_by_their_tail_and_keeps_its_claim():
    rng = np.random.default_rng(5)
    passed = np.zeros(2)
    for _ in range(300):
        score = np.r_[
            rng.exponential(0.5, 2000), rng.uniform(3, 7, 25), rng.exponential(1, 4000), rng.uniform(5, 15, 3000)
        ]
        row = np.arange(len(score))
        is_false = (row < 2000) | ((row >= 2025) & (row < 6025))
        decoy = is_false & (row % 2 == 0)
        passes = (error_rates(score, decoy, row >= 2025)[0] <= 0.01) & ~decoy & (row < 2025)
        passed += np.bincount(is_false[passes], minlength=2)
    assert passed[0] > 300 * 10 and passed[1] < 0.012 * passed.sum()
