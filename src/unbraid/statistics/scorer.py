"""A cross-validated linear score that is learned from a sample, and then frozen."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from unbraid.runtime.kernels import Array
from unbraid.runtime.tasks import in_order
from unbraid.statistics.folds import FOLDS, fold_of
from unbraid.statistics.learner import ColumnScale, Linear, linear_svm
from unbraid.statistics.rescore import MIN_EXAMPLES, Competition, decoy_scale, train

ITERATIONS = 2  # a budget of time


class Scorer(NamedTuple):
    """score = (weights[fold] · scaled evidence + fixed_weight · fixed score - origin[fold]) / unit[fold]

    It is 0 at the median winning decoy, and 1 at the mean of their best twentieth.
    """

    scales: Array  # a ColumnScale in each row
    weights: Array  # all 0 if nothing could be learned
    fixed_weight: float  # 1 then, and otherwise 0
    origin: Array
    unit: Array

    def __call__(self, evidence: Sequence[Array], fixed: Array, pair: Array) -> Array:
        fold = fold_of(pair)
        score = self.fixed_weight * fixed.astype(np.float64)
        for values, scale, weights in zip(evidence, self.scales, self.weights.T, strict=True):
            if weights.any():
                score += weights[fold] * ColumnScale(*scale)(values)
        return (score - self.origin[fold]) / self.unit[fold]

    def on_decoy_scale(self, competition: Competition, score: Array) -> "Scorer":
        origin, unit = decoy_scale(competition, score)
        return self._replace(origin=self.origin + origin * self.unit, unit=self.unit * unit)


def _fit_fold(
    matrix: Array, competition: Competition, fixed: Array, fold: Array, held_out: int
) -> tuple[Array, float, float] | None:
    rows = np.flatnonzero(fold != held_out)
    training = Competition(competition.spectrum[rows], competition.decoy[rows])
    with threadpool_limits(1, "blas"):  # sums inside BLAS depend on its thread count
        trained = train(matrix[rows], training, fixed[rows], ITERATIONS, linear_svm)
    if trained is None or not isinstance(model := trained[0], Linear):
        return None
    return model.weights[:-1], *decoy_scale(training, trained[1])


def fit_scorer(evidence: Sequence[Array], fixed: Array, competition: Competition, pair: Array) -> Scorer:
    """No fold's weights have seen a candidate of its pairs. The `fixed` score stays where learning does no better."""
    scales = np.array([ColumnScale.of(values) for values in evidence])
    unlearned = Scorer(scales, np.zeros((FOLDS, len(evidence))), 1.0, np.zeros(FOLDS), np.ones(FOLDS))
    unlearned = unlearned.on_decoy_scale(competition, fixed)
    if len(fixed) < 2 * MIN_EXAMPLES:
        return unlearned
    matrix = np.array([ColumnScale(*scale)(values) for scale, values in zip(scales, evidence, strict=True)]).T.copy()
    fits = list(in_order(partial(_fit_fold, matrix, competition, fixed, fold_of(pair)), range(FOLDS)))
    if not all(fits):
        return unlearned
    weights, origin, unit = map(np.array, zip(*filter(None, fits), strict=True))
    learned = Scorer(scales, weights.astype(np.float64), 0.0, origin, unit)
    score = learned(evidence, fixed, pair)
    return (
        learned.on_decoy_scale(competition, score) if competition.merit(score) > competition.merit(fixed) else unlearned
    )
