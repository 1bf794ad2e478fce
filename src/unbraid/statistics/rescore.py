"""Semi-supervised, cross-validated rescoring of one run's candidates, after Percolator."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from unbraid.runtime.kernels import Array
from unbraid.runtime.tasks import SMALL_TASK_BYTES, in_order
from unbraid.settings import PercolateSettings
from unbraid.statistics.evidence_matrix import EvidenceMatrix, evidence_matrix
from unbraid.statistics.fdr import passing_counts, q_values
from unbraid.statistics.folds import fold_of
from unbraid.statistics.learner import Learner, Model, linear_svm, standardised
from unbraid.statistics.network import neural_network
from unbraid.statistics.siblings import Siblings
from unbraid.tables.groups import best_rows

TRAINING_FDRS = (0.01, 0.02, 0.05, 0.1, 0.2)
JUDGING_FDRS = (0.01, 0.02, 0.05, 0.1)
WANTED_TARGETS = 200  # the training FDR loosens until this many pass, or half of those at the loosest
FIXED_AS_DECOYS = 200  # the fixed score counts as much as a model of this many decoys, or three for each column
MIN_EXAMPLES = 20
MAX_EXAMPLES = 30_000
COPIES_OF_SAMPLE = 4  # measured: what training one fold holds
NETWORK_TARGETS = 300
NETWORK_REACH = 5
LINEAR_WEIGHT = 1.0
SIBLING_ROUNDS = 2  # rounds of training before siblings are judged
HALF_CREDIBLE = 0.02  # the q-value that counts half


class Competition(NamedTuple):
    """Candidates that compete for spectra."""

    spectrum: Array  # numbered from 0
    decoy: Array

    def winners(self, score: Array) -> Array:
        """The best candidate of each spectrum. A decoy wins a tie."""
        score = score.astype(np.float64)
        return best_rows(self.spectrum, np.where(self.decoy, np.nextafter(score, np.inf), score))

    def winning_targets(self, score: Array) -> tuple[Array, Array]:
        """The targets that win their spectra, and their q-values."""
        rows = self.winners(score)
        decoy = self.decoy[rows]
        return rows[~decoy], q_values(score[rows], decoy)[~decoy]

    def merit(self, score: Array) -> int:
        """Targets accepted, summed over several thresholds, since the count at one is noisy in a short run."""
        _, q = self.winning_targets(score)
        return sum(int(np.count_nonzero(q <= fdr)) for fdr in JUDGING_FDRS)


class Scores(NamedTuple):
    score: Array
    kind: str  # fixed, linear or network
    fallback: str  # why the fixed score was used; empty if a learned one was


def decoy_scale(competition: Competition, score: Array) -> tuple[float, float]:
    """The median of the winning decoys' scores, and from there to the mean of their best twentieth."""
    rows = competition.winners(score)
    reference = np.sort(score[rows[competition.decoy[rows]]]).astype(np.float64)
    if len(reference) == 0:
        return 0.0, 1.0
    middle = float(np.median(reference))
    return middle, float(reference[-1 - len(reference) // 20 :].mean() - middle) or 1.0


def _on_scale(score: Array, scale: tuple[float, float]) -> Array:
    return (score.astype(np.float64) - scale[0]) / scale[1]


def confident_for_training(competition: Competition, score: Array) -> Array:
    rows = competition.winners(score)
    is_decoy = competition.decoy[rows]
    targets = np.sort(score[rows[~is_decoy]])
    decoys = np.sort(score[rows[is_decoy]])
    counts = passing_counts(targets, decoys, TRAINING_FDRS)
    wanted = max(MIN_EXAMPLES, min(WANTED_TARGETS, counts[-1] // 2))
    count = next((count for count in counts if count >= wanted), counts[-1])
    return rows[~is_decoy & (score[rows] >= targets[-count])] if count else rows[:0]


def train(
    evidence: Array, competition: Competition, score: Array, iterations: int, learner: Learner
) -> tuple[Model, Array] | None:
    """A model and its scores for these same candidates, or None if there are too few examples."""
    decoys = np.flatnonzero(competition.decoy)
    trained = None
    model = None
    previous = np.empty(0, np.int64)
    for _ in range(iterations):
        targets = confident_for_training(competition, score)
        if min(len(targets), len(decoys)) < MIN_EXAMPLES:
            break
        if len(np.setxor1d(targets, previous, assume_unique=True)) <= len(targets) // 500:
            break
        hardest = decoys
        if len(decoys) > MAX_EXAMPLES:
            hardest = np.sort(decoys[np.argpartition(-score[decoys], MAX_EXAMPLES)[:MAX_EXAMPLES]])
        model = learner(evidence[targets[:: 1 + len(targets) // MAX_EXAMPLES]], evidence[hardest], model)
        score = model(evidence)
        previous = targets
        trained = model, score
    return trained


def _train_network(evidence: Array, competition: Competition, score: Array) -> Model | None:
    """A network for the best winners by the linear score, or None if too few of them are right.

    All their targets are examples, not only the confident ones: it then learns the odds of target to decoy, and not
    the boundary that the linear score has drawn.
    """
    confident = len(confident_for_training(competition, score))
    winners = competition.winners(score)
    if confident < NETWORK_TARGETS:
        return None
    best = np.sort(winners[np.argsort(-score[winners], kind="stable")[: NETWORK_REACH * confident]])
    best = best[:: 1 + len(best) // (4 * MAX_EXAMPLES)]
    targets = best[~competition.decoy[best]]
    decoys = best[competition.decoy[best]]
    return neural_network(evidence[targets], evidence[decoys]) if len(decoys) >= NETWORK_TARGETS // 2 else None


def _confidence(competition: Competition, score: Array, training: Competition, training_score: Array) -> Array:
    """From 0 to 1 for the winners, targets and decoys alike. Only the training folds' labels are read."""
    rows, q = training.winning_targets(training_score)
    rising = np.argsort(training_score[rows], kind="stable")
    confidence = np.zeros(len(score))
    winners = best_rows(competition.spectrum, score)
    curve = training_score[rows[rising]], 1 / (1 + (q[rising] / HALF_CREDIBLE) ** 2)
    confidence[winners] = np.interp(score[winners], *curve)
    return confidence


@dataclass(frozen=True)
class _Folds:
    matrix: EvidenceMatrix
    fixed: Array
    competition: Competition
    fold: Array
    settings: PercolateSettings
    learner: Learner
    siblings: Siblings | None

    def scores(self, number: int) -> tuple[Array, Array] | None:
        """One fold's linear scores, and its network's, which are NaN without one. None if nothing can be learned."""
        matrix = self.matrix
        competition = self.competition
        held_out = self.fold == number
        teaches = ~held_out[matrix.sampled]
        known = matrix.sample[teaches]
        rows = matrix.sampled[teaches]
        training = Competition(competition.spectrum[rows], competition.decoy[rows])
        start = self.fixed[rows]
        more = None
        if self.siblings and (first := train(known, training, start, SIBLING_ROUNDS, self.learner)):
            # This fold's own model judges all siblings, so no model that saw a held-out peptide has a say.
            confidence = _confidence(competition, matrix.scores(first[0]), training, first[1])
            more = standardised(self.siblings.evidence(confidence))
            known = np.hstack([known, more[rows]])
            start = first[1]
        trained = train(known, training, start, self.settings.iterations, self.learner)
        if trained is None:
            return None
        model, training_score = trained
        # The scale comes from the training folds, so no held-out label moves its own score.
        linear = _on_scale(matrix.scores(model, held_out, more), decoy_scale(training, training_score))
        if self.settings.classifier == "auto" and (network := _train_network(known, training, training_score)):
            # Log odds have one scale in every fold. They are flat among poor matches, so the linear score stays in.
            return linear, matrix.scores(network, held_out, more) + LINEAR_WEIGHT * linear
        return linear, np.full(len(linear), np.nan)


def rescore(
    evidence: Sequence[Array],
    fixed: Array,
    competition: Competition,
    pair: Array,
    settings: PercolateSettings,
    learner: Learner = linear_svm,
    siblings: Siblings | None = None,
    scratch: Path | None = None,
) -> Scores:
    """Score each candidate by a model that has seen no candidate of its `pair`. All values must be finite."""
    fixed = _on_scale(fixed, decoy_scale(competition, fixed))
    too_few = Scores(fixed, "fixed", "there are too few confident targets or decoys to learn from")
    if len(fixed) < 2 * MIN_EXAMPLES:
        return too_few
    fold = fold_of(pair, settings.folds)
    linear, nonlinear = np.empty((2, len(fixed)))
    with threadpool_limits(1, "blas"), evidence_matrix(evidence, competition.spectrum, scratch) as matrix:
        folds = _Folds(matrix, fixed, competition, fold, settings, learner, siblings)
        memory = SMALL_TASK_BYTES + COPIES_OF_SAMPLE * matrix.sample.nbytes
        by_fold = list(in_order(folds.scores, range(settings.folds), memory))
    for number, scores in enumerate(by_fold):
        if scores is None:
            return too_few
        linear[fold == number], nonlinear[fold == number] = scores
    # A model that has seen few decoys has learned their quirks, so it leans on the fixed score.
    leaning = FIXED_AS_DECOYS / (FIXED_AS_DECOYS + np.count_nonzero(competition.decoy))
    linear += leaning * (fixed - linear)
    choices = [("fixed", fixed), ("linear", linear)] + [("network", nonlinear)] * bool(np.isfinite(nonlinear).all())
    kind, score = max(choices, key=lambda choice: competition.merit(choice[1]))
    if kind == "fixed":
        return Scores(score, kind, "the learned score did no better on held-out folds")
    return Scores(_on_scale(score, decoy_scale(competition, score)), kind, "")
