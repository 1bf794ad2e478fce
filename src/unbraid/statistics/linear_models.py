"""A linear model for each feature, such as a protein, of the values that it has, as limma fits them."""

from typing import NamedTuple

import numpy as np

from unbraid.runtime.kernels import Array

CELLS_PER_BLOCK = 2_000_000
NEGLIGIBLE = 1e-8  # an eigenvalue of the design, which counts samples, below this is rounding
# As in limma's duplicateCorrelation: the share that is trimmed at each end, and how near to its limits one may be.
TRIMMED = 0.15
CORRELATION_MARGIN = 0.01
CORRELATIONS = 25  # that are tried; this and the next are budgets
CORRELATED_CELLS = 100_000


class Fit(NamedTuple):
    """A column for each feature."""

    estimate: Array  # by contrast; NaN where the feature's values cannot tell it
    unscaled: Array  # by contrast: the variance of the estimate, in residual variances
    variance: Array  # of the residuals; NaN without degrees of freedom
    freedom: Array
    log_determinants: Array  # of the samples' correlations and of the normal equations, summed


def _fit_block(values: Array, design: Array, blocks: Array, contrasts: Array, correlation: float | None) -> Fit:
    """The blocks are taken out by arithmetic, so hundreds of pairs need no hundreds of columns.

    Samples that correlate by r within blocks have the inverse covariance (I - w·J) / (1 - r), where J is 1 within a
    block of n and w = r / (1 - r + n·r). A level for each block is the limit w = 1 / n.
    """
    seen = np.isfinite(values).T.astype(np.float64)
    y = np.nan_to_num(values.T.astype(np.float64))
    sizes = seen @ blocks
    apart = 1.0 if correlation is None else 1 - correlation
    together = np.maximum(sizes, 1) if correlation is None else apart + sizes * correlation
    pull = (1.0 if correlation is None else correlation) / together
    whitened = seen * (y - (y @ blocks * pull) @ blocks.T) / apart
    weighted = seen[:, None, :] * design.T
    in_blocks = weighted @ blocks
    normal = (weighted @ design - (in_blocks * pull[:, None, :]) @ in_blocks.transpose(0, 2, 1)) / apart
    eigenvalues, vectors = np.linalg.eigh(normal)
    told = eigenvalues > NEGLIGIBLE
    eigenvalues = np.where(told, eigenvalues, 1)
    inverse = told / eigenvalues
    data = np.einsum("fc,fce->fe", whitened @ design, vectors)
    asked = contrasts @ vectors
    estimable = (asked**2 * ~told[:, None, :]).sum(axis=2) < NEGLIGIBLE
    estimate = np.where(estimable, (asked * (inverse * data)[:, None, :]).sum(axis=2), np.nan)
    freedom = seen.sum(axis=1) - told.sum(axis=1) - (sizes > 0).sum(axis=1) * (correlation is None)
    squares = np.maximum((y * whitened).sum(axis=1) - (inverse * data**2).sum(axis=1), 0)
    unscaled = (asked**2 * inverse[:, None, :]).sum(axis=2)
    determinants = np.log(eigenvalues).sum(axis=1) + ((sizes - 1) * np.log(apart) + np.log(together)).sum(axis=1)
    return Fit(estimate.T, unscaled.T, squares / np.where(freedom > 0, freedom, np.nan), freedom, determinants)


def fit_models(values: Array, design: Array, block: Array, contrasts: Array, correlation: float | None = None) -> Fit:
    """Least squares for each feature.

    values: log quantities, samples by features; NaN is missing.
    design: samples by effects, such as an indicator for each condition.
    block: for each sample the number, from 0, of its pair or batch, which has a level of its own.
    contrasts: a row of weights on the effects for each comparison.
    correlation: that of the samples of a block, if its level is a random effect.
    """
    blocks = np.eye(block.max() + 1)[block]
    step = max(CELLS_PER_BLOCK // design.size, 1)
    firsts = range(0, max(values.shape[1], 1), step)
    fits = [_fit_block(values[:, first : first + step], design, blocks, contrasts, correlation) for first in firsts]
    return Fit(*(np.concatenate(parts, axis=-1) for parts in zip(*fits, strict=True)))


def consensus_correlation(values: Array, design: Array, block: Array) -> float:
    """Within blocks: the trimmed mean, after atanh, of each feature's by restricted likelihood (Smyth et al. 2005)."""
    largest = np.bincount(block).max()
    values = values[:, np.isfinite(values).sum(axis=0) > design.shape[1] + 2]
    values = values[:, :: 1 + values.size // CORRELATED_CELLS]
    if largest < 2 or values.size == 0:
        return 0.0
    lowest = CORRELATION_MARGIN - 1 / (largest - 1)
    tried = np.linspace(np.arctanh(lowest), np.arctanh(1 - CORRELATION_MARGIN), CORRELATIONS)
    fits = (fit_models(values, design, block, design[:0], correlation) for correlation in np.tanh(tried))
    cost = np.array([fit.log_determinants + fit.freedom * np.log(fit.variance + 1e-300) for fit in fits])
    cost = cost[:, np.ptp(cost, axis=0) > np.sqrt(NEGLIGIBLE)]  # a feature with no two samples of a block tells nothing
    if cost.size == 0:
        return 0.0
    best = cost.argmin(axis=0)
    before, at, after = (cost[best.clip(1, CORRELATIONS - 2) + step, np.arange(len(best))] for step in (-1, 0, 1))
    is_inside = (best > 0) & (best < CORRELATIONS - 1)
    vertex = best + is_inside * (before - after) / np.maximum(2 * (before - 2 * at + after), NEGLIGIBLE)
    estimates = np.sort(np.interp(vertex, np.arange(CORRELATIONS), tried))
    trimmed = int(TRIMMED * len(estimates))
    return float(np.tanh(estimates[trimmed : len(estimates) - trimmed].mean()))
