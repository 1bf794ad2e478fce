"""Moderated t-tests between conditions, as limma makes them (Smyth 2004), with Benjamini-Hochberg q-values.

The variance of each feature's linear model is drawn towards that of all features, as far as they agree with each other.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import digamma, fdtrc, polygamma, stdtr

from unbraid.runtime.kernels import Array
from unbraid.statistics.linear_models import Fit

# As in limma: times the median; and the numbers of features from which the trend gets one more term.
LOWEST_VARIANCE = 1e-5
TREND_STEPS = 3, 6, 30


class Moderated(NamedTuple):
    """A value for each feature."""

    variance: Array
    freedom: Array


def _inverse_trigamma(value: float) -> float:
    """By Newton's method on the reciprocal, which is nearly straight."""
    root = 0.5 + 1 / value
    for _ in range(50):
        trigamma = polygamma(1, root)
        root += trigamma * (1 - trigamma / value) / polygamma(2, root)
    return float(root)


def _trend_basis(abundance: Array, is_known: Array) -> Array:
    """Natural cubic splines with knots at quantiles of the known features."""
    terms = 1 + np.searchsorted(TREND_STEPS, np.count_nonzero(is_known), "right")
    knots = np.unique(np.quantile(abundance[is_known], np.linspace(0, 1, terms)))
    if len(knots) < 2:
        return np.ones((len(abundance), 1))
    return np.asarray(CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(abundance.clip(knots[0], knots[-1])))


def variance_prior(variance: Array, freedom: Array, abundance: Array | None = None) -> tuple[Array | float, float]:
    """The variance that features have in common, and the degrees of freedom that it is worth, by moments.

    With the features' mean log `abundance`, it follows that.
    """
    is_known = freedom > 0
    variance = variance[is_known]
    half = freedom[is_known] / 2
    if len(variance) < 2:
        return float(variance.sum()), 0.0
    variance = np.maximum(variance, LOWEST_VARIANCE * (np.median(variance) or 1.0))
    logs = np.log(variance) - digamma(half) + np.log(half)
    basis = np.ones((len(freedom), 1)) if abundance is None else _trend_basis(np.nan_to_num(abundance), is_known)
    usual = basis @ np.linalg.lstsq(basis[is_known], logs)[0]
    excess = np.sum((logs - usual[is_known]) ** 2) / (len(logs) - basis.shape[1]) - polygamma(1, half).mean()
    if excess <= 0:
        return np.exp(usual) if basis.shape[1] > 1 else float(variance.mean()), np.inf
    prior_half = _inverse_trigamma(excess)
    return np.exp(usual + digamma(prior_half) - np.log(prior_half)), 2 * prior_half


def moderated(fit: Fit, abundance: Array | None = None) -> Moderated:
    prior, prior_freedom = variance_prior(fit.variance, fit.freedom, abundance)
    with np.errstate(divide="ignore", invalid="ignore"):
        own_share = fit.freedom / (fit.freedom + prior_freedom)
        variance = own_share * np.nan_to_num(fit.variance) + (1 - own_share) * prior
    return Moderated(variance, np.minimum(fit.freedom + prior_freedom, fit.freedom.sum()))


def t_test(estimate: Array, error: Array, freedom: Array, least: float = 0.0) -> Array:
    """The p-value of a change beyond ±`least` (McCarthy and Smyth 2009); NaN where there is no test."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return stdtr(freedom, (least - np.abs(estimate)) / error) + stdtr(freedom, (-least - np.abs(estimate)) / error)


def f_test(fit: Fit, without: Fit, shared: Moderated) -> tuple[Array, Array]:
    """The moderated F and its p-value, of the effects that the second model is `without`."""
    effects = np.where(without.freedom > fit.freedom, without.freedom - fit.freedom, np.nan)
    explained = without.variance * without.freedom - np.nan_to_num(fit.variance) * fit.freedom
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.maximum(explained, 0) / effects / shared.variance
    return ratio, fdtrc(effects, shared.freedom, ratio)


def benjamini_hochberg(p: Array) -> Array:
    """The q-value of each p-value; NaN stays, and is no test."""
    falling = np.argsort(p, kind="stable")[: np.isfinite(p).sum()][::-1]
    q = np.full(len(p), np.nan)
    q[falling] = np.minimum.accumulate(p[falling] * len(falling) / np.arange(len(falling), 0, -1))
    return q
