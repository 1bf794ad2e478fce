"""The one way in which peptides are dealt into folds, for the predictors and for every classifier."""

from unbraid.runtime.kernels import Array

FOLDS = 3  # of the predictors, whose shipped weights have as many; a budget of time


def fold_of(pair: Array, folds: int = FOLDS) -> Array:
    """`pair` is a hash of the sequence, which a target, its decoy and all their forms share."""
    return pair % folds
