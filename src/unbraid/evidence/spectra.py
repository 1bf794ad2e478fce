"""Reading a precursor's spectrum out of the raw points, with its profile in time and mobility as a matched filter.

A faint fragment seldom forms a feature of its own, yet its few ions still pile up at one m/z under the filter.
"""

import math
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.isotopes import deisotope
from unbraid.raw.logarithm import log_steps
from unbraid.raw.noise import noise_units
from unbraid.raw.points import HIGHEST_MZ, ISOTOPE_REACH, LOWEST_MZ, Box, correlation_of, own_share
from unbraid.raw.profiles import filter_moments, sample_profile, scans_around
from unbraid.raw.shape import MOBILITY_KERNEL, PeakShape, belonging, mobility_scale
from unbraid.runtime.kernels import Array, gather_ranges, kernel, leaf, signed, starts_of, threshold_for, unsigned
from unbraid.runtime.vectors import float_bits, lowest_bit
from unbraid.tables.store import CentredPeaks, Peaks

TIME_REACH = 3.0  # deviations over which a fragment is compared with the profile
MOBILITY_REACH = 2.1  # in kernel widths; beyond it the weight is under a seventh
PEAK_BINS = 3  # a peak takes in the m/z bins this far from its top
MOST_PILES = 700  # a budget
MOBILITY_ROWS = 256  # a budget
NARROWEST_BIN = 4.0  # ppm; a budget
LEAST_WEIGHT = 0.15  # scans where the profile is lower add too little to a pile to be read
# What neighbouring bins add to a pile: a Gaussian of 1.4 bins.
NEXT_BIN = 0.75
SECOND_BIN = 0.35
# The lowest pile, in noise units. Fitted on simulated runs; without mobility there are far fewer chance piles.
LOWEST_PILE = 1.0
LOWEST_PILE_WITHOUT_MOBILITY = 0.2
LEAST_ISOTOPE_PPM = 3.0  # added to the scatter of points when isotopes are looked for

# Heights are ranked by the upper bits of a float32, in 64 steps for each doubling.
LEVELS = 2048
LEVEL_BITS = 17

# Sums over a pile's points, each weighted by the elution profile; and sums over its trace, scan by scan.
MZ, MOBILITY_OFFSET, SHUT_OUT = range(3)
SIGNAL, TIME_OFFSET, AREA, SQUARE = range(4)


class Anchors(NamedTuple):
    """What spectra are built around."""

    time: Array
    mobility: Array
    charge: Array
    mz: Array  # 0 where there is no precursor
    profile: Array


class PeakCriteria(NamedTuple):
    min_correlation: float
    apex_scans: float
    apex_mobility: float
    most_peaks: int


class Scans(NamedTuple):
    """Raw points with their m/z bins; inside a scan they rise in mobility, so a mobility range is one slice."""

    time: Array
    unit: Array
    rows: Array  # [scan, row]: where each mobility row of a scan begins
    lowest_mobility: float
    rows_per_mobility: float
    bin: Array
    mz: Array
    intensity: Array
    mobility: Array
    isolated_low: Array
    isolated_high: Array
    are_centred: bool  # see CentredPeaks


class SpectrumBuffers(NamedTuple):
    """What one spectrum after another is worked out in. Each leaves the first four arrays clear."""

    piles: Array  # by m/z bin
    owner: Array  # by m/z bin: one more than the number of the top that takes it in
    flags: Array  # a bit for each bin
    flagged_words: Array  # a bit for each word of those
    used: Array  # bins, or points
    weighed: Array  # the points of one scan, as `_weigh` leaves them
    tops: Array
    levels: Array  # of the tops' heights; later each point's top
    counts: Array  # by level
    of_points: Array  # [top, sum]; this and the next two have a place 0 that belongs to no top
    of_traces: Array  # [sum, top]
    traces: Array  # [scan, top]
    mz: Array  # these two are the peaks
    intensity: Array


