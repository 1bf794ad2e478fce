"""Reading a precursor's spectrum out of the raw points, with its profile in time and mobility as a matched filter.

A faint fragment seldom forms a feature of its own, yet its few ions still pile up at one m/z under the filter.
"""

import math
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.isotopes import deisotope
from unbraid.raw.points import Box, correlation_of, find_bins, noise_units, own_share, passes
from unbraid.raw.profiles import filter_moments, sample_profile, scans_around
from unbraid.raw.shape import MOBILITY_KERNEL, PeakShape, belonging, biweight, mobility_scale
from unbraid.runtime.kernels import Array, kernel, leaf, threshold_for, unsigned
from unbraid.runtime.vectors import lowest_bit
from unbraid.tables.store import CentredPeaks, Peaks

TIME_REACH = 3.0  # deviations over which a fragment is compared with the profile
MOBILITY_REACH = 2.1  # in kernel widths; beyond it the weight is under a seventh
PEAK_BINS = 3  # a peak takes in the m/z bins this far from its top
MOST_PILES, MOBILITY_ROWS, NARROWEST_BIN = 700, 256, 4.0  # budgets; the last in ppm
LEAST_WEIGHT = 0.15  # scans where the profile is lower add too little to a pile to be read
NEXT_BIN, SECOND_BIN = 0.75, 0.35  # what neighbouring bins add to a pile: a Gaussian of 1.4 bins
# The lowest pile, in noise units. Fitted on simulated runs; without mobility there are far fewer chance piles.
LOWEST_PILE, LOWEST_PILE_WITHOUT_MOBILITY = 1.0, 0.2
LEAST_ISOTOPE_PPM = 3.0  # added to the scatter of points when isotopes are looked for

# Rows of sums over a pile's points, each weighted by the elution profile; then over its trace, scan by scan.
SIGNAL, MZ, MOBILITY_OFFSET, SHUT_OUT, TIME_OFFSET, AREA, SQUARE, PRODUCT = range(8)


class Anchors(NamedTuple):
    """What spectra are built around."""

    time: Array
    mobility: Array
    charge: Array
    mz: Array  # 0 where there is no precursor
    profile: Array


class Rules(NamedTuple):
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


class Room(NamedTuple):
    """What one spectrum after another is worked out in. Each leaves the first four arrays clear."""

    piles: Array  # by m/z bin
    owner: Array  # by m/z bin: one more than the number of the top that takes it in
    flags: Array  # a bit for each bin
    flagged_words: Array  # a bit for each word of those
    used: Array  # bins, or points
    tops: Array
    heights: Array
    sums: Array  # [row, top]
    mz: Array  # these two are the peaks
    intensity: Array


@leaf
def _order_by_row(peaks: tuple[Array, ...], bins: Array, scans: Scans) -> None:
    """A counting sort of each scan into `scans`, whose `rows` start as zeros."""
    start, mz, intensity, mobility, low, high = peaks
    lowest, per_mobility = np.float32(scans.lowest_mobility), np.float32(scans.rows_per_mobility)
    for scan in range(len(start) - 1):
        following = scans.rows[scan]
        following[1] = following[0] = start[scan]
        for point in range(start[scan], start[scan + 1]):
            following[int((mobility[point] - lowest) * per_mobility) + 2] += 1
        for at in range(2, len(following)):
            following[at] += following[at - 1]
        for point in range(start[scan], start[scan + 1]):
            row = int((mobility[point] - lowest) * per_mobility) + 1
            at = unsigned(following[row])
            following[row] += 1
            scans.bin[at], scans.mz[at] = bins[point] + PEAK_BINS, mz[point]
            scans.intensity[at], scans.mobility[at] = intensity[point], mobility[point]
            if len(low):
                scans.isolated_low[at], scans.isolated_high[at] = low[point], high[point]


def order_by_mobility(peaks: Peaks, shape: PeakShape) -> Scans:
    lowest, span = (float(peaks.mobility.min()), float(np.ptp(peaks.mobility))) if len(peaks.mz) else (0.0, 0.0)
    rows = MOBILITY_ROWS if span else 1
    bins, (mz, intensity, mobility, low, high) = np.empty(len(peaks.mz), np.int32), map(np.empty_like, peaks[2:])
    find_bins(peaks.mz, 1e6 / max(shape.ms2_ppm, NARROWEST_BIN), bins)
    scans = Scans(
        peaks.time, noise_units(peaks.start, peaks.intensity), np.zeros((len(peaks.time), rows + 2), np.int64),
        lowest, (rows - 1) / span if span else 0.0, np.empty_like(bins), mz, intensity, mobility, low, high,
        isinstance(peaks, CentredPeaks),
    )  # fmt: skip
    _order_by_row(peaks[1:], bins, scans)
    return scans


# Whether a point or a pile counts is as good as random, so the loops below append to their lists without a branch:
# each writes its item in any case, and moves on only if it counts.


@leaf
def _passed(scans: Scans, precursor: float, point: int) -> bool:
    if len(scans.isolated_low) == 0 or precursor <= 0:
        return True
    return passes(scans.isolated_low[point], scans.isolated_high[point], precursor)


