"""The chance that a sequence is right, and that each of its residues is. docs/de-novo.md gives the method."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import expit

from unbraid.de_novo.agreement import agreeing_residues, are_same
from unbraid.de_novo.run_model import owners_of
from unbraid.models.mass_error import folds_of
from unbraid.models.sequences import Sequences
from unbraid.models.shipped import shipped
from unbraid.runtime.kernels import Array
from unbraid.statistics.folds import FOLDS
from unbraid.tables.columns import flat_column, numbers

PENALTY = 2.0  # on the squared change of each weight
NEWTON_STEPS = 12
SURE = 0.8  # a residue's confidence
STRONG_RESIDUES = 5  # a strong spectrum has this many sure ones
# The share of the unexplained strong spectra that no sequence fits. A run cannot tell it: they are sequenced about as
# surely as those with a right answer. So most are taken to be unfit, which real runs with half a FASTA bear out.
UNFIT_SHARE = 0.85


class Confidence(NamedTuple):
    """The weights of two logistic models, with a row for each fold."""

    sequences: Array
    residues: Array

    def of_sequences(self, winners: pa.Table) -> Array:
        return _chances(self.sequences, winners["evidence"], folds_of(winners))

    def of_residues(self, winners: pa.Table) -> Array:
        """End to end. A residue is at least as sure as its sequence."""
        owner = owners_of(Sequences.of(winners).start)
        own = _chances(self.residues, winners["residue_evidence"], folds_of(winners)[owner])
        return np.maximum(own, self.of_sequences(winners)[owner])

    def sure_residues(self, winners: pa.Table) -> Array:
        return np.bincount(owners_of(Sequences.of(winners).start), self.of_residues(winners) > SURE, winners.num_rows)


class Tested(NamedTuple):
    """Winners of spectra whose peptides are known."""

    winners: pa.Table
    is_right: Array
    residue_is_right: Array

    @staticmethod
    def against(winners: pa.Table, truth: Sequences) -> "Tested":
        """`truth` has a peptide for each `row`."""
        sequences = Sequences.of(winners)
        row = numbers(winners["row"])
        return Tested(winners, are_same(sequences, truth, row), agreeing_residues(sequences, truth, row) >= 0)


def shipped_confidence() -> Confidence:
    return Confidence(*(np.tile(shipped(f"de_novo_{name}"), (FOLDS, 1)) for name in Confidence._fields))


def _chances(weights: Array, evidence: pa.ChunkedArray, fold: Array) -> Array:
    return expit((flat_column(evidence)[1].reshape(-1, weights.shape[1]) * weights[fold]).sum(axis=1))


def fit_logistic(evidence: Array, is_right: Array, counts: Array, prior: Array) -> Array:
    """By Newton's method, drawn towards the `prior` weights. A row stands for `counts` of its kind."""
    weights = prior.astype(np.float64)
    evidence = evidence.reshape(-1, len(prior)).astype(np.float64)

    def loss(trial: Array) -> float:
        odds = evidence @ trial
        return float(counts @ (np.logaddexp(0, odds) - is_right * odds) + PENALTY / 2 * np.square(trial - prior).sum())

    for _ in range(NEWTON_STEPS):
        chance = expit(evidence @ weights)
        slope = evidence.T @ (counts * (chance - is_right)) + PENALTY * (weights - prior)
        step = np.linalg.solve(
            (evidence.T * counts * chance * (1 - chance)) @ evidence + PENALTY * np.eye(len(prior)), slope
        )
        weights = min((weights - size * step for size in (1, 0.3, 0.05)), key=loss)
    return weights.round(5)  # keeps the last bits, which differ between linear-algebra builds, out of the results


def refitted(prior: Confidence, parts: list[tuple[Tested, float]]) -> Confidence:
    """Each fold's weights from the other folds' rows. Each part comes with what one of its rows counts for."""
    winners = pa.concat_tables([tested.winners for tested, _ in parts])
    counts = np.concatenate([np.full(tested.winners.num_rows, count) for tested, count in parts])
    fold = folds_of(winners)
    owner = owners_of(Sequences.of(winners).start)

    def by_fold(priors: Array, name: str, is_right: list[Array], rows: Array | slice) -> Array:
        known = flat_column(winners[name])[1], np.concatenate(is_right)
        return np.array([fit_logistic(*known, (counts * (fold != own))[rows], priors[own]) for own in range(FOLDS)])

    return Confidence(
        by_fold(prior.sequences, "evidence", [tested.is_right for tested, _ in parts], slice(None)),
        by_fold(prior.residues, "residue_evidence", [tested.residue_is_right for tested, _ in parts], owner),
    )


def calibrate(matched: Tested, altered: Tested) -> Confidence:
    """Confidence for the unexplained spectra.

    Every matched spectrum has a right answer, which an unexplained one may lack: its peptide has an unknown
    modification, or its precursor is another's. The `altered` spectra stand for those, and make up UNFIT_SHARE.
    """
    first = refitted(shipped_confidence(), [(matched, 1.0), (altered, 1.0)])
    strong = [1 + (first.sure_residues(own.winners) >= STRONG_RESIDUES).sum() for own in (matched, altered)]
    count = UNFIT_SHARE / (1 - UNFIT_SHARE) * strong[0] / strong[1]
    return refitted(shipped_confidence(), [(matched, 1.0), (altered, count)])