@leaf
def _order_by_row(peaks: tuple[Array, ...], bins: Array, scans: Scans) -> None:
    """A counting sort of each scan into `scans`, whose `rows` start as zeros."""
    start, mz, intensity, mobility, low, high = peaks
    lowest = np.float32(scans.lowest_mobility)
    per_mobility = np.float32(scans.rows_per_mobility)
    for scan in range(len(start) - 1):
        following = scans.rows[scan]
        following[1] = following[0] = start[scan]
        first = unsigned(start[scan])
        end = unsigned(start[scan + 1])
        for point in range(first, end):
            following[unsigned(int((mobility[point] - lowest) * per_mobility) + 2)] += 1
        for at in range(2, len(following)):
            following[at] += following[at - 1]
        for point in range(first, end):
            row = unsigned(int((mobility[point] - lowest) * per_mobility) + 1)
            at = unsigned(following[row])
            following[row] += 1
            scans.bin[at] = bins[point] + PEAK_BINS
            scans.mz[at] = mz[point]
            scans.intensity[at] = intensity[point]
            scans.mobility[at] = mobility[point]
            if len(low):
                scans.isolated_low[at] = low[point]
                scans.isolated_high[at] = high[point]


def order_by_mobility(peaks: Peaks, shape: PeakShape) -> Scans:
    lowest, span = (float(peaks.mobility.min()), float(np.ptp(peaks.mobility))) if len(peaks.mz) else (0.0, 0.0)
    rows = MOBILITY_ROWS if span else 1
    bins = log_steps(peaks.mz, LOWEST_MZ, HIGHEST_MZ, 1e6 / max(shape.ms2_ppm, NARROWEST_BIN))
    mz, intensity, mobility, low, high = map(np.empty_like, peaks[2:])
    scans = Scans(
        peaks.time, noise_units(peaks.start, peaks.intensity), np.zeros((len(peaks.time), rows + 2), np.int64),
        lowest, (rows - 1) / span if span else 0.0, np.empty(len(bins), np.uint32), mz, intensity, mobility, low, high,
        isinstance(peaks, CentredPeaks),
    )  # fmt: skip
    _order_by_row(peaks[1:], bins, scans)
    return scans


# Whether a point or a pile counts is as good as random, so the loops below append to their lists without a branch:
# each writes its item in any case, and moves on only if it counts.


@leaf
def _weigh(scans: Scans, box: Box, first: int, end: int, weighed: Array) -> None:
    """The heights of some points under the kernel in mobility; negative where the precursor was shut out."""
    mobility = scans.mobility[first:end]
    intensity = scans.intensity[first:end]
    centre = np.float32(box.mobility)
    scale = np.float32(box.scale * 7**-0.5)
    for point in range(len(mobility)):
        offset = (mobility[point] - centre) * scale
        inside = max(np.float32(1) - offset * offset, np.float32(0))
        weighed[point] = intensity[point] * inside * inside
    low = scans.isolated_low[first:end]
    high = scans.isolated_high[first:end]
    lightest = np.float32(box.precursor)
    heaviest = np.float32(box.precursor + ISOTOPE_REACH)
    for point in range(len(low) if box.precursor > 0 else 0):
        weighed[point] = weighed[point] if (low[point] <= heaviest) & (lightest <= high[point]) else -weighed[point]


@leaf
def _pile_up(scans: Scans, box: Box, weights: Array, rows: tuple[int, int], buffers: SpectrumBuffers) -> int:
    """Add the weighted points of some mobility rows into the piles, listing the touched bins in `used`."""
    piles = buffers.piles
    used = buffers.used
    weighed = buffers.weighed
    count = unsigned(0)
    for step in range(len(weights)):
        if weights[step] < LEAST_WEIGHT:
            continue
        first = scans.rows[box.first + step, rows[0]]
        end = scans.rows[box.first + step, rows[1]]
        bins = scans.bin[first:end]
        weight = np.float32(weights[step])
        _weigh(scans, box, first, end, weighed)
        for point in range(len(bins)):
            weighed[point] = max(weighed[point] * weight, np.float32(0))
        for point in range(len(bins)):
            at = bins[point]
            before = piles[at]
            used[count] = at
            piles[at] = before + weighed[point]
            count += unsigned((float_bits(before) == 0) & (float_bits(weighed[point]) > 0))
    return signed(count)


