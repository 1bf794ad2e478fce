"""Robust smooth curves, which carry retention, mobility and mass from one scale to another."""

from typing import NamedTuple

import numpy as np

from unbraid.runtime.kernels import Array
from unbraid.statistics.regression import cauchy_weights, hat_basis, robust_fit
from unbraid.statistics.robust import robust_spread

FEWEST_POINTS = 8  # empirical
POINTS_PER_KNOT = 40  # empirical
MOST_KNOTS = 30  # a budget
MOST_POINTS = 10_000  # a budget
ROUNDS = 8  # a budget
STIFFNESS = 2.0  # a bend at a knot costs as much as missing this many points by that bend


class Curve(NamedTuple):
    """Piecewise linear. Beyond its ends it goes on with `slope`."""

    knots: Array
    values: Array
    slope: float

    def __call__(self, x: Array) -> Array:
        return np.interp(x, self.knots, self.values) + self.slope * (x - np.clip(x, self.knots[0], self.knots[-1]))


def fit_curve(x: Array, y: Array, *, extend: bool = True, most_knots: int = MOST_KNOTS) -> Curve:
    """Follow the bulk of at least one point and ignore outliers. Without `extend`, it is level beyond the points."""
    order = np.argsort(x, kind="stable")[:: 1 + len(x) // MOST_POINTS]
    x = x[order].astype(np.float64)
    y = y[order].astype(np.float64)
    count = int(np.clip(len(x) // POINTS_PER_KNOT, 2, most_knots))
    knots = np.unique(np.quantile(x, np.linspace(0.01, 0.99, count)))
    if len(knots) < 2 or len(x) < FEWEST_POINTS:
        return Curve(knots[:1], np.median(y)[None], 0.0)
    basis = hat_basis(x, knots).toarray()
    slopes = np.diff(np.eye(len(knots)), axis=0) / np.diff(knots)[:, None]
    bends = np.diff(slopes, axis=0) * np.minimum(np.diff(knots)[1:], np.diff(knots)[:-1])[:, None]
    # Medians of stretches start the fit, as they hold with nearly half the points astray.
    middles = np.array(
        [(np.median(x[part]), np.median(y[part])) for part in np.array_split(np.arange(len(x)), count + 1)]
    )
    is_inside = (x >= knots[0]) & (x <= knots[-1])
    narrowest = 1e-9 * np.ptp(y) + 1e-30

    def weigh(residual: Array) -> Array:
        return is_inside * cauchy_weights(residual, robust_spread(np.append(residual, -residual))[1] + narrowest) ** 2

    values = robust_fit(basis, y, STIFFNESS * bends.T @ bends, weigh, ROUNDS, start=np.interp(x, *middles.T))
    # Rounding keeps the last bits, which differ between linear-algebra builds, out of the results.
    values = values.round(6)
    return Curve(knots, values, float((values[-1] - values[0]) / np.ptp(knots)) if extend else 0.0)


def group_medians(group: Array, values: Array, groups: int) -> Array:
    """The median of each group's values; NaN for an empty group."""
    count = np.bincount(group, minlength=groups)
    rising = np.append(values[np.lexsort((values, group))], np.nan)
    first = np.cumsum(count) - count
    return np.where(count > 0, (rising[first + (count - 1) // 2] + rising[first + count // 2]) / 2, np.nan)
