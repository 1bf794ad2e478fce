"""From the areas of a precursor's fragments and isotopes to one quantity in each run.

An ion's area should be the run's quantity times a share that all runs have in common. The shares, and how far
each ion strays from them, are learned in a few passes over blocks of the runs' precursors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.runtime.tasks import in_order
from unbraid.tables.quantities import FRAGMENTS, IONS

PASSES = 3
# The next five were fitted on simulated Orbitrap and diaPASEF studies, for the least scatter with unshrunk ratios.
BEST_CV = 0.04  # no ion is trusted beyond this
DISAGREEMENT_CV = 1.6  # of an ion whose chromatogram has nothing in common with the others'
# An ion this far above the rest, or below, loses half its weight.
EXCESS_DEVIATIONS = 2.6
DEFICIT_DEVIATIONS = 2.2
EMPTY_NOISE = 0.2  # an ion with no signal scatters as one of this many times its noise does
USUAL_COUNTING = 0.2  # where a study has too few ions to tell
# Areas over their noise at which counting is the main error.
COUNTED_FROM = 1.0
COUNTED_TO = 4.0
FEWEST_COUNTED = 50
MEDIAN_SQUARED_NORMAL = 0.455
LARGEST_SHARE = 0.3  # an isotope, however high, has no more say in the first guess than a strong fragment
PRIOR_RUNS = 2
COUNTING_ALLOWANCE = 2.0  # times its variance: a square up to this is put down to counting
NO_SIGNAL = 1e-4  # of the noise; less is what rounding leaves of nothing


class Areas(NamedTuple):
    """Accepted precursors of one run and channel, with a column for each ion."""

    entry: Array
    area: Array
    noise: Array
    agreement: Array


@dataclass(frozen=True)
class Shares(Shared):
    """A row for each library entry."""

    share: Array  # the fragments' sum to 1, or the isotopes' where no fragment was measured
    variance: Array  # relative, beyond that of counting
    counting: float  # an area's variance over the product of it and its noise; less on an Orbitrap than on a TOF

    def quantities(self, run: Areas) -> Array:
        """A robust weighted mean of what each ion makes of the quantity; 0 where none has signal.

        Counting is reckoned from the area that an ion should have. Its own would favour the ions that fall short.
        """
        share = self.share[run.entry]
        variance = self.variance[run.entry] + _disagreement(run)
        usable = np.isfinite(run.area) & (share > 0)
        share = np.where(usable, share, 1.0)
        own = np.nan_to_num(run.area) / share
        noise = np.nan_to_num(run.noise, nan=1.0) / share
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
    fragments = share[:, :FRAGMENTS].sum(axis=1, keepdims=True)
    whole = share.sum(axis=1, keepdims=True)
    return share / np.where(fragments > 0, fragments, whole + 1e-300)


def _sums(block: Callable[[], Areas]) -> tuple[Array, Array]:
    """The entries, and for each the areas of its ions and whether they were measured."""
    run = block()
    return run.entry, np.stack([np.nan_to_num(run.area), np.isfinite(run.area)], axis=1)


@dataclass(frozen=True)
class _Pass(Shared):
    shares: Shares
    is_repeated: Array  # for each ion. One that few runs have is its own share, and shows no scatter

    def __call__(self, block: Callable[[], Areas]) -> tuple[Array, Array, Array]:
        """The entries; their ions' weighted areas, weights and strays; and the scatter of those that tell counting."""
        shares = self.shares
        run = block()
        quantity = shares.quantities(run)[:, None]
        measured = np.isfinite(run.area)
        area = np.nan_to_num(run.area)
        noise = np.nan_to_num(run.noise)
        expected = quantity * shares.share[run.entry]
        square = (area - expected) ** 2
        counted = _counted(expected, noise)
        spread = shares.variance[run.entry] * expected**2 + shares.counting * counted
        weight = measured * quantity / spread / (1 + (area > expected) * square / (4 * spread))
        stray = (square - COUNTING_ALLOWANCE * shares.counting * counted) / (expected**2 + shares.counting * counted)
        telling = (expected > COUNTED_FROM * noise) & (expected < COUNTED_TO * noise) & self.is_repeated[run.entry]
        sums = np.stack([weight * area, weight * quantity, measured * stray.clip(0, 1)], axis=1)
        return run.entry, sums, square[telling] / counted[telling]


def learn_shares(runs: Sequence[Sequence[Callable[[], Areas]]], entries: int) -> Shares:
    """Each run and channel is given as functions that load its blocks. A task takes one, and sums are made in order."""
    sums = np.zeros((entries, 2, IONS))
    for entry, own in in_order(_sums, chain.from_iterable(runs)):
        sums[entry] += own
    count = sums[:, 1].copy()
    shares = Shares(_scaled(sums[:, 0] / np.maximum(count, 1)), np.full(count.shape, BEST_CV**2), USUAL_COUNTING)
    for _ in range(PASSES):
        sums = np.zeros((entries, 3, IONS))
        counting = []
        blocks = in_order(_Pass(shares, count > 2), chain.from_iterable(runs))
        for run in runs:
            scatter = []
            for entry, own, telling in islice(blocks, len(run)):
                sums[entry] += own
                scatter.append(telling)
            if sum(map(len, scatter)) >= FEWEST_COUNTED:
                counting.append(np.median(np.concatenate(scatter)) / MEDIAN_SQUARED_NORMAL)
        total, weights, strays = sums.swapaxes(0, 1)
        variance = BEST_CV**2 + strays / (count + PRIOR_RUNS)
        share = _scaled(total / (weights + 1e-300))
        shares = Shares(share, variance, max(float(np.median(counting or [USUAL_COUNTING])), 1e-3))
    return shares