@leaf
def _tops(buffers: SpectrumBuffers, touched: int, floor: float, most: int) -> int:
    """The bins whose pile, with its neighbours, exceeds `floor` and is the highest around; about half of `most`."""
    piles = buffers.piles
    tops = buffers.tops
    levels = buffers.levels
    counts = buffers.counts
    count = unsigned(0)
    lowest = float_bits(floor)
    one = unsigned(1)
    two = unsigned(2)
    three = unsigned(3)
    for place in range(touched):
        at = unsigned(buffers.used[place])
        height = piles[at] + np.float32(NEXT_BIN) * (piles[at - one] + piles[at + one])
        height += np.float32(SECOND_BIN) * (piles[at - two] + piles[at + two])
        before = max(max(piles[at - one], piles[at - two]), piles[at - three])
        after = max(max(piles[at + one], piles[at + two]), piles[at + three])
        levels[place] = float_bits(height) * ((piles[at] > before) & (piles[at] >= after))
    for place in range(touched):
        level = levels[place]
        tops[count] = buffers.used[place]
        levels[count] = level
        count += unsigned(level > lowest)
    for level in range(LEVELS):
        counts[level] = 0
    for top in range(count):
        levels[top] = min(levels[top] - lowest >> LEVEL_BITS, LEVELS - 1)
        counts[levels[top]] += 1
    for place in range(touched):
        piles[buffers.used[place]] = 0
    level = LEVELS - 1
    above = signed(counts[LEVELS - 1])
    kept = unsigned(0)
    while level and above < most // 2:
        level, above = level - 1, above + counts[level - 1]
    for top in range(count):
        tops[kept] = tops[top]
        kept += unsigned(levels[top] >= level)
    return min(signed(kept), most)


@leaf
def _claim_bins(buffers: SpectrumBuffers, count: int) -> None:
    """Sort the tops, by setting a bit for each and reading the bits back in order, and give each the bins around it."""
    tops = buffers.tops
    flags = buffers.flags
    words = buffers.flagged_words
    one = unsigned(1)
    for top in range(count):
        at = unsigned(tops[top])
        flags[at >> unsigned(6)] |= one << (at & unsigned(63))
        words[at >> unsigned(12)] |= one << (at >> unsigned(6) & unsigned(63))
    top = 0
    for group in range(len(words)):
        while words[group]:
            word = 64 * group + lowest_bit(words[group])
            words[group] &= words[group] - one
            while flags[word]:
                tops[top] = 64 * word + lowest_bit(flags[word])
                top = top + 1
                flags[word] &= flags[word] - one
    for top in range(count):
        halfway = (tops[top - 1] + tops[top] + 1) // 2 if top else 0
        for at in range(tops[top] - PEAK_BINS, tops[top] + PEAK_BINS + 1):
            buffers.owner[unsigned(at)] = top + 1 if at >= halfway else buffers.owner[unsigned(at)]


@leaf
def _integrate(
    scans: Scans, box: Box, weights: Array, rows: tuple[int, int], buffers: SpectrumBuffers, count: int
) -> None:
    """Fill the room's traces and its sums over points."""
    sums = buffers.of_points
    owned = buffers.used
    owner = buffers.owner
    weighed = buffers.weighed
    top_of = buffers.levels
    for top in range(count + 1):
        sums[top, MZ] = 0.0
        sums[top, MOBILITY_OFFSET] = 0.0
        sums[top, SHUT_OUT] = 0.0
    for step in range(len(weights)):
        first = scans.rows[box.first + step, rows[0]]
        end = scans.rows[box.first + step, rows[1]]
        bins = scans.bin[first:end]
        mz = scans.mz[first:end]
        mobility = scans.mobility[first:end]
        trace = buffers.traces[step]
        weight = weights[step]
        found = unsigned(0)
        for top in range(count + 1):
            trace[top] = 0.0
        _weigh(scans, box, first, end, weighed)
        for point in range(len(bins)):
            top_of[point] = owner[bins[point]]
        for point in range(len(bins)):
            owned[found] = point
            found += unsigned(top_of[point] > 0)
        for place in range(found):
            point = owned[place]
            top = top_of[point]
            height = max(weighed[point], np.float32(0))
            trace[top] += height
            sums[top, MZ] += height * weight * mz[point]
            if box.scale > 0:
                sums[top, MOBILITY_OFFSET] += height * weight * (mobility[point] - box.mobility)
            if len(scans.isolated_low):
                sums[top, SHUT_OUT] += (height - weighed[point]) * weight


