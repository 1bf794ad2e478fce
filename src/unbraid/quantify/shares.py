"""From the areas of a precursor's fragments and isotopes to one quantity in each run.

An ion's area should be the run's quantity times a share that all runs have in common. The shares, and how far
each ion strays from them, are learned in a few passes that each hold one run at a time.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from unbraid.runtime.kernels import Array
from unbraid.tables.quantities import FRAGMENTS, IONS

PASSES = 3
BEST_CV = 0.05  # no ion is trusted beyond this
# These three were fitted on a simulated cohort, for the least scatter with ratios that are not shrunk.
DISAGREEMENT_CV = 3.0  # of an ion whose chromatogram has nothing in common with the others'
EXCESS_DEVIATIONS = 0.5  # interference only adds, so an ion this far above the rest loses half its weight
DEFICIT_DEVIATIONS = 2.2  # and this far below, as where its centroid has merged into a neighbour's
LARGEST_SHARE = 0.3  # an isotope, however high, has no more say in the first guess than a strong fragment
PRIOR_RUNS = 2
NO_SIGNAL = 1e-4  # of the noise; less is what rounding leaves of nothing


class Areas(NamedTuple):
    """The accepted precursors of one run and channel, with a column for each ion."""

    entry: Array
    area: Array
    noise: Array
    agreement: Array


class Shares(NamedTuple):
    """A row for each library entry."""

    share: Array  # the fragments' sum to 1, or the isotopes' where no fragment was measured
    variance: Array  # relative, beyond that of counting

    def quantities(self, run: Areas) -> Array:
        """A robust weighted mean of what each ion makes of the quantity; 0 where none has signal."""
        share, variance = self.share[run.entry], self.variance[run.entry]
        usable = np.isfinite(run.area) & (share > 0)
        share = np.where(usable, share, 1.0)
        own, noise = np.nan_to_num(run.area) / share, np.nan_to_num(run.noise, nan=1.0) / share
        variance = variance + 0.5 * _disagreement(run)
        quantity = _median(own, usable * np.minimum(share, LARGEST_SHARE) / variance)
        for _ in range(3):
            spread = variance * quantity**2 + noise**2 * np.minimum(quantity / (own + 1e-30), 1) + 1e-30
            stray = (
                (own - quantity) ** 2 / spread / np.where(own > quantity, EXCESS_DEVIATIONS, DEFICIT_DEVIATIONS) ** 2
            )
            quantity = _mean(own, usable / spread / (1 + stray) * (quantity**2 + 1e-30))
        return np.where(quantity[:, 0] > NO_SIGNAL * (noise * usable).max(axis=1), quantity[:, 0], 0)


def _mean(values: Array, weights: Array) -> Array:
    return (values * weights).sum(axis=1, keepdims=True) / (weights.sum(axis=1, keepdims=True) + 1e-300)


def _median(values: Array, weights: Array) -> Array:
    """Of the values above 0, since a start at 0 would never leave it."""
    order = np.argsort(values, axis=1)
    values, so_far = (
        np.take_along_axis(values, order, 1),
        np.take_along_axis(weights * (values > 0), order, 1).cumsum(1),
    )
    return np.take_along_axis(values, (so_far >= so_far[:, -1:] / 2).argmax(axis=1, keepdims=True), 1)


def _disagreement(run: Areas) -> Array:
    return (DISAGREEMENT_CV * (1 - np.nan_to_num(run.agreement).clip(0, 1))) ** 2


def _scaled(share: Array) -> Array:
    fragments, whole = share[:, :FRAGMENTS].sum(axis=1, keepdims=True), share.sum(axis=1, keepdims=True)
    return share / np.where(fragments > 0, fragments, whole + 1e-300)


def learn_shares(runs: Callable[[], Iterable[Areas]], entries: int) -> Shares:
    total, count, doubt = np.zeros((3, entries, IONS))
    for run in runs():
        measured = np.isfinite(run.area)
        total[run.entry] += np.nan_to_num(run.area)
        count[run.entry] += measured
        doubt[run.entry] += measured * _disagreement(run)
    prior = BEST_CV**2 + doubt / np.maximum(count, 1)
    shares = Shares(_scaled(total / np.maximum(count, 1)), prior)
    for _ in range(PASSES):
        total, weights, strays = np.zeros((3, entries, IONS))
        for run in runs():
            quantity, area = shares.quantities(run)[:, None], np.nan_to_num(run.area)
            expected, noise = quantity * shares.share[run.entry], np.nan_to_num(run.noise) ** 2
            spread = shares.variance[run.entry] * expected**2 + noise + 1e-30
            weight = (
                np.isfinite(run.area) * quantity / spread / (1 + np.maximum(area - expected, 0) ** 2 / (4 * spread))
            )
            total[run.entry] += weight * area
            weights[run.entry] += weight * quantity
            stray = ((area - expected) ** 2 - noise) / (expected**2 + noise + 1e-30)
            strays[run.entry] += np.isfinite(run.area) * stray.clip(0, 1)
        share = _scaled(total / (weights + 1e-300))
        shares = Shares(share, prior + strays / (count + PRIOR_RUNS))
    return shares
