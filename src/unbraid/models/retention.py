"""When a peptide elutes: a retention index from its residues, and each run's gradient from time to that index."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from unbraid.models.composition import NETWORK, TERMS, term_matrix
from unbraid.models.sequences import Sequences
from unbraid.models.summed import Summed, corrected_predictions, summed_predictions
from unbraid.models.training import Examples, trained
from unbraid.runtime.kernels import Array
from unbraid.runtime.tasks import in_order
from unbraid.runtime.vectors import aligned
from unbraid.statistics.folds import FOLDS
from unbraid.statistics.regression import hat_basis, penalised_fit, robust_fit, within
from unbraid.statistics.robust import robust_spread

FEWEST_PEPTIDES = 15  # for a gradient
PEPTIDES_PER_KNOT = 80
MOST_KNOTS = 40
STIFFNESS = 0.3
STRAY_SHARE = 0.005  # of the matches, at each end of the run, that set no knot
OUTLIER = 3.5  # deviations
GRADIENT_SPAN = 8  # a run is a gradient if its indices span this many deviations of the error
# Fitted on held-out peptides of real slices, of measured libraries and of simulated runs.
TERM_PENALTY = 60.0
SPREAD_PENALTY = 10.0
FEWEST_FOR_NETWORK = 1000
EPOCHS = 4
RATE = 5e-4
GRADIENT_FLOOR = 0.02


class Gradient(NamedTuple):
    times: Array  # [fold, knot]: rising, in seconds
    indices: Array  # [fold, knot]: the index that elutes there
    spread: float  # deviation of held-out indices from the gradient; infinite where too few peptides are known
    has_ends: bool  # false for a stretch so short that all in it have about one index


def _knots(time: Array, peptides: int) -> Array:
    count = int(np.clip(peptides // PEPTIDES_PER_KNOT, 2, MOST_KNOTS))
    return np.quantile(time, np.linspace(STRAY_SHARE, 1 - STRAY_SHARE, count)) + 1e-3 * np.arange(count)


def _roughness(basis: Array) -> Array:
    """The penalty on steps between neighbouring knots."""
    steps = np.diff(np.eye(basis.shape[1]), axis=0)
    return STIFFNESS * steps.T @ steps


def _index_at_knots(basis: Array, index: Array) -> Array:
    """A rising curve. Before the void and after the wash all matches are false, and they must not bend the rest."""

    def rising(curve: Array, weights: Array) -> Array:
        return isotonic_regression(curve, weights=weights @ basis + 1e-3).x

    curve = robust_fit(basis, index, _roughness(basis), within(OUTLIER), rounds=4, constrain=rising)
    return curve + 1e-4 * np.arange(len(curve))


def _shuffled(sequences: Sequences) -> Sequences:
    """Peptides at large, made by dealing out the residues again. Each keeps its length and its last residue."""
    order = np.arange(len(sequences.letters))
    inner = np.delete(np.arange(len(sequences.letters)), sequences.start[1:] - 1)
    order[inner] = np.random.default_rng(0).permutation(inner)
    return sequences._replace(letters=sequences.letters[order], masses=sequences.masses[order])


def _fit_terms(weights: Array, terms: Array, at_large: Array, bases: list[tuple[Array, Array]]) -> Array:
    """The index that varies least among peptides of one time, for its variance among peptides at large.

    Unlike a regression on time this also works in a short stretch of a gradient, where all that elutes has one index.
    `bases` holds each run's rows and its basis in time. Moving away from `weights` is penalised, but not scaling them.
    """
    covariance = np.cov(at_large.T)
    usual = np.ones(len(terms), bool)
    away = np.eye(TERMS) - np.outer(weights, np.eye(TERMS)[NETWORK]) / weights[NETWORK]
    penalty = SPREAD_PENALTY * covariance + TERM_PENALTY * away.T @ away
    variance = weights @ covariance @ weights
    left = np.zeros(terms.shape)
    for _ in range(3):
        for rows, basis in bases:
            left[rows] = terms[rows] - basis @ penalised_fit(basis, terms[rows], usual[rows], _roughness(basis))
        usual = within(OUTLIER)(left @ weights)
        weights = np.linalg.solve(left[usual].T @ left[usual] + penalty, covariance @ weights)
        weights *= np.sqrt(variance / (weights @ covariance @ weights))
    return weights


def _trained_onwards(network: Array, known: Sequences, bases: list[tuple[Array, Array]]) -> Array:
    """Towards the index that elutes at each peptide's time, in the runs that span enough of a gradient to teach it."""
    index = summed_predictions(network, known)
    wanted = np.full(len(index), np.nan)
    for rows, basis in bases:
        eluting = basis @ _index_at_knots(basis, index[rows])
        if np.ptp(eluting) > GRADIENT_SPAN * robust_spread(index[rows] - eluting)[1]:
            # A curve of means is flatter than the truth; without this, training would shrink the scale.
            wanted[rows] = eluting.mean() + (eluting - eluting.mean()) * index[rows].std() / eluting.std()
    rows = np.flatnonzero(~np.isnan(wanted))
    if len(rows) < FEWEST_FOR_NETWORK:
        return network
    examples = Examples(known, np.zeros(len(index), np.int64), np.empty(0, np.float32), wanted)
    return trained(network, examples, rows, EPOCHS, RATE, floor=GRADIENT_FLOOR)


