"""Protein evidence adds identifications, and keeps the error rate only because decoys share it."""

import numpy as np
import pytest

from unbraid.settings import PercolateSettings
from unbraid.statistics.rescore import Competition, rescore
from unbraid.statistics.siblings import UNSEEN_PEPTIDES, Siblings

PROTEINS, PEPTIDES = 500, 12


def sample(seed):
    """Each peptide and each decoy stands alone. A fifth of the proteins are there, with half of their peptides."""
    random = np.random.default_rng(seed)
    pair, decoy = np.divmod(np.arange(2 * PROTEINS * PEPTIDES), 2)
    protein = pair // PEPTIDES
    true = (decoy == 0) & (protein < PROTEINS // 5) & (random.random(len(pair)) < 0.5)
    evidence = random.standard_normal((4, len(pair)), np.float32) + true * random.uniform(0.8, 2.8, len(pair))
    return list(evidence), Competition(np.arange(len(pair)), decoy > 0), pair, protein, true


def right_and_wrong(protein_of):
    counts = np.zeros(2)
    for seed in range(12):
        evidence, competition, pair, protein, true = sample(seed)
        siblings = protein_of and Siblings.of(*protein_of(pair, protein, competition.decoy), np.full(len(pair), 400))
        scores = rescore(
            evidence, evidence[0], competition, pair, PercolateSettings(classifier="linear"), siblings=siblings
        )
        rows, q = competition.winning_targets(scores.score)
        counts += np.bincount(~true[rows[q <= 0.01]], minlength=2)
    return counts


def test_the_favour_is_honest_when_decoys_share_it_and_not_otherwise():
    plain, _ = right_and_wrong(None)
    right, wrong = right_and_wrong(lambda pair, protein, decoy: (pair, protein))
    assert right > 1.1 * plain
    assert wrong / (right + wrong) < 0.01
    right, wrong = right_and_wrong(lambda pair, protein, decoy: (2 * pair + decoy, 2 * protein + decoy))
    assert wrong / (right + wrong) > 0.1


def test_support_comes_from_the_best_match_of_each_other_peptide():
    random = np.random.default_rng(0)
    pair, credence = random.integers(60, size=200), random.random(200)
    protein, length = pair % 7, 100 + pair % 7
    count, density = Siblings.of(pair, protein, length).evidence(credence)
    expected = [
        sum(credence[pair == other].max() for other in set(pair[protein == own % 7]) - {own}) + UNSEEN_PEPTIDES
        for own in pair
    ]
    assert np.exp(count) == pytest.approx(expected)
    assert np.exp(density) == pytest.approx(expected / length)
