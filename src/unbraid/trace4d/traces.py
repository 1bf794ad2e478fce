"""From a seed point to a feature: its centre, its chromatogram between two valleys, and its height over the noise."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.raw.maxima import Seeds
from unbraid.raw.points import Box, Points, probe
from unbraid.raw.shape import biweight, mobility_scale
from unbraid.runtime.kernels import Array, kernel, leaf, signed, starts_of, unsigned

# These constants are empirical, set on simulated runs and checked on real slices.
# Traces are integrated under weights this much wider than the peak, so that a height depends little on its scatter.
MZ_WIDENING = 1.5
MOBILITY_WIDENING = 1.2
# A weight pulls the mean offset towards its own centre; these factors undo most of that.
MZ_STEP = 1.2
MOBILITY_STEP = 1.4
TIME_STEP = 1.4
CORE = 2.5  # in deviations of time: a feature lies within this
FLANK = 6.0  # and its background between that and this

# In noise units. Ions vary in height, and a seed is the highest of many places, so this is well above Poisson's 1.
BACKGROUND_VARIANCE = 8.0
BACKGROUND_ERROR = 0.1  # as a share of the background, which is measured beside the peak and not under it
CENTROID_VARIANCE = 0.25  # in squared noise units, of an empty place in a run without mobility; with mobility it is 1
NEXT_PEAK_RISE = 0.15  # a rise by this share of the apex after a valley is another peak


class Traces(NamedTuple):
    """Feature i has the chromatogram values[start[i]:start[i + 1]], which begins at first_scan[i]."""

    mz: Array
    time: Array  # of the apex, in seconds
    mobility: Array  # 1/K0, or 0
    intensity: Array  # apex height over the background
    signal_to_noise: Array
    first_scan: Array
    start: Array
    values: Array

    @staticmethod
    def joined(parts: Sequence["Traces"]) -> "Traces":
        columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in Traces._fields}
        return Traces(**columns | {"start": starts_of(np.concatenate([np.diff(part.start) for part in parts]))})


@leaf
def savitzky_golay(trace: Array, at: int) -> float:
    """The five-point quadratic smoothing of a trace at one place; the ends are repeated."""
    last = len(trace) - 1
    near = trace[max(at - 1, 0)] + trace[min(at + 1, last)]
    far = trace[max(at - 2, 0)] + trace[min(at + 2, last)]
    return (17 * trace[at] + 12 * near - 3 * far) / 35


@leaf
def _valley(trace: Array, apex: int, direction: int, background: float, reach: int) -> int:
    """The last scan of a feature on one side: where it meets the background, or the floor before the next rise."""
    top = savitzky_golay(trace, apex)
    lowest = top
    lowest_at = apex
    at = apex
    while 0 <= at + direction < len(trace) and abs(at - apex) < reach:
        at += direction
        height = savitzky_golay(trace, at)
        if height <= background:
            return at
        if height < lowest:
            lowest = height
            lowest_at = at
        elif lowest_at != apex and height - lowest > NEXT_PEAK_RISE * top:
            break
    return at if lowest_at == apex else lowest_at


@leaf
def _background(trace: Array, time: Array, apex: float, core: float) -> float:
    """The mean of the quieter flank, since a tail or a neighbour often lies on the other."""
    before = 0.0
    before_scans = 0
    after = 0.0
    after_scans = 0
    for step in range(len(trace)):
        if time[step] < apex - core:
            before = before + trace[step]
            before_scans = before_scans + 1
        elif time[step] > apex + core:
            after = after + trace[step]
            after_scans = after_scans + 1
    if before_scans < 2 or after_scans < 2:
        return 0.5 * (before + after) / max(before_scans + after_scans, 1)
    before = before / before_scans
    after = after / after_scans
    # The lower of two noisy means is too low; lean back towards the other, but never far.
    return min(before, after) + 0.5 * min(abs(before - after), min(before, after))


@kernel
def trace_seeds(
    points: Points,
    seeds: Seeds,
    ppm: float,
    seconds: float,
    scans: float,
    mobility_width: float,
    fewest_points: int,
    fewest_scans: int,
    lowest_signal_to_noise: float,
) -> Traces:
    """Measure each seed, and keep those with enough points, in enough scans, that stand clear of the noise.

    ppm: the scatter of an ion's points in m/z.
    seconds, scans: a peak's deviation in time, in each unit.
    mobility_width: its deviation as a share of its 1/K0; 0 in a run without mobility.

    A seed is centred twice, over its core and then with its flanks. If its trace is then

        scan     0   1   2   3    4    5    6   7   8   9  10
        trace   10  10  10  40  110  150  110  40  10  10  10

    the flanks give a background of 10, and the feature keeps what lies above that between its valleys:
    first_scan = 2 and values = 0 30 100 140 100 30 0, give or take a scan for the smoothing.
    """
    time = points.time
    size = len(seeds.scan)
    core_scans = math.ceil(CORE * scans)
    flank_scans = math.ceil(FLANK * scans) + 1
    mzs = np.empty(size)
    times = np.empty(size)
    start = np.zeros(size + 1, np.int64)
    mobilities = np.empty(size, np.float32)
    heights = np.empty(size, np.float32)
    ratios = np.empty(size, np.float32)
    first_scans = np.empty(size, np.int32)
    values = np.empty(size * (4 * core_scans + 1), np.float32)
    all_weights = np.empty(2 * flank_scans + 1)
    all_trace = np.empty(2 * flank_scans + 1)
    count = 0
    per_second = 1 / seconds
    for seed in range(size):
        scan = signed(seeds.scan[seed])
        mz = np.float64(seeds.mz[seed])
        apex = time[scan]
        mobility = np.float64(seeds.mobility[seed])
        scale = mobility_scale(mobility, MOBILITY_WIDENING * mobility_width)
        total = 0.0
        support = 0
        first = 0
        end = 0
        for reach in (core_scans, flank_scans):
            first = max(scan - reach, 0)
            end = min(scan + reach + 1, len(time))
            weights = all_weights[: end - first]
            trace = all_trace[: end - first]
            for step in range(end - first):
                weights[step] = biweight((time[unsigned(first + step)] - apex) * per_second)
            total, mz_offset, mobility_offset, support = probe(
                points, mz, Box(first, MZ_WIDENING * ppm, mobility, scale, 0.0), weights, trace
            )
            if support < fewest_points:
                break
            mz *= 1 + 1e-6 * MZ_WIDENING * ppm * mz_offset * MZ_STEP
            mobility += MOBILITY_STEP * mobility_offset / scale if scale else 0.0
            moment = 0.0
            for step in range(end - first):
                moment += weights[step] * trace[step] * (time[unsigned(first + step)] - apex)
            apex += TIME_STEP * moment / total
        if support < fewest_points:
            continue
        weights = all_weights[: end - first]
        trace = all_trace[: end - first]
        background = _background(trace, time[first:end], apex, CORE * seconds)
        weight = 0.0
        power = 0.0
        seen = 0
        for step in range(end - first):
            weight = weight + weights[step]
            power = power + weights[step] ** 2
            seen += weights[step] * trace[step] > 0
        signal = total - background * weight
        unit = points.unit[scan]
        shot_noise = unit * (BACKGROUND_VARIANCE * background * power + (1.0 if scale else CENTROID_VARIANCE) * unit)
        ratio = signal / math.sqrt(shot_noise + (BACKGROUND_ERROR * background * weight) ** 2)
        if seen < fewest_scans or ratio < lowest_signal_to_noise:
            continue
        left = _valley(trace, scan - first, -1, background, 2 * core_scans)
        right = _valley(trace, scan - first, 1, background, 2 * core_scans)
        for step in range(left, right + 1):
            values[start[count] + step - left] = max(trace[step] - background, 0.0)
        start[count + 1] = start[count] + right - left + 1
        first_scans[count] = first + left
        mzs[count] = mz
        times[count] = apex
        mobilities[count] = mobility
        heights[count] = signal / power
        ratios[count] = ratio
        count += 1
    return Traces(
        mzs[:count],
        times[:count],
        mobilities[:count],
        heights[:count],
        ratios[:count],
        first_scans[:count],
        start[: count + 1],
        values[: start[count]],
    )