def _adapted_fold(model: Summed, sequences: Sequences, time: Array, run: Array, fold: int) -> tuple[Array, Array]:
    """Its network and its weights."""
    taught = (sequences.fold != fold) & ~np.isnan(time)
    taught = np.flatnonzero(taught & (np.bincount(run, taught)[run] >= FEWEST_PEPTIDES))
    if len(taught) == 0:
        return model.networks[fold], model.weights[fold]
    known = sequences.take(taught).uncharged()
    own_time = time[taught]
    by_run = (np.flatnonzero(run[taught] == number) for number in np.unique(run[taught]))
    bases = [(rows, hat_basis(own_time[rows], _knots(own_time[rows], len(rows))).toarray()) for rows in by_run]
    network = aligned(_trained_onwards(aligned(model.networks[fold]), known, bases))
    terms, at_large = (term_matrix(own, summed_predictions(network, own)) for own in (known, _shuffled(known)))
    return network, _fit_terms(model.weights[fold].copy(), terms, at_large, bases)


def adapt_retention(model: Summed, sequences: Sequences, time: Array, run: Array) -> Summed:
    """Each fold's model, taught by the other folds' peptides. Every `run` may have a time scale of its own."""
    by_fold = in_order(partial(_adapted_fold, model, sequences, time, run), range(FOLDS))
    networks, weights = map(np.array, zip(*by_fold, strict=True))
    # Rounding keeps the last bits, which differ between linear-algebra builds, out of the results.
    return Summed(aligned(networks), weights.round(6))


def _by_fold(values: Array, fold: Array, known: Array, wanted: Array) -> Array:
    return np.array([np.interp(values, *curve) for curve in zip(known, wanted, strict=True)])[
        fold, np.arange(len(fold))
    ]


def eluting_indices(gradient: Gradient, time: Array, fold: Array) -> Array:
    return _by_fold(time, fold, gradient.times, gradient.indices)


def eluting_times(gradient: Gradient, index: Array, fold: Array) -> Array:
    return _by_fold(index, fold, gradient.indices, gradient.times)


def retention_errors(model: Summed, gradient: Gradient, sequences: Sequences, time: Array) -> Array:
    """Each peptide's index less the one that elutes at its time."""
    index = corrected_predictions(model, sequences.uncharged())
    fold = sequences.fold
    if gradient.has_ends:  # what is not held elutes in the void, and what is held too well in the wash
        index = index.clip(gradient.indices[fold, 0], gradient.indices[fold, -1])
    return index - eluting_indices(gradient, time, fold)


def fit_gradient(model: Summed, sequences: Sequences, time: Array) -> Gradient:
    """From one run's confident peptides and their times, in seconds."""
    if min(np.count_nonzero(sequences.fold != fold) for fold in range(FOLDS)) < FEWEST_PEPTIDES:
        arbitrary = np.tile(np.arange(2.0), (FOLDS, 1))
        return Gradient(arbitrary, arbitrary, np.inf, False)
    knots = []
    indices = []
    for fold in range(FOLDS):
        rows = np.flatnonzero(sequences.fold != fold)
        known = sequences.take(rows).uncharged()._replace(fold=np.full(len(rows), fold))
        knots.append(_knots(time[rows], len(time) * (FOLDS - 1) // FOLDS))
        indices.append(_index_at_knots(hat_basis(time[rows], knots[-1]).toarray(), corrected_predictions(model, known)))
    gradient = Gradient(np.array(knots), np.round(indices, 6), 1.0, False)
    spread = max(round(robust_spread(retention_errors(model, gradient, sequences, time))[1], 4), 0.01)
    return gradient._replace(spread=spread, has_ends=bool(np.ptp(indices[0]) > GRADIENT_SPAN * spread))
