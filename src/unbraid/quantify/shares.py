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
# The next five were fitted on simulated Orbitrap and diaPASEF studies, for the least scatter with unshrunk ratios.
BEST_CV = 0.04  # no ion is trusted beyond this
DISAGREEMENT_CV = 1.6  # of an ion whose chromatogram has nothing in common with the others'
EXCESS_DEVIATIONS, DEFICIT_DEVIATIONS = 2.6, 2.2  # an ion this far above the rest, or below, loses half its weight
EMPTY_NOISE = 0.2  # an ion with no signal scatters as one of this many times its noise does
USUAL_COUNTING = 0.2  # where a study has too few ions to tell
COUNTED_FROM, COUNTED_TO = 1.0, 4.0  # areas over their noise at which counting is the main error
FEWEST_COUNTED, MEDIAN_SQUARED_NORMAL = 50, 0.455
LARGEST_SHARE = 0.3  # an isotope, however high, has no more say in the first guess than a strong fragment
PRIOR_RUNS = 2
COUNTING_ALLOWANCE = 2.0  # times its variance: a square up to this is put down to counting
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
    counting: float  # an area's variance over the product of it and its noise; less on an Orbitrap than on a TOF

    def quantities(self, run: Areas) -> Array:
        """A robust weighted mean of what each ion makes of the quantity; 0 where none has signal.

        Counting is reckoned from the area that an ion should have. Its own would favour the ions that fall short.
        """
        share, variance = self.share[run.entry], self.variance[run.entry] + _disagreement(run)
        usable = np.isfinite(run.area) & (share > 0)
        share = np.where(usable, share, 1.0)
        own, noise = np.nan_to_num(run.area) / share, np.nan_to_num(run.noise, nan=1.0) / share
        quantity = _median(own, usable * np.minimum(share, LARGEST_SHARE) / variance)
        for _ in range(3):
            spread = variance * quantity**2 + self.counting * _counted(quantity, noise)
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


def _counted(area: Array, noise: Array) -> Array:
    return noise * (area + EMPTY_NOISE * noise) + 1e-30


def _disagreement(run: Areas) -> Array:
    return (DISAGREEMENT_CV * (1 - np.nan_to_num(run.agreement).clip(0, 1))) ** 2


def _scaled(share: Array) -> Array:
    fragments, whole = share[:, :FRAGMENTS].sum(axis=1, keepdims=True), share.sum(axis=1, keepdims=True)
    return share / np.where(fragments > 0, fragments, whole + 1e-300)


def learn_shares(runs: Callable[[], Iterable[Areas]], entries: int) -> Shares:
    total, count = np.zeros((2, entries, IONS))
    for run in runs():
        total[run.entry] += np.nan_to_num(run.area)
        count[run.entry] += np.isfinite(run.area)
    shares = Shares(_scaled(total / np.maximum(count, 1)), np.full(total.shape, BEST_CV**2), USUAL_COUNTING)
    for _ in range(PASSES):
        (total, weights, strays), counting = np.zeros((3, entries, IONS)), []
        for run in runs():
            quantity, measured = shares.quantities(run)[:, None], np.isfinite(run.area)
            area, noise, expected = (
                np.nan_to_num(run.area),
                np.nan_to_num(run.noise),
                quantity * shares.share[run.entry],
            )
            square, counted = (area - expected) ** 2, _counted(expected, noise)
            spread = shares.variance[run.entry] * expected**2 + shares.counting * counted
            weight = measured * quantity / spread / (1 + (area > expected) * square / (4 * spread))
            total[run.entry] += weight * area
            weights[run.entry] += weight * quantity
            stray = (square - COUNTING_ALLOWANCE * shares.counting * counted) / (
                expected**2 + shares.counting * counted
            )
            strays[run.entry] += measured * stray.clip(0, 1)
            # An ion that one run alone has is its own share, and shows no scatter.
            telling = (expected > COUNTED_FROM * noise) & (expected < COUNTED_TO * noise) & (count[run.entry] > 2)
            if np.count_nonzero(telling) >= FEWEST_COUNTED:
                counting.append(np.median(square[telling] / counted[telling]) / MEDIAN_SQUARED_NORMAL)
        variance, share = BEST_CV**2 + strays / (count + PRIOR_RUNS), _scaled(total / (weights + 1e-300))
        shares = Shares(share, variance, max(float(np.median(counting or [USUAL_COUNTING])), 1e-3))
    return shares
