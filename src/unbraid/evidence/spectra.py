"""Reading a precursor's spectrum out of the raw points, with its profile in time and mobility as a matched filter.

A faint fragment seldom forms a feature of its own, yet its few ions still pile up at one m/z under the filter.
"""

import math
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.isotopes import deisotope
from unbraid.raw.points import HIGHEST_MZ, Box, bin_of, moved, noise_units, own_share, passes, pearson
from unbraid.raw.profiles import filter_moments, sample_profile, scans_around
from unbraid.raw.shape import MOBILITY_KERNEL, PeakShape, belonging, biweight, mobility_scale
from unbraid.runtime.kernels import Array, kernel, leaf, threshold_for, unsigned
from unbraid.tables.store import Peaks

TIME_REACH = 3.0  # deviations over which a fragment is compared with the profile
MOBILITY_REACH = 2.1  # in kernel widths; beyond it the weight is under a seventh
PEAK_BINS = 3  # a peak takes in the m/z bins this far from its top
MOST_PILES, MOBILITY_ROWS, NARROWEST_BIN = 700, 256, 4.0  # budgets; the last in ppm
LEAST_WEIGHT = 0.15  # scans where the profile is lower add too little to a pile to be read
NEXT_BIN, SECOND_BIN = 0.75, 0.35  # what neighbouring bins add to a pile: a Gaussian of 1.4 bins
# The lowest pile, in noise units. Fitted on simulated runs; without mobility there are far fewer chance piles.
LOWEST_PILE, LOWEST_PILE_WITHOUT_MOBILITY = 1.0, 0.2
LEAST_ISOTOPE_PPM = 3.0  # added to the scatter of points when isotopes are looked for

# Sums over a pile's points, each weighted by the elution profile.
PILE_SUMS = np.dtype([("signal", "f8"), ("mz", "f8"), ("mobility_offset", "f8"), ("shut_out", "f8")])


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


@kernel
def _order_by_row(start: Array, row: Array, rows: int, mz: Array, bins_per_log: float) -> tuple[Array, Array, Array]:
    row_start = np.zeros((len(start) - 1, rows + 2), np.int64)
    place, bins = np.empty(len(mz), np.int32), np.empty(len(mz), np.int32)
    for scan in range(len(start) - 1):
        following = row_start[scan]
        following[1] = following[0] = start[scan]
        for point in range(start[scan], start[scan + 1]):
            following[row[point] + 2] += 1
        for at in range(2, rows + 2):
            following[at] += following[at - 1]
        for point in range(start[scan], start[scan + 1]):
            place[point] = following[row[point] + 1]
            following[row[point] + 1] += 1
            bins[place[point]] = bin_of(np.float64(mz[point]), bins_per_log) + PEAK_BINS
    return row_start, place, bins


def order_by_mobility(peaks: Peaks, shape: PeakShape) -> Scans:
    lowest, span = (float(peaks.mobility.min()), float(np.ptp(peaks.mobility))) if len(peaks.mz) else (0.0, 0.0)
    rows = MOBILITY_ROWS if span else 1
    per_mobility = (rows - 1) / span if span else 0.0
    row = ((peaks.mobility - np.float32(lowest)) * np.float32(per_mobility)).astype(np.int32)
    row_start, place, bins = _order_by_row(peaks.start, row, rows, peaks.mz, 1e6 / max(shape.ms2_ppm, NARROWEST_BIN))
    unit = noise_units(peaks.start, peaks.intensity)
    return Scans(peaks.time, unit, row_start, lowest, per_mobility, bins, *(moved(part, place) for part in peaks[2:]))


