"""Scaling runs along the gradient so that the bulk of their precursors is unchanged, and telling which must not be.

All logarithms are to base 2. Arrays are runs by precursors, with NaN for a missing value.
"""

from typing import NamedTuple

import numpy as np

from unbraid.runtime.kernels import Array
from unbraid.statistics.regression import hat_basis
from unbraid.statistics.robust import robust_spread

FEWEST_SHARED = 10
ROUNDS = 4
# Injections of like samples differ by two or three times. Scaling a run by more would make signal out of nothing.
LARGEST_FACTOR = 5.0
FEWEST_SHARE = 0.2  # of the typical run's precursors; a run with fewer has failed, however strong they are
LOST_FACTOR = 4.0  # a stretch that is this many times weaker than the rest of its run has lost the spray
PER_STRETCH = 25  # precursors behind the level of one stretch, when losses are looked for
MOST_STRETCHES = 20
PER_KNOT = 150
MOST_KNOTS = 40
CURVE_ROUNDS = 10
ASTRAY = 3.0  # deviations from the curve at which a value counts a quarter


class Scaling(NamedTuple):
    """A curve of log factors over the gradient for each run."""

    knots: Array
    log_factors: Array  # runs by knots; 0 for a run that is left as it is
    level: Array  # of each run's median precursor over the typical run's, before scaling; NaN if it shares too few
    is_far: Array  # a blank, or another run too far from the typical one to be scaled
    lost: Array  # runs by 2: the first and last position at which its signal was lost, or NaN