@leaf
def _sum_traces(time: Array, weights: Array, centre: float, buffers: SpectrumBuffers, count: int) -> None:
    """`centre` is that of the profile, whose height at each `time` is in `weights`."""
    sums = buffers.of_traces
    signal = sums[SIGNAL]
    moment = sums[TIME_OFFSET]
    area = sums[AREA]
    square = sums[SQUARE]
    for top in range(count + 1):
        signal[top] = 0.0
        moment[top] = 0.0
        area[top] = 0.0
        square[top] = 0.0
    for step in range(len(weights)):
        trace = buffers.traces[step]
        weight = weights[step]
        late = time[step] - centre
        for top in range(count + 1):
            signal[top] += trace[top] * weight
            moment[top] += trace[top] * (weight * late)
        for top in range(count + 1):
            area[top] += trace[top]
            square[top] += np.float64(trace[top]) * trace[top]


@leaf
def _peaks(
    scans: Scans,
    box: Box,
    weights: Array,
    levels: tuple[float, float, float],
    rules: PeakCriteria,
    buffers: SpectrumBuffers,
    count: int,
) -> int:
    """Keep the tops that follow the profile. `levels` is the filter's power, the noise unit, and a peak's deviation."""
    power, unit, seconds = levels
    sums = buffers.of_traces
    size = len(weights)
    cycle = (scans.time[box.first + size - 1] - scans.time[box.first]) / max(size - 1, 1)
    area = 0.0
    square = 0.0
    kept = 0
    for weight in weights:
        area = area + weight
        square = square + weight * weight
    for top in range(1, count + 1):
        for at in range(-PEAK_BINS, PEAK_BINS + 1):
            buffers.owner[unsigned(buffers.tops[top - 1] + at)] = 0
        total = sums[SIGNAL, top]
        own = buffers.of_points[top]
        time_offset = sums[TIME_OFFSET, top] / total
        mobility_offset = own[MOBILITY_OFFSET] * box.scale / total
        correlation = correlation_of(size, sums[AREA, top], area, sums[SQUARE, top], square, total)
        # The filter halves an offset, so twice the mean offset estimates the distance between the apexes.
        apart = 2 * abs(time_offset) > rules.apex_scans * cycle
        apart |= 2 * abs(mobility_offset) > rules.apex_mobility * box.scale + 1e-9
        fit = belonging(correlation, time_offset / seconds, mobility_offset, total / unit)
        share = 1.0 if scans.are_centred else own_share(total, own[SHUT_OUT])
        buffers.mz[unsigned(kept)] = own[MZ] / total
        buffers.intensity[unsigned(kept)] = total / power * fit * share
        kept += (total > 0) & (correlation > rules.min_correlation) & (not apart)
    return kept


