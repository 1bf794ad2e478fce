import numpy as np
import pytest
from scipy.optimize import minimize
from synthetic_candidates import PRESENT, candidate_columns

from unbraid.settings import PercolateSettings
from unbraid.statistics.learner import MOST_DEVIATIONS, PENALTY, finite, linear_svm, standardised
from unbraid.statistics.rescore import TRAINING_FDRS, Competition, confident_for_training, rescore


def unpack(columns):
    evidence = [values for name, values in columns.items() if name[0] == "e"]
    return evidence, columns["e0"], Competition(columns["spectrum"], columns["decoy"]), columns["pair"]


def accepted(competition, score):
    rows, q = competition.winning_targets(score)
    return rows[q <= 0.01]


def test_a_decoy_wins_a_tie():
    competition = Competition(np.array([0, 0, 1, 1, 2, 2]), np.array([0, 1, 1, 0, 0, 1], bool))
    assert competition.winners(np.array([1.0, 1, 0, 0, 2, 1])).tolist() == [1, 2, 4]


def test_short_runs_gain_from_learning_and_keep_their_error_rate():
    learned = plain = wrong = 0
    for seed in range(25):
        evidence, fixed, competition, pair = unpack(candidate_columns(seed, 1500, 250, columns=50, separation=1.4))
        rows = accepted(competition, rescore(evidence, fixed, competition, pair, PercolateSettings()).score)
        learned, wrong = learned + len(rows), wrong + np.sum(pair[rows] >= PRESENT)
        plain += len(accepted(competition, fixed))
    assert learned > 1.25 * plain
    assert wrong / learned < 0.014


def test_no_model_scores_a_pair_that_it_was_trained_on():
    evidence, fixed, competition, pair = unpack(candidate_columns(0, 2000, 500))
    pair = pair % 300
    evidence.append(pair.astype(np.float32))
    seen, held_out = set(), []

    def spy(targets, decoys, earlier):
        trained_on = set(targets[:, -1]) | set(decoys[:, -1])
        model = linear_svm(targets, decoys)

        def score(rows):
            if len(rows) < len(pair) / 2:
                held_out.append(len(rows))
                seen.update(trained_on & set(rows[:, -1]))
            return model(rows)

        return score

    rescore(evidence, fixed, competition, pair, PercolateSettings(), spy)
    assert sum(held_out) == len(pair)
    assert not seen


def test_folds_share_a_scale_whatever_scale_their_models_have():
    arguments = (*unpack(candidate_columns(0, 2000, 500)), PercolateSettings())
    random = np.random.default_rng(0)

    def plain(targets, decoys, earlier):
        return linear_svm(targets, decoys)

    def stretched(targets, decoys, earlier):
        model, factor = linear_svm(targets, decoys), random.uniform(1, 100)
        return lambda rows: factor * (model(rows).astype(float) + 3)

    assert rescore(*arguments, stretched).score == pytest.approx(rescore(*arguments, plain).score, abs=1e-4)


@pytest.mark.parametrize("present", [0, 60, 500])
def test_the_targets_to_train_on_are_those_that_q_values_pass(present):
    _, score, competition, _ = unpack(candidate_columns(0, 2000, present))
    rows, q = competition.winning_targets(score := score.round(1))
    counts = [np.count_nonzero(q <= fdr) for fdr in TRAINING_FDRS]
    enough = np.flatnonzero(np.array(counts) >= max(20, min(200, counts[-1] // 2)))
    fdr = TRAINING_FDRS[enough[0] if len(enough) else -1]
    assert confident_for_training(competition, score).tolist() == rows[q <= fdr].tolist()


def test_a_linear_model_ends_at_the_same_weights_from_any_start():
    targets, decoys = np.random.default_rng(0).normal([[[1]], [[0]]], 1, (2, 400, 4)).astype(np.float32)
    onwards = linear_svm(targets, decoys, linear_svm(decoys[:50], targets[:50]))
    assert onwards(np.eye(4)) == pytest.approx(linear_svm(targets, decoys)(np.eye(4)), abs=0.01)


def test_a_model_that_does_worse_gives_way_to_the_fixed_score():
    evidence, fixed, competition, pair = unpack(candidate_columns(0, 2000, 500))
    score, _, fallback = rescore(
        evidence, fixed, competition, pair, PercolateSettings(), lambda *_: lambda rows: rows[:, 1]
    )
    assert "no better" in fallback
    assert np.corrcoef(score, fixed)[0, 1] == pytest.approx(1)


def test_the_svm_reaches_the_minimum_of_its_loss():
    random = np.random.default_rng(0)
    targets, decoys = random.normal(1, 1, (200, 4)), random.normal(0, 1, (900, 4))

    def loss(w):
        margins = np.r_[targets @ w[:4] + w[4], -(decoys @ w[:4] + w[4])]
        return np.sum(np.maximum(1 - margins, 0) ** 2) + PENALTY * w[:4] @ w[:4]

    assert linear_svm(targets, decoys)(np.eye(4)) == pytest.approx(minimize(loss, np.zeros(5)).x[:4], abs=0.005)


def test_awkward_evidence_is_tamed():
    assert finite(np.array([1, np.nan, np.inf, 2, -np.inf, 9])).tolist() == [1, 2, 9, 2, 1, 9]
    skewed = np.exp(np.random.default_rng(0).normal(0, 8, 1000)).astype(np.float32)
    matrix = standardised([np.ones(1000), skewed, (np.arange(1000) < 100) * np.float32(3e38)])
    assert matrix.std(axis=0) == pytest.approx([1, 1], abs=1e-3)
    assert np.abs(matrix).max() < 12


def test_a_column_that_few_rows_have_does_not_put_them_far_out():
    usual = np.random.default_rng(0).normal(size=50_000).astype(np.float32)
    rare = (np.arange(len(usual)) < 4).astype(np.float32)
    matrix = standardised([usual, rare])
    assert np.abs(matrix).max() <= MOST_DEVIATIONS + 1e-3
    assert matrix[:, 0].std() == pytest.approx(1, abs=1e-3)