@leaf
def _pile_up(scans: Scans, box: Box, weights: Array, low: int, high: int, piles: Array, used: Array) -> int:
    """Add the weighted points of the mobility rows low:high into `piles`, listing the touched bins in `used`."""
    count, moving = 0, len(scans.isolated_low) > 0 and box.precursor > 0
    for step in range(len(weights)):
        if weights[step] < LEAST_WEIGHT:
            continue
        for point in range(scans.rows[box.first + step, low], scans.rows[box.first + step, high]):
            point = unsigned(point)
            if moving and not passes(scans.isolated_low[point], scans.isolated_high[point], box.precursor):
                continue
            at, weight = (
                unsigned(scans.bin[point]),
                weights[step] * biweight((scans.mobility[point] - box.mobility) * box.scale),
            )
            used[unsigned(count)] = at
            count += piles[at] == 0
            piles[at] += 1e-20 + scans.intensity[point] * weight
    return count


@leaf
def _integrate(
    scans: Scans, box: Box, weights: Array, low: int, high: int, owner: Array, traces: Array, sums: Array
) -> None:
    """Trace each pile over the scans, and sum its signal, its m/z, its mobility offset and its shut-out signal."""
    moving = len(scans.isolated_low) > 0 and box.precursor > 0
    for step in range(len(weights)):
        for point in range(scans.rows[box.first + step, low], scans.rows[box.first + step, high]):
            point = unsigned(point)
            top = owner[unsigned(scans.bin[point])] - 1
            if top < 0:
                continue
            mobility_offset = (scans.mobility[point] - box.mobility) * box.scale
            height = scans.intensity[point] * biweight(mobility_offset)
            if moving and not passes(scans.isolated_low[point], scans.isolated_high[point], box.precursor):
                sums[top].shut_out += height * weights[step]
                continue
            traces[top, step] += height
            height *= weights[step]
            sums[top].signal += height
            sums[top].mz += height * scans.mz[point]
            sums[top].mobility_offset += height * mobility_offset


@leaf
def _tops(piles: Array, used: Array, floor: float, tops: Array, heights: Array) -> int:
    """The bins whose pile, with its neighbours, exceeds `floor` and is the highest around."""
    count = 0
    for at in used:
        height = piles[at] + NEXT_BIN * (piles[at - 1] + piles[at + 1]) + SECOND_BIN * (piles[at - 2] + piles[at + 2])
        if height > floor:
            before, after = (
                max(piles[at - 1], piles[at - 2], piles[at - 3]),
                max(piles[at + 1], piles[at + 2], piles[at + 3]),
            )
            if piles[at] > before and piles[at] >= after:
                tops[count], heights[count] = at, height
                count += 1
    return count


@leaf
def _sort_bins(bins: Array, flags: Array) -> None:
    """Sort distinct bins by setting a bit for each and reading the bits back in order, which leaves `flags` clear."""
    for at in bins:
        flags[at >> 6] |= np.uint64(1) << np.uint64(at & 63)
    count = 0
    for word in range(len(flags)):
        while flags[word]:
            rest = flags[word] & (flags[word] - np.uint64(1))
            bins[count] = 64 * word + int(math.log2(flags[word] ^ rest))
            flags[word], count = rest, count + 1