@kernel
def _extract(
    scans: Scans,
    anchors: Anchors,
    shape: PeakShape,
    rules: PeakCriteria,
    buffers: SpectrumBuffers,
    out: tuple[Array, Array, Array],
) -> None:
    time = scans.time
    last_row = scans.rows.shape[1] - 2
    start, out_mz, out_intensity = out
    tolerance = 2e-6 * math.hypot(shape.ms2_ppm, LEAST_ISOTOPE_PPM)
    for anchor in range(len(anchors.time)):
        apex = anchors.time[anchor]
        mobility = anchors.mobility[anchor]
        first, end = scans_around(time, apex, TIME_REACH * shape.seconds)
        weights = sample_profile(anchors.profile[anchor], apex, shape.seconds, time[first:end])
        scale = mobility_scale(mobility, MOBILITY_KERNEL * shape.mobility)
        reach = MOBILITY_REACH / scale if scale else 0.0
        low = min(max(int((mobility - reach - scans.lowest_mobility) * scans.rows_per_mobility), 0), last_row)
        high = max(min(int((mobility + reach - scans.lowest_mobility) * scans.rows_per_mobility) + 1, last_row), low)
        power, centre, unit = filter_moments(weights, time[first:end], scans.unit[first:end])

        box = Box(first, shape.ms2_ppm, mobility, scale, anchors.mz[anchor])
        touched = _pile_up(scans, box, weights, (low, high), buffers)
        count = _tops(
            buffers, touched, (LOWEST_PILE if scale else LOWEST_PILE_WITHOUT_MOBILITY) * unit, len(buffers.mz)
        )
        _claim_bins(buffers, count)
        _integrate(scans, box, weights, (low, high), buffers, count)
        _sum_traces(time[first:end], weights, centre, buffers, count)
        count = _peaks(scans, box, weights, (power, unit, shape.seconds), rules, buffers, count)

        count = deisotope(
            buffers.mz[:count], buffers.intensity[:count], tolerance, 1 if anchors.charge[anchor] == 1 else 2
        )
        floor = threshold_for(buffers.intensity[:count], rules.most_peaks)
        at = start[anchor]
        for peak in range(count):
            out_mz[at] = buffers.mz[peak]
            out_intensity[at] = buffers.intensity[peak]
            at += (buffers.intensity[peak] > floor) & (at - start[anchor] < rules.most_peaks)
        start[anchor + 1] = at


def extract_spectra(
    scans: Scans, anchors: Anchors, shape: PeakShape, rules: PeakCriteria
) -> tuple[Array, Array, Array]:
    """Starts, m/z and intensities of the anchors' spectra, deisotoped, each peak scaled by how well it belongs.

    Points are piled up by m/z bin under the profile, and only the tops of the piles are then traced:

        profile    .5   1   .5      pile
        bin 300     1   2    1      3.0    a top, and it follows the profile: a peak
        bin 301     .   1    .      1.0    joins bin 300
        bin 470     4   1    .      3.0    a top, but it peaks too early: dropped
    """
    bins = int(scans.bin.max(initial=0)) + PEAK_BINS + 1
    most = 2 * max(MOST_PILES, rules.most_peaks)
    listed = 1 + max(bins, int(np.ptp(scans.rows, axis=1).max(initial=0)))
    buffers = SpectrumBuffers(
        piles=np.zeros(bins, np.float32),
        owner=np.zeros(bins, np.uint16),
        flags=np.zeros(bins // 64 + 1, np.uint64),
        flagged_words=np.zeros(bins // 64**2 + 1, np.uint64),
        used=np.empty(listed, np.uint32),
        weighed=np.empty(listed, np.float32),
        tops=np.empty(listed, np.int32),
        levels=np.empty(listed, np.uint32),
        counts=np.empty(LEVELS, np.int32),
        of_points=np.empty((most + 1, SHUT_OUT + 1)),
        of_traces=np.empty((SQUARE + 1, most + 1)),
        traces=np.empty((len(scans.time), most + 1), np.float32),
        mz=np.empty(most, np.float32),
        intensity=np.empty(most, np.float32),
    )
    start = np.zeros(len(anchors.time) + 1, np.int64)
    mz, intensity = np.empty((2, len(anchors.time) * rules.most_peaks + 1), np.float32)
    # Anchors that follow each other then read much the same points, which stay in the cache.
    order = np.lexsort((anchors.mobility, anchors.time // (TIME_REACH * shape.seconds)))
    _extract(scans, Anchors._make(column[order] for column in anchors), shape, rules, buffers, (start, mz, intensity))
    back = np.argsort(order)
    peaks = gather_ranges(start[back], counts := np.diff(start)[back])
    return starts_of(counts), mz[peaks], intensity[peaks]