def commonest(values: Array) -> float:
    """The middle of the densest third, refined under a narrow weight. Unlike the median, it is not drawn aside
    by a large minority that changes in one direction."""
    values, third = np.sort(values), len(values) // 3
    first = int(np.argmin(values[third:] - values[: len(values) - third]))
    centre = float(values[first + third // 2])
    width = max(0.5 * float(values[first + third] - values[first]), 0.1 * robust_spread(values)[1], 1e-9)
    for _ in range(10):
        centre = float(np.average(values, weights=np.exp(-0.5 * ((values - centre) / width) ** 2)))
    return centre


def _means(logs: Array) -> Array:
    return np.nansum(logs, axis=0) / np.maximum(np.isfinite(logs).sum(axis=0), 1)


def _medians(values: Array) -> Array:
    """Of each row's finite values; NaN for none."""
    count = np.isfinite(values).sum(axis=1)
    rows = np.arange(len(values))
    rising = np.sort(np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan), axis=1)
    return (rising[rows, (count - 1) // 2] + rising[rows, count // 2]) / 2


def run_levels(logs: Array) -> Array:
    """Each run's commonest log ratio to the others, up to a constant; NaN for one that shares too few precursors."""
    seen = np.isfinite(logs)
    level = np.zeros(len(logs))
    count = seen.sum(axis=0)
    total = np.array(np.nansum(logs, axis=0), np.float64)
    shared = seen & (count > 1)
    usable = shared.sum(axis=1) >= FEWEST_SHARED
    for _ in range(ROUNDS):
        for run in np.flatnonzero(usable):
            own = logs[run, shared[run]] - level[run]
            step = commonest(own - (total[shared[run]] - own) / (count[shared[run]] - 1))
            level[run] += step
            total[seen[run]] -= step
    return np.where(usable, level, np.nan)


def _far_runs(level: Array, count: Array) -> tuple[Array, float]:
    """Which runs lie far from the typical one, and its level. Blanks can be many, so it is one of the fuller runs."""
    full = np.isfinite(level) & (count >= 0.5 * np.quantile(count[np.isfinite(level)], 0.75))
    typical = float(np.quantile(level[full], 0.5, method="higher"))
    return (np.abs(level - typical) > np.log2(LARGEST_FACTOR)) | (
        count < FEWEST_SHARE * np.median(count[full])
    ), typical


def _lost_stretches(logs: Array, position: Array) -> Array:
    """Where each run is much weaker, against the better of the runs, than it is along the rest of its gradient."""
    seen = np.isfinite(logs)
    reference = _means(logs)
    usual = np.flatnonzero(seen.mean(axis=0) >= 0.5)
    strong = usual[reference[usual] >= np.median(reference[usual])] if len(usual) else usual
    lost = np.full((len(logs), 2), np.nan)
    count = min(len(strong) // PER_STRETCH, MOST_STRETCHES)
    if count < 2:
        return lost
    stretches = np.array_split(strong[np.argsort(position[strong], kind="stable")], count)
    level = np.column_stack([_medians(logs[:, own] - reference[own]) for own in stretches])
    share = np.column_stack([seen[:, own].mean(axis=1) for own in stretches])
    has_signal = LOST_FACTOR * share >= np.maximum(share.max(axis=1, keepdims=True), 0.5)
    signal = np.where(has_signal, 2**level, 0.0)
    signal /= np.maximum(np.quantile(signal, 0.75, axis=0, method="higher"), 1e-30)
    best = np.quantile(signal, 0.85, axis=1, method="higher", keepdims=True)
    # A run that is weak throughout is a blank, and has lost nothing.
    is_lost = (LOST_FACTOR * signal < np.minimum(best, 2)) & (LARGEST_FACTOR * best > 1)
    for run in np.flatnonzero(is_lost.any(axis=1)):
        first, last = np.flatnonzero(is_lost[run])[[0, -1]]
        lost[run] = position[stretches[first][0]], position[stretches[last][-1]]
    return lost


def _level_curves(logs: Array, level: Array, position: Array, knots: Array) -> Array:
    """Each run's level at each knot. Precursors count by how little they vary, so those that change count little."""
    basis = hat_basis(position, knots).astype(np.float32).toarray()
    seen = np.isfinite(logs)
    residual = logs - level[:, None]
    residual = residual - _means(residual)
    local = np.column_stack([_medians(residual[:, near > 0]) for near in basis.T])
    curves = level[:, None] + np.nan_to_num(local - _medians(residual)[:, None])
    for _ in range(CURVE_ROUNDS):
        residual = logs - curves.astype(np.float32) @ basis.T
        residual = np.nan_to_num(residual - _means(residual).astype(np.float32))
        variance = (residual**2).sum(axis=0) / seen.sum(axis=0, dtype=np.float32)
        variance += np.quantile(variance, 0.25) + np.float32(1e-6)
        weight = seen / variance / (1 + residual**2 / (ASTRAY**2 * np.median(variance))) ** 2
        curves += ((weight * residual) @ basis) / (weight @ basis + 1e-9)
    return curves


def fit_scaling(logs: Array, position: Array) -> Scaling:
    """Scale every good run to the median of the good runs. `position` places each precursor along the gradient."""
    level = run_levels(logs)
    runs = len(logs)
    if np.isnan(level).all():
        return Scaling(np.zeros(1), np.zeros((runs, 1)), level, np.zeros(runs, bool), np.full((runs, 2), np.nan))
    is_far, typical = _far_runs(level, np.isfinite(logs).sum(axis=1))
    lost = np.full((runs, 2), np.nan)
    lost[np.isfinite(level)] = _lost_stretches(logs[np.isfinite(level)], position)
    good = np.isfinite(level) & ~is_far & np.isnan(lost[:, 0])
    shared = np.isfinite(logs[good]).sum(axis=0) > 1
    knots = np.zeros(1)
    log_factors = np.zeros((runs, 1))
    if shared.sum() >= FEWEST_SHARED:
        count = int(np.clip(shared.sum() // PER_KNOT, 1, MOST_KNOTS))
        knots = np.unique(np.quantile(position[shared], (np.arange(count) + 0.5) / count))
        curves = _level_curves(logs[good][:, shared], level[good], position[shared], knots)
        log_factors = np.zeros((runs, len(knots)))
        # Rounding keeps the last bits, which differ between linear-algebra builds, out of the results.
        log_factors[good] = (np.median(curves, axis=0) - curves).round(4)
    offset = _medians(logs - _means(logs - np.nan_to_num(level)[:, None])) - typical
    return Scaling(knots, log_factors, np.where(np.isfinite(level), offset, np.nan), is_far, lost)
