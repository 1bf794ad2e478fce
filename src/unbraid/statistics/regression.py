"""Penalised least squares that outliers do not bend, by reweighting. Every robust curve and line is fitted here."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from unbraid.runtime.kernels import Array
from unbraid.statistics.robust import robust_spread

Weighing = Callable[[Array], Array]  # gives each point's weight from all the residuals
CAUCHY_WIDTH = 2.4  # deviations; this keeps 95% of the efficiency on normal errors


def hat_basis(values: Array, knots: Array) -> scipy.sparse.csr_array:
    """The weights with which linear interpolation between rising knots gives each value; level beyond them."""
    steps = np.interp(values, knots, np.arange(len(knots)))
    left = steps.astype(int)
    rows = np.tile(np.arange(len(values)), 2)
    columns = np.concatenate([left, np.minimum(left + 1, len(knots) - 1)])
    weights = np.concatenate([1 - (steps - left), steps - left])
    return scipy.sparse.csr_array((weights, (rows, columns)), (len(values), len(knots)))


def within(deviations: float) -> Weighing:
    """Points further than this from the median residual are left out, and the rest count alike."""

    def weigh(residual: Array) -> Array:
        centre, spread = robust_spread(residual)
        return np.abs(residual - centre) <= deviations * spread + 1e-9

    return weigh


def cauchy_weights(residual: Array, deviation: float) -> Array:
    return 1 / (1 + (residual / (CAUCHY_WIDTH * deviation)) ** 2)


def penalised_fit(design: Array, wanted: Array, weights: Array, penalty: Array) -> Array:
    """The x that minimises sum(weights * (wanted - design @ x)^2) + x @ penalty @ x; the shortest, if several do.

    `design` may be sparse, and `wanted` may have a column for each of several fits.
    """
    weighted = design.T * weights
    return np.linalg.lstsq(weighted @ design + penalty, weighted @ wanted)[0]


def robust_fit(
    design: Array,
    wanted: Array,
    penalty: Array,
    weigh: Weighing,
    rounds: int,
    *,
    start: Array | float | None = None,
    constrain: Callable[[Array, Array], Array] | None = None,
) -> Array:
    """Repeat `penalised_fit`, with the weights that the last fit's residuals give.

    `start` is a first guess at `wanted`; without one, all points count alike at first. `constrain` takes each fit and
    its points' weights, and gives the nearest fit that is allowed.
    """
    fitted = start
    for _ in range(rounds):
        weights = np.ones(len(wanted)) if fitted is None else weigh(wanted - fitted)
        fit = penalised_fit(design, wanted, weights, penalty)
        if constrain:
            fit = constrain(fit, weights)
        fitted = design @ fit
    return fit
