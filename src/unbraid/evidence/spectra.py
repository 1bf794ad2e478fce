"""Reading a precursor's spectrum out of the raw points, with its profile in time and mobility as a matched filter.

A faint fragment seldom forms a feature of its own, yet its few ions still pile up at one m/z under the filter.
"""

import math
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.isotopes import deisotope
from unbraid.raw.points import HIGHEST_MZ, Box, bin_of, moved, noise_units, own_share, passes, pearson
from unbraid.raw.profiles import filter_moments, sample_profile, scans_around
from unbraid.raw.shape import PeakShape, bell, belonging, mobility_scale
from unbraid.runtime.kernels import Array, kernel, leaf, threshold_for, unsigned
from unbraid.tables.store import Peaks

TIME_REACH = 3.0  # deviations over which a fragment is compared with the profile
MOBILITY_BELL, MOBILITY_REACH = 1.2, 2.1  # the reach is in bell widths
PEAK_BINS = 3  # a peak takes in the m/z bins this far from its top
MOST_PILES, MOBILITY_ROWS, NARROWEST_BIN = 700, 256, 4.0  # the last in ppm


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
        if weights[step] < 0.15:
            continue
        for point in range(scans.rows[box.first + step, low], scans.rows[box.first + step, high]):
            point = unsigned(point)
            if moving and not passes(scans.isolated_low[point], scans.isolated_high[point], box.precursor):
                continue
            at, weight = (
                unsigned(scans.bin[point]),
                weights[step] * bell((scans.mobility[point] - box.mobility) * box.scale),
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
            along = (scans.mobility[point] - box.mobility) * box.scale
            height = scans.intensity[point] * bell(along)
            if moving and not passes(scans.isolated_low[point], scans.isolated_high[point], box.precursor):
                sums[top, 3] += height * weights[step]
                continue
            traces[top, step] += height
            height *= weights[step]
            sums[top, 0] += height
            sums[top, 1] += height * scans.mz[point]
            sums[top, 2] += height * along


@leaf
def _tops(piles: Array, used: Array, floor: float, tops: Array, heights: Array) -> int:
    """The bins whose pile, with its neighbours, exceeds `floor` and is the highest around."""
    count = 0
    for at in used:
        height = piles[at] + 0.75 * (piles[at - 1] + piles[at + 1]) + 0.35 * (piles[at - 2] + piles[at + 2])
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
    """Starts, m/z and intensities of the anchors' spectra, deisotoped, each peak scaled by how well it belongs."""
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
        scale = mobility_scale(mobility, MOBILITY_BELL * shape.mobility)
        reach = MOBILITY_REACH / scale if scale else 0.0
        low = min(max(int((mobility - reach - scans.lowest_mobility) * scans.rows_per_mobility), 0), rows.shape[1] - 2)
        high = max(
            min(int((mobility + reach - scans.lowest_mobility) * scans.rows_per_mobility) + 1, rows.shape[1] - 2), low
        )
        power, centre, unit = filter_moments(weights, time[first:end], scans.unit[first:end])

        box = Box(first, shape.ms2_ppm, mobility, scale, anchors.mz[anchor])
        touched = _pile_up(scans, box, weights, low, high, piles, used)
        count = _tops(piles, used[:touched], (1.0 if scale else 0.2) * unit, tops, heights)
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

        traces, moments = np.zeros((kept, end - first)), np.zeros((kept, 4))
        _integrate(scans, box, weights, low, high, owner, traces, moments)

        count, cycle = 0, (time[end - 1] - time[first]) / max(end - first - 1, 1)
        for top in range(kept):
            owner[tops[top] - PEAK_BINS : tops[top] + PEAK_BINS + 1] = 0
            total, late = moments[top, 0], 0.0
            if total <= 0:
                continue
            for step in range(end - first):
                late += traces[top, step] * weights[step] * (time[first + step] - centre) / total
            along, correlation = moments[top, 2] / total, pearson(traces[top], weights)
            # The filter halves an offset, so twice the mean offset estimates the distance between the apexes.
            apart = 2 * abs(late) > rules.apex_scans * cycle or 2 * abs(along) > rules.apex_mobility * scale + 1e-9
            if correlation > rules.min_correlation and not apart:
                peak_mz[count] = moments[top, 1] / total
                fit = belonging(correlation, late / shape.seconds, along, total / unit)
                peak_height[count] = total / power * fit * own_share(total, moments[top, 3])
                count += 1

        highest_charge = 1 if anchors.charge[anchor] == 1 else 2
        count = deisotope(peak_mz[:count], peak_height[:count], 2e-6 * math.hypot(shape.ms2_ppm, 3.0), highest_charge)
        floor, at = threshold_for(peak_height[:count], rules.most_peaks), start[anchor]
        for peak in range(count):
            if peak_height[peak] > floor and at - start[anchor] < rules.most_peaks:
                out_mz[at], out_intensity[at] = peak_mz[peak], peak_height[peak]
                at += 1
        start[anchor + 1] = at
    return start, out_mz[: start[-1]].copy(), out_intensity[: start[-1]].copy()