@leaf
def _pile_up(scans: Scans, box: Box, weights: Array, low: int, high: int, piles: Array, used: Array) -> int:
    """Add the weighted points of the mobility rows low:high into `piles`, listing the touched bins in `used`."""
    count = 0
    for step in range(len(weights)):
        if weights[step] < LEAST_WEIGHT:
            continue
        for point in range(unsigned(scans.rows[box.first + step, low]), unsigned(scans.rows[box.first + step, high])):
            at, passed = unsigned(scans.bin[point]), _passed(scans, box.precursor, point)
            weight = weights[step] * biweight((scans.mobility[point] - box.mobility) * box.scale)
            used[unsigned(count)] = at
            count += (piles[at] == 0) & passed
            piles[at] += (1e-20 + scans.intensity[point] * weight) * passed
    return count


@leaf
def _tops(room: Room, touched: int, floor: float, most: int) -> int:
    """The bins whose pile, with its neighbours, exceeds `floor` and is the highest around; about half of `most`."""
    piles, tops, heights, count = room.piles, room.tops, room.heights, 0
    for place in range(touched):
        at = unsigned(room.used[place])
        one, two, three = unsigned(1), unsigned(2), unsigned(3)
        height = piles[at] + NEXT_BIN * (piles[at - one] + piles[at + one])
        height += SECOND_BIN * (piles[at - two] + piles[at + two])
        tops_before = (piles[at] > piles[at - one]) & (piles[at] > piles[at - two]) & (piles[at] > piles[at - three])
        tops_after = (piles[at] >= piles[at + one]) & (piles[at] >= piles[at + two]) & (piles[at] >= piles[at + three])
        tops[unsigned(count)], heights[unsigned(count)] = at, height
        count += (height > floor) & tops_before & tops_after
    for place in range(touched):
        piles[unsigned(room.used[place])] = 0
    floor, kept = threshold_for(heights[:count], most // 2), 0
    for top in range(count):
        tops[unsigned(kept)] = tops[top]
        kept += heights[top] > floor
    return min(kept, most)


@leaf
def _claim_bins(room: Room, count: int) -> None:
    """Sort the tops, by setting a bit for each and reading the bits back in order, and give each the bins around it."""
    tops, flags, words, one = room.tops, room.flags, room.flagged_words, unsigned(1)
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
                tops[top], top = 64 * word + lowest_bit(flags[word]), top + 1
                flags[word] &= flags[word] - one
    for top in range(count):
        halfway = (tops[top - 1] + tops[top] + 1) // 2 if top else 0
        for at in range(tops[top] - PEAK_BINS, tops[top] + PEAK_BINS + 1):
            room.owner[unsigned(at)] = top + 1 if at >= halfway else room.owner[unsigned(at)]


@leaf
def _integrate(
    scans: Scans, box: Box, matched: tuple[Array, float], rows: tuple[int, int], room: Room, traces: Array
) -> None:
    """Fill `traces` [scan, top] and the room's sums. `matched` is the profile's height at each scan, and its centre."""
    (weights, centre), sums, owned, count = matched, room.sums, room.used, traces.shape[1]
    for row in range(len(sums)):
        for top in range(count):
            sums[row, top] = 0.0
    for step in range(len(weights)):
        found, bounds = 0, scans.rows[box.first + step]
        for point in range(unsigned(bounds[rows[0]]), unsigned(bounds[rows[1]])):
            owned[unsigned(found)] = point
            found += room.owner[unsigned(scans.bin[point])] > 0
        for place in range(found):
            point = unsigned(owned[place])
            top = unsigned(room.owner[unsigned(scans.bin[point])] - 1)
            mobility_offset = (scans.mobility[point] - box.mobility) * box.scale
            height = scans.intensity[point] * biweight(mobility_offset)
            if not _passed(scans, box.precursor, point):
                sums[SHUT_OUT, top] += height * weights[step]
                continue
            traces[step, top] += height
            height *= weights[step]
            sums[SIGNAL, top] += height
            sums[MZ, top] += height * scans.mz[point]
            sums[MOBILITY_OFFSET, top] += height * mobility_offset
    for step in range(len(weights)):
        trace, weight, late = traces[step], weights[step], scans.time[box.first + step] - centre
        for top in range(count):
            sums[TIME_OFFSET, top] += trace[top] * weight * late / sums[SIGNAL, top]
        for top in range(count):
            sums[AREA, top] += trace[top]
            sums[SQUARE, top] += trace[top] * trace[top]
            sums[PRODUCT, top] += trace[top] * weight


@leaf
def _peaks(
    scans: Scans, box: Box, weights: Array, levels: tuple[float, float, float], rules: Rules, room: Room, count: int
) -> int:
    """Keep the tops that follow the profile. `levels` is the filter's power, the noise unit, and a peak's deviation."""
    (power, unit, seconds), sums, size = levels, room.sums, len(weights)
    cycle = (scans.time[box.first + size - 1] - scans.time[box.first]) / max(size - 1, 1)
    area, square, kept = 0.0, 0.0, 0
    for weight in weights:
        area, square = area + weight, square + weight * weight
    for top in range(count):
        for at in range(room.tops[top] - PEAK_BINS, room.tops[top] + PEAK_BINS + 1):
            room.owner[unsigned(at)] = 0
        total, time_offset = sums[SIGNAL, top], sums[TIME_OFFSET, top]
        mobility_offset = sums[MOBILITY_OFFSET, top] / total
        correlation = correlation_of(size, sums[AREA, top], area, sums[SQUARE, top], square, sums[PRODUCT, top])
        # The filter halves an offset, so twice the mean offset estimates the distance between the apexes.
        apart = 2 * abs(time_offset) > rules.apex_scans * cycle
        apart |= 2 * abs(mobility_offset) > rules.apex_mobility * box.scale + 1e-9
        fit = belonging(correlation, time_offset / seconds, mobility_offset, total / unit)
        share = 1.0 if scans.are_centred else own_share(total, sums[SHUT_OUT, top])
        room.mz[unsigned(kept)], room.intensity[unsigned(kept)] = sums[MZ, top] / total, total / power * fit * share
        kept += (total > 0) & (correlation > rules.min_correlation) & (not apart)
    return kept


@kernel
def _extract(
    scans: Scans, anchors: Anchors, shape: PeakShape, rules: Rules, room: Room, out: tuple[Array, Array, Array]
) -> None:
    time, last_row, (start, out_mz, out_intensity) = scans.time, scans.rows.shape[1] - 2, out
    tolerance = 2e-6 * math.hypot(shape.ms2_ppm, LEAST_ISOTOPE_PPM)
    for anchor in range(len(anchors.time)):
        apex, mobility = anchors.time[anchor], anchors.mobility[anchor]
        first, end = scans_around(time, apex, TIME_REACH * shape.seconds)
        weights = sample_profile(anchors.profile[anchor], apex, shape.seconds, time[first:end])
        scale = mobility_scale(mobility, MOBILITY_KERNEL * shape.mobility)
        reach = MOBILITY_REACH / scale if scale else 0.0
        low = min(max(int((mobility - reach - scans.lowest_mobility) * scans.rows_per_mobility), 0), last_row)
        high = max(min(int((mobility + reach - scans.lowest_mobility) * scans.rows_per_mobility) + 1, last_row), low)
        power, centre, unit = filter_moments(weights, time[first:end], scans.unit[first:end])

        box = Box(first, shape.ms2_ppm, mobility, scale, anchors.mz[anchor])
        touched = _pile_up(scans, box, weights, low, high, room.piles, room.used)
        count = _tops(room, touched, (LOWEST_PILE if scale else LOWEST_PILE_WITHOUT_MOBILITY) * unit, len(room.mz))
        _claim_bins(room, count)
        _integrate(scans, box, (weights, centre), (low, high), room, np.zeros((end - first, count)))
        count = _peaks(scans, box, weights, (power, unit, shape.seconds), rules, room, count)

        count = deisotope(room.mz[:count], room.intensity[:count], tolerance, 1 if anchors.charge[anchor] == 1 else 2)
        floor, at = threshold_for(room.intensity[:count], rules.most_peaks), start[anchor]
        for peak in range(count):
            out_mz[at], out_intensity[at] = room.mz[peak], room.intensity[peak]
            at += (room.intensity[peak] > floor) & (at - start[anchor] < rules.most_peaks)
        start[anchor + 1] = at


def extract_spectra(scans: Scans, anchors: Anchors, shape: PeakShape, rules: Rules) -> tuple[Array, Array, Array]:
    """Starts, m/z and intensities of the anchors' spectra, deisotoped, each peak scaled by how well it belongs.

    Points are piled up by m/z bin under the profile, and only the tops of the piles are then traced:

        profile    .5   1   .5      pile
        bin 300     1   2    1      3.0    a top, and it follows the profile: a peak
        bin 301     .   1    .      1.0    joins bin 300
        bin 470     4   1    .      3.0    a top, but it peaks too early: dropped
    """
    bins, most = int(scans.bin.max(initial=0)) + PEAK_BINS + 1, 2 * max(MOST_PILES, rules.most_peaks)
    listed = 1 + max(bins, int(np.ptp(scans.rows, axis=1).max(initial=0)))
    room = Room(
        piles=np.zeros(bins, np.float32),
        owner=np.zeros(bins, np.int16),
        flags=np.zeros(bins // 64 + 1, np.uint64),
        flagged_words=np.zeros(bins // 64**2 + 1, np.uint64),
        used=np.empty(listed, np.int32),
        tops=np.empty(listed, np.int32),
        heights=np.empty(listed, np.float32),
        sums=np.empty((PRODUCT + 1, most)),
        mz=np.empty(most, np.float32),
        intensity=np.empty(most, np.float32),
    )
    start = np.zeros(len(anchors.time) + 1, np.int64)
    mz, intensity = np.empty((2, len(anchors.time) * rules.most_peaks + 1), np.float32)
    _extract(scans, anchors, shape, rules, room, (start, mz, intensity))
    return start, mz[: start[-1]].copy(), intensity[: start[-1]].copy()