@kernel
def extract_spectra(scans: Scans, anchors: Anchors, shape: PeakShape, rules: Rules) -> tuple[Array, Array, Array]:
    """Starts, m/z and intensities of the anchors' spectra, deisotoped, each peak scaled by how well it belongs.

    Points are piled up by m/z bin under the profile, and only the tops of the piles are then traced:

        profile    .5   1   .5      pile
        bin 300     1   2    1      3.0    a top, and it follows the profile: a peak
        bin 301     .   1    .      1.0    joins bin 300
        bin 470     4   1    .      3.0    a top, but it peaks too early: dropped
    """
    time, rows = scans.time, scans.rows
    piles = np.zeros(bin_of(HIGHEST_MZ, 1e6 / max(shape.ms2_ppm, NARROWEST_BIN)) + 2 * PEAK_BINS + 2, np.float32)
    owner = np.zeros(len(piles), np.int16)
    used, tops, heights = (
        np.empty(len(piles) + 1, np.int32),
        np.empty(len(piles), np.int32),
        np.empty(len(piles), np.float32),
    )
    flags = np.zeros(len(piles) // 64 + 1, np.uint64)
    most = 2 * max(MOST_PILES, rules.most_peaks)
    peak_mz, peak_height = np.empty(most, np.float32), np.empty(most, np.float32)
    start = np.zeros(len(anchors.time) + 1, np.int64)
    out_mz = np.empty(len(anchors.time) * rules.most_peaks, np.float32)
    out_intensity = np.empty_like(out_mz)
    for anchor in range(len(anchors.time)):
        apex, mobility = anchors.time[anchor], anchors.mobility[anchor]
        first, end = scans_around(time, apex, TIME_REACH * shape.seconds)
        weights = sample_profile(anchors.profile[anchor], apex, shape.seconds, time[first:end])
        scale = mobility_scale(mobility, MOBILITY_KERNEL * shape.mobility)
        reach = MOBILITY_REACH / scale if scale else 0.0
        low = min(max(int((mobility - reach - scans.lowest_mobility) * scans.rows_per_mobility), 0), rows.shape[1] - 2)
        high = max(
            min(int((mobility + reach - scans.lowest_mobility) * scans.rows_per_mobility) + 1, rows.shape[1] - 2), low
        )
        power, centre, unit = filter_moments(weights, time[first:end], scans.unit[first:end])

        box = Box(first, shape.ms2_ppm, mobility, scale, anchors.mz[anchor])
        touched = _pile_up(scans, box, weights, low, high, piles, used)
        count = _tops(
            piles, used[:touched], (LOWEST_PILE if scale else LOWEST_PILE_WITHOUT_MOBILITY) * unit, tops, heights
        )
        for at in used[:touched]:
            piles[at] = 0
        floor, kept = threshold_for(heights[:count], most // 2), 0
        for top in range(count):
            if heights[top] > floor and kept < most:
                tops[kept] = tops[top]
                kept += 1
        _sort_bins(tops[:kept], flags)
        for top in range(kept):
            shared = (tops[top - 1] + tops[top] + 1) // 2 if top else 0
            owner[max(tops[top] - PEAK_BINS, shared) : tops[top] + PEAK_BINS + 1] = top + 1

        traces, sums = np.zeros((kept, end - first)), np.zeros(kept, PILE_SUMS)
        _integrate(scans, box, weights, low, high, owner, traces, sums)

        count, cycle = 0, (time[end - 1] - time[first]) / max(end - first - 1, 1)
        for top in range(kept):
            owner[tops[top] - PEAK_BINS : tops[top] + PEAK_BINS + 1] = 0
            total, time_offset = sums[top].signal, 0.0
            if total <= 0:
                continue
            for step in range(end - first):
                time_offset += traces[top, step] * weights[step] * (time[first + step] - centre) / total
            mobility_offset, correlation = sums[top].mobility_offset / total, pearson(traces[top], weights)
            # The filter halves an offset, so twice the mean offset estimates the distance between the apexes.
            apart = 2 * abs(time_offset) > rules.apex_scans * cycle
            apart |= 2 * abs(mobility_offset) > rules.apex_mobility * scale + 1e-9
            if correlation > rules.min_correlation and not apart:
                peak_mz[count] = sums[top].mz / total
                fit = belonging(correlation, time_offset / shape.seconds, mobility_offset, total / unit)
                peak_height[count] = total / power * fit * own_share(total, sums[top].shut_out)
                count += 1

        highest_charge = 1 if anchors.charge[anchor] == 1 else 2
        tolerance = 2e-6 * math.hypot(shape.ms2_ppm, LEAST_ISOTOPE_PPM)
        count = deisotope(peak_mz[:count], peak_height[:count], tolerance, highest_charge)
        floor, at = threshold_for(peak_height[:count], rules.most_peaks), start[anchor]
        for peak in range(count):
            if peak_height[peak] > floor and at - start[anchor] < rules.most_peaks:
                out_mz[at], out_intensity[at] = peak_mz[peak], peak_height[peak]
                at += 1
        start[anchor + 1] = at
    return start, out_mz[: start[-1]].copy(), out_intensity[: start[-1]].copy()
