"""Whether a fragment behaves as its precursor does from run to run: in amount (CorrDec) and in time (Group-DIA)."""

from typing import NamedTuple

import numpy as np

from unbraid.raw.points import Box, Points, probe
from unbraid.raw.profiles import scans_around
from unbraid.raw.shape import BIWEIGHT_REACH, MOBILITY_KERNEL, PeakShape, biweight, mobility_scale
from unbraid.runtime.kernels import Array, kernel

# These constants are empirical, set on simulated runs.
MZ_KERNEL = 1.3  # in deviations
TIME_KERNEL = 1.3  # likewise, with an allowance for what alignment misses
COUNTING_VARIANCE = 1.0  # of an amount, for each noise unit in it
AMOUNT_SCATTER = 0.1  # of a strong true fragment, as a share
OFFSET_SCATTER = 0.05  # the same, in deviations of time
STRAY_DEVIATIONS = 3.0
# Amounts that correlate this well need not be in proportion, as they are not where the detector saturates.
CLOSE_CORRELATION = 0.9


class SoughtIons(NamedTuple):
    """Place i has the ions mz[start[i]:start[i + 1]]."""

    time: Array
    mobility: Array
    precursor: Array  # m/z; 0 for none
    start: Array
    mz: Array


class IonSignals(NamedTuple):
    """Of ions, in a last axis of runs. Both add up over lanes and over ions."""

    amount: Array  # in noise units
    moment: Array  # the amount times its mean offset from the apex, in deviations


@kernel
def measure_signals(points: Points, sought: SoughtIons, shape: PeakShape, ppm: float) -> IonSignals:
    """Each ion's signal in one run, under kernels around its place. `ppm` is the scatter of a point's m/z."""
    amount = np.zeros(len(sought.mz), np.float32)
    moment = np.zeros(len(sought.mz), np.float32)
    for place in range(len(sought.time)):
        apex = sought.time[place]
        mobility = sought.mobility[place]
        first, end = scans_around(points.time, apex, BIWEIGHT_REACH * TIME_KERNEL * shape.seconds)
        offsets = np.empty(end - first)
        weights = np.empty(end - first)
        trace = np.empty(end - first)
        for step in range(end - first):
            offsets[step] = (points.time[first + step] - apex) / shape.seconds
            weights[step] = biweight(offsets[step] / TIME_KERNEL) / points.unit[first + step]
        scale = mobility_scale(mobility, MOBILITY_KERNEL * shape.mobility)
        box = Box(first, MZ_KERNEL * ppm, mobility, scale, sought.precursor[place])
        for ion in range(sought.start[place], sought.start[place + 1]):
            if probe(points, sought.mz[ion], box, weights, trace)[0] > 0:
                for step in range(end - first):
                    amount[ion] += trace[step] * weights[step]
                    moment[ion] += trace[step] * weights[step] * offsets[step]
    return IonSignals(amount, moment)


def _deviations(chi_square: Array, freedom: Array) -> Array:
    """Wilson and Hilferty's cube root, which makes a chi-square nearly normal."""
    variance = 2 / (9 * np.maximum(freedom, 1))
    return (np.cbrt(chi_square / np.maximum(freedom, 1)) - 1 + variance) / np.sqrt(variance)


def _amounts_stray(fragment: Array, precursor: Array) -> Array:
    """How far the amounts are from one proportion in all runs, in deviations of what counting explains."""
    both = fragment + precursor
    share = fragment.sum(axis=1, keepdims=True) / np.maximum(both.sum(axis=1, keepdims=True), 1e-9)
    counted = both * share * (1 - share)
    variance = COUNTING_VARIANCE * counted + (AMOUNT_SCATTER * counted) ** 2 + 1e-9
    return _deviations(((fragment - share * both) ** 2 / variance).sum(axis=1), (both > 0).sum(axis=1) - 1)


def _apexes_stray(fragment: IonSignals, precursor: IonSignals) -> Array:
    """The same for the distance between the two apexes, in the runs that show both."""
    seen = (fragment.amount > 0) & (precursor.amount > 0)
    own = np.maximum(fragment.amount, 1e-9)
    other = np.maximum(precursor.amount, 1e-9)
    apart = fragment.moment / own - precursor.moment / other
    weight = seen / (COUNTING_VARIANCE * (1 / own + 1 / other) + OFFSET_SCATTER**2)
    # A distance that all runs share is left to demux, which sees it best in the joined signal.
    apart -= (weight * apart).sum(axis=1, keepdims=True) / np.maximum(weight.sum(axis=1, keepdims=True), 1e-9)
    return _deviations((weight * apart**2).sum(axis=1), seen.sum(axis=1) - 1)


def _correlations(one: Array, other: Array) -> Array:
    one = one - one.mean(axis=1, keepdims=True)
    other = other - other.mean(axis=1, keepdims=True)
    return (one * other).sum(axis=1) / np.sqrt((one**2).sum(axis=1) * (other**2).sum(axis=1) + 1e-9)


def strays(fragment: IonSignals, precursor: IonSignals) -> Array:
    """Which fragments part from their precursor by more than counting noise explains. Both have a row for each.

    A bare threshold on the correlation would drop faint fragments, and all of them in replicates, which do not vary.

        precursor   100  200  100  400
        own          10   22    9   41    in proportion: kept
        faint         2    0    1    3    too few ions to tell: kept
        foreign      80   20   90   30    dropped
    """
    in_amount = _amounts_stray(fragment.amount, precursor.amount) > STRAY_DEVIATIONS
    in_amount &= _correlations(fragment.amount, precursor.amount) < CLOSE_CORRELATION
    return in_amount | (_apexes_stray(fragment, precursor) > STRAY_DEVIATIONS)
