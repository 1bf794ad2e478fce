"""Elution profiles: what a feature's chromatogram says its fragments should look like in time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.raw.shape import PeakShape
from unbraid.raw.views import cycle_seconds
from unbraid.runtime.kernels import Array, first_at_or_after, kernel, leaf, signed
from unbraid.tables.columns import flat_column, numbers
from unbraid.tables.store import RunStore

PROFILE_REACH = 4
STEPS_PER_DEVIATION = 2
PROFILE_POINTS = 2 * PROFILE_REACH * STEPS_PER_DEVIATION + 1
GAUSSIAN = np.exp(-0.5 * np.linspace(-PROFILE_REACH, PROFILE_REACH, PROFILE_POINTS) ** 2)
# A chromatogram with this signal-to-noise ratio counts as much as the run's typical peak.
EVEN_SIGNAL_TO_NOISE = 10.0
FEWEST_FOR_USUAL = 20
MOST_FOR_USUAL = 2000
Widths = Callable[[Array], Array]  # from times to the deviation of a peak there, both in seconds


class Chromatograms(NamedTuple):
    """Feature i has the heights values[start[i]:start[i + 1]], from times[first[i]] on."""

    times: Array
    first: Array
    start: Array
    values: Array
    blur: Array  # the variance, in squared seconds, that smoothing has added to each peak


def smoothed_chromatograms(features: pa.Table, store: RunStore, shape: PeakShape) -> Chromatograms:
    """Each height is the mean of the scans within half a deviation.

    Only finely sampled peaks have several there. Their scans hold few ions each, and a spike would pass for the apex.
    """
    lane = numbers(features["lane"])
    lanes, of_lane = np.unique(lane, return_inverse=True)
    cycle = np.array([cycle_seconds(store.scans(own, "time")) for own in lanes])[of_lane]
    reach = (shape.seconds / 2 // cycle).astype(np.int64)
    start, values = flat_column(features["chromatogram"])
    if reach.any():
        values = _running_means(start, values, reach)
    first = store.lane_start[lane] + numbers(features["first_scan"])
    return Chromatograms(store.times, first, start, values, cycle**2 * reach * (reach + 1) / 3)


def _running_means(start: Array, values: Array, reach: Array) -> Array:
    """Over `reach` places to each side, and no further than a chromatogram goes."""
    feature = np.repeat(np.arange(len(reach)), np.diff(start))
    place = np.arange(len(values))
    low = np.maximum(place - reach[feature], start[feature])
    high = np.minimum(place + reach[feature] + 1, start[feature + 1])
    so_far = np.append(0, np.cumsum(values, dtype=np.float64))
    means = ((so_far[high] - so_far[low]) / (high - low)).astype(values.dtype)
    means.flags.writeable = values.flags.writeable  # or the kernels would be compiled for both
    return means


@kernel
def _resample(chromatograms: Chromatograms, apex: Array, signal_to_noise: Array, seconds: Array, usual: Array) -> Array:
    times, first, start, values, _ = chromatograms
    profiles = np.zeros((len(apex), PROFILE_POINTS))
    for feature in range(len(apex)):
        size = start[feature + 1] - start[feature]
        time = times[first[feature] : first[feature] + size]
        height = values[start[feature] : start[feature + 1]]
        top = 0.0
        at = 0
        for step in range(PROFILE_POINTS):
            now = apex[feature] + seconds[feature] * (step / STEPS_PER_DEVIATION - PROFILE_REACH)
            while at < size - 2 and time[at + 1] < now:
                at += 1
            if size > 1 and time[0] <= now <= time[size - 1]:
                share = (now - time[at]) / max(time[at + 1] - time[at], 1e-9)
                profiles[feature, step] = height[at] + share * (height[at + 1] - height[at])
            top = max(top, profiles[feature, step])
        trust = 1 / (1 + (EVEN_SIGNAL_TO_NOISE / max(signal_to_noise[feature], 1e-3)) ** 2) if top > 0 else 0.0
        for step in range(PROFILE_POINTS):
            profiles[feature, step] = trust * profiles[feature, step] / max(top, 1e-30) + (1 - trust) * usual[step]
    return profiles


def elution_profiles(
    features: pa.Table, store: RunStore, shape: PeakShape, usual: Array = GAUSSIAN, widths: Widths | None = None
) -> Array:
    """Each feature's profile around its apex, drawn towards the `usual` one as far as the feature is noisy.

    A profile is sampled in deviations: those that `widths` gives for its time, or else the run's one.
    """
    apex = numbers(features["time"])
    signal_to_noise = numbers(features["signal_to_noise"])
    seconds = widths(apex) if widths else np.full(len(apex), shape.seconds)
    return _resample(smoothed_chromatograms(features, store, shape), apex, signal_to_noise, seconds, usual)


def profiles_or_usual(
    features: pa.Table, rows: Array, store: RunStore, shape: PeakShape, usual: Array, widths: Widths | None = None
) -> Array:
    """The profiles of some rows of `features`; a row of -1 has no feature, and gets the `usual` one."""
    profiles = np.tile(usual, (len(rows), 1))
    profiles[rows >= 0] = elution_profiles(features.take(rows[rows >= 0]), store, shape, usual, widths)
    return profiles


def usual_profile(features: pa.Table, store: RunStore, shape: PeakShape, widths: Widths | None = None) -> Array:
    """The median profile of the clearest features, which has the run's tailing."""
    by_clarity = np.argsort(-numbers(features["signal_to_noise"]), kind="stable")
    clearest = by_clarity[: min(features.num_rows // 4, MOST_FOR_USUAL)]
    if len(clearest) < FEWEST_FOR_USUAL:
        return GAUSSIAN
    profile = np.median(elution_profiles(features.take(clearest), store, shape, widths=widths), axis=0)
    return profile / profile.max()


@leaf
def scans_around(time: Array, apex: float, reach: float) -> tuple[int, int]:
    """The scans within `reach` seconds of an apex, and at least the two nearest on each side."""
    middle = first_at_or_after(time, signed(0), len(time), apex)
    first = max(min(first_at_or_after(time, signed(0), middle, apex - reach), middle - 2), 0)
    return first, min(max(first_at_or_after(time, middle, len(time), apex + reach), middle + 2), len(time))


@leaf
def filter_moments(weights: Array, time: Array, unit: Array) -> tuple[float, float, float]:
    """The power of a matched filter over some scans, and the time and the noise unit that it sees there."""
    power = 1e-30
    centre = 0.0
    noise = 1e-30
    for step in range(len(weights)):
        square = weights[step] ** 2
        power = power + square
        centre = centre + square * time[step]
        noise = noise + square * unit[step]
    return power, centre / power, noise / power


@kernel
def sample_profile(profile: Array, apex: float, seconds: float, time: Array) -> Array:
    """A profile's heights at the given times."""
    heights = np.zeros(len(time))
    for scan in range(len(time)):
        place = ((time[scan] - apex) / seconds + PROFILE_REACH) * STEPS_PER_DEVIATION
        if 0 <= place < PROFILE_POINTS - 1:
            step = int(place)
            heights[scan] = profile[step] + (place - step) * (profile[step + 1] - profile[step])
    return heights
