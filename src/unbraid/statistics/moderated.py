"""Moderated t-tests between conditions, as limma makes them (Smyth 2004), with Benjamini-Hochberg q-values.

Each feature, such as a protein, gets a linear model of the values that it has. Its variance is then drawn towards
that of all features, as far as they agree with each other.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma, stdtr

from unbraid.runtime.kernels import Array

CELLS_PER_BLOCK = 2_000_000
NEGLIGIBLE = 1e-8  # an eigenvalue of the design, which counts samples, below this is rounding
LOWEST_VARIANCE = 1e-5  # times the median, as in limma


class Fit(NamedTuple):
    """A column for each feature."""

    estimate: Array  # by contrast; NaN where the feature's values cannot tell it
    unscaled: Array  # by contrast: the variance of the estimate, in residual variances
    variance: Array  # of the residuals; NaN without degrees of freedom
    freedom: Array


def _fit_block(values: Array, design: Array, blocks: Array, contrasts: Array) -> Fit:
    """The blocks' means are taken out by arithmetic, so hundreds of pairs need no hundreds of columns."""
    seen = np.isfinite(values).T.astype(np.float64)
    y = np.nan_to_num(values.T.astype(np.float64))
    sizes = seen @ blocks
    per_sample = 1 / np.maximum(sizes, 1)
    y = seen * (y - (y @ blocks * per_sample) @ blocks.T)
    weighted = seen[:, None, :] * design.T
    in_blocks = weighted @ blocks
    normal = weighted @ design - (in_blocks * per_sample[:, None, :]) @ in_blocks.transpose(0, 2, 1)
    eigenvalues, vectors = np.linalg.eigh(normal)
    told = eigenvalues > NEGLIGIBLE
    inverse = told / np.where(told, eigenvalues, 1)
    data = np.einsum("fc,fce->fe", y @ design, vectors)
    asked = contrasts @ vectors
    estimable = (asked**2 * ~told[:, None, :]).sum(axis=2) < NEGLIGIBLE
    estimate = np.where(estimable, (asked * (inverse * data)[:, None, :]).sum(axis=2), np.nan)
    freedom = seen.sum(axis=1) - (sizes > 0).sum(axis=1) - told.sum(axis=1)
    squares = np.maximum((y**2).sum(axis=1) - (inverse * data**2).sum(axis=1), 0)
    unscaled = (asked**2 * inverse[:, None, :]).sum(axis=2)
    return Fit(estimate.T, unscaled.T, squares / np.where(freedom > 0, freedom, np.nan), freedom)


def fit_models(values: Array, design: Array, block: Array, contrasts: Array) -> Fit:
    """Least squares for each feature.

    values: log quantities, samples by features; NaN is missing.
    design: samples by effects, such as an indicator for each condition.
    block: for each sample the number, from 0, of its pair or batch, which has a level of its own.
    contrasts: a row of weights on the effects for each comparison.
    """
    blocks = np.eye(block.max() + 1)[block]
    step = max(CELLS_PER_BLOCK // design.size, 1)
    firsts = range(0, max(values.shape[1], 1), step)
    fits = [_fit_block(values[:, first : first + step], design, blocks, contrasts) for first in firsts]
    return Fit(*(np.concatenate(parts, axis=-1) for parts in zip(*fits, strict=True)))


def _inverse_trigamma(value: float) -> float:
    """By Newton's method on the reciprocal, which is nearly straight."""
    root = 0.5 + 1 / value
    for _ in range(50):
        trigamma = polygamma(1, root)
        root += trigamma * (1 - trigamma / value) / polygamma(2, root)
    return float(root)


def variance_prior(variance: Array, freedom: Array) -> tuple[float, float]:
    """The variance that features have in common, and the degrees of freedom that it is worth, by moments."""
    variance = variance[freedom > 0]
    half = freedom[freedom > 0] / 2
    if len(variance) < 2:
        return float(variance.sum()), 0.0
    variance = np.maximum(variance, LOWEST_VARIANCE * (np.median(variance) or 1.0))
    logs = np.log(variance) - digamma(half) + np.log(half)
    excess = logs.var(ddof=1) - polygamma(1, half).mean()
    if excess <= 0:
        return float(variance.mean()), np.inf
    prior_half = _inverse_trigamma(excess)
    return float(np.exp(logs.mean() + digamma(prior_half) - np.log(prior_half))), 2 * prior_half


def moderated_p_values(fit: Fit) -> Array:
    """Two-sided, by contrast and feature; NaN where there is no test."""
    prior, prior_freedom = variance_prior(fit.variance, fit.freedom)
    freedom = np.minimum(fit.freedom + prior_freedom, fit.freedom.sum())
    with np.errstate(divide="ignore", invalid="ignore"):
        own_share = fit.freedom / (fit.freedom + prior_freedom)
        variance = own_share * np.nan_to_num(fit.variance) + (1 - own_share) * prior
        return 2 * stdtr(freedom, -np.abs(fit.estimate) / np.sqrt(fit.unscaled * variance))


def benjamini_hochberg(p: Array) -> Array:
    """The q-value of each p-value; NaN stays, and is no test."""
    falling = np.argsort(p, kind="stable")[: np.isfinite(p).sum()][::-1]
    q = np.full(len(p), np.nan)
    q[falling] = np.minimum.accumulate(p[falling] * len(falling) / np.arange(len(falling), 0, -1))
    return q
