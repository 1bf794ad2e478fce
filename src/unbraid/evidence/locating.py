"""Proposing a place for each library precursor: where in its window of time its ions peak together.

This is to a library what the second pass is to a database. The evidence for a place comes from `Measurer`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbraid.evidence.assays import Assays, Places, fragment_readings, isotope_readings
from unbraid.evidence.ions import HALF_FIT_ION_COUNT
from unbraid.models.mass_error import Calibration
from unbraid.raw.points import Box, Points, index_points, pearson, probe
from unbraid.raw.shape import MOBILITY_KERNEL, PeakShape, belonging
from unbraid.raw.views import Reading, cycle_seconds, each_reading, plan_readings, read_view
from unbraid.runtime.kernels import Array, first_at_or_after, kernel, leaf, signed
from unbraid.tables.store import Peaks, RunStore

# In deviations of the run's typical peak: the weight in time, the end of the peak, and the reach of the filter.
WEIGHT = 1.2
CORE = 3.0
FILTER_REACH = 4.0
# The rest of these constants were fitted on simulated runs.
CENTRINGS = 3
MZ_WIDENING = 1.3  # of the kernel of evidence
OVERSHOOT = 1.2  # a weighted mean offset is less than the true one, so each step goes further
SURROUND = 2.5  # the filter subtracts a peak this many times as broad
EDGE_PENALTY = 0.6  # the share of its score that a peak loses at the edge of the window

ION_PEAK = np.dtype(
    [
        ("signal", "f4"),  # in noise units
        ("fit", "f4"),  # 0 to 1: co-elution, mass error and height over the noise, together
        ("ppm", "f4"),  # from where it was looked for
    ]
)


class Sought(NamedTuple):
    """Precursors as kernels take them. `time` and `mobility` are moved onto the peak."""

    precursor: Array  # m/z; 0 in MS1
    ions: Array  # [precursor, ion]: calibrated m/z, or 0
    shares: Array
    time: Array
    reach: Array
    mobility: Array
    slack: Array


class Widths(NamedTuple):
    seconds: float
    cycle: float
    mobility: float  # relative; 0 in data without mobility
    ppm: float


class Located(NamedTuple):
    time: Array
    mobility: Array
    faims: Array
    score: Array  # needs no training; -1 where no lane holds the precursor

    def take(self, rows: Array) -> "Located":
        return Located(*(column[rows] for column in self))


def matched_filter(deviation: float) -> Array:
    """A Gaussian, `deviation` scans wide, less a wider one of the same area, so that a level background gives 0."""
    deviation = max(deviation, 0.5)
    offsets = np.arange(-np.ceil(FILTER_REACH * deviation), np.ceil(FILTER_REACH * deviation) + 1) / deviation
    narrow = np.exp(-0.5 * offsets**2)
    wide = np.exp(-0.5 * (offsets / SURROUND) ** 2)
    return narrow - wide * narrow.sum() / wide.sum()


@leaf
def scans_near(time: Array, begin: float, end: float) -> tuple[int, int]:
    """The first scan between two times, and their number."""
    first = first_at_or_after(time, signed(0), len(time), begin)
    return first, first_at_or_after(time, first, len(time), end) - first


@leaf
def _box(sought: Sought, row: int, first: int, widths: Widths, slack: float) -> Box:
    width = sought.mobility[row] * math.hypot(MOBILITY_KERNEL * widths.mobility, slack * sought.slack[row])
    scale = 1 / width if width * widths.mobility > 0 else 0.0
    return Box(first, widths.ppm, sought.mobility[row], scale, sought.precursor[row])


@leaf
def _filter_sparse(trace: Array, taps: Array, filtered: Array) -> None:
    """Convolve with symmetric taps, spreading only the scans that hold signal, which are few."""
    half = len(taps) // 2
    size = len(trace)
    for step in range(size):
        filtered[step] = 0.0
    for step in range(size):
        if trace[step] > 0:
            for tap in range(max(0, half - step), min(len(taps), size + half - step)):
                filtered[step + tap - half] += taps[tap] * trace[step]


@kernel
def locate_peaks(points: Points, sought: Sought, widths: Widths, taps: Array) -> None:
    """Move each time to the scan within its reach where most ions peak together, in the expected proportions.

        ion 1, share 0.7    0  0  7  0  0  0
        ion 2, share 0.3    0  0  3  0 90  0
                                  ^ wins: the taller peak has one ion, and the wrong proportions

    `taps` is the matched filter.
    """
    half = len(taps) // 2
    scans = len(points.time)
    ones = np.ones(scans)
    whole_trace = np.empty(scans)
    filtered = np.empty(scans)
    product = np.empty(scans)
    power = np.empty(scans)
    support = np.empty(scans)
    for row in range(len(sought.time)):
        expected = sought.time[row]
        reach = sought.reach[row]
        margin = reach + half * widths.cycle
        first, size = scans_near(points.time, expected - margin, expected + margin)
        trace = whole_trace[:size]
        for step in range(size):
            product[step] = 0.0
            power[step] = 1e-30
            support[step] = 0.0
        for ion in range(sought.ions.shape[1]):
            if sought.ions[row, ion] <= 0:
                continue
            if probe(points, sought.ions[row, ion], _box(sought, row, first, widths, 1.0), ones, trace)[3] == 0:
                continue
            weight = math.sqrt(sought.shares[row, ion])
            _filter_sparse(trace, taps, filtered)
            for step in range(size):
                if filtered[step] > 0:
                    height = filtered[step] / points.unit[first + step]
                    product[step] += weight * math.sqrt(height)
                    power[step] += height
                    support[step] += weight * math.log1p(height)
        best = 0.0
        for step in range(size):
            offset = abs(points.time[first + step] - expected) / (reach + 0.5 * widths.cycle)
            squared_cosine = product[step] ** 2 / power[step]
            score = support[step] * squared_cosine * math.sqrt(squared_cosine) * (1 - EDGE_PENALTY * offset * offset)
            if offset <= 1 and score > best:
                best = score
                sought.time[row] = points.time[first + step]


@kernel
def centre_peaks(points: Points, sought: Sought, widths: Widths, centrings: int) -> Array:
    """Move each precursor to the middle of its peak in time and mobility, and return an ION_PEAK for each ion there."""
    peaks = np.zeros(sought.ions.shape, ION_PEAK)
    deviation = WEIGHT * widths.seconds
    scans = len(points.time)
    weights = np.empty(scans)
    offsets = np.empty(scans)
    whole_trace = np.empty(scans)
    for row in range(len(sought.time)):
        for centring in range(centrings + 1):
            apex = sought.time[row]
            reach = CORE * widths.seconds + widths.cycle
            first, size = scans_near(points.time, apex - reach, apex + reach)
            trace = whole_trace[:size]
            unit = 1e-30
            weight_sum = 1e-30
            for step in range(size):
                offsets[step] = (points.time[first + step] - apex) / deviation
                weights[step] = math.exp(-0.5 * offsets[step] ** 2)
                unit = unit + weights[step] * points.unit[first + step]
                weight_sum = weight_sum + weights[step]
            unit /= weight_sum
            box = _box(sought, row, first, widths, 0.0 if centring == centrings else 0.5**centring)
            pulls = 1e-30
            time_sum = 0.0
            mobility_sum = 0.0
            for ion in range(sought.ions.shape[1]):
                if sought.ions[row, ion] <= 0:
                    continue
                total, mz_offset, mobility_offset, _ = probe(points, sought.ions[row, ion], box, weights, trace)
                if total <= 0:
                    continue
                summed = 1e-30
                moment = 0.0
                count = total / unit
                for step in range(size):
                    summed += trace[step] * weights[step]
                    moment += trace[step] * weights[step] * offsets[step]
                time_offset = moment / summed
                seen = count / (count + HALF_FIT_ION_COUNT)
                # Each ion counts by its expected share and not its height, so an interference cannot outweigh the rest.
                pull = math.sqrt(sought.shares[row, ion]) * seen / (1 + time_offset**2) ** 2
                pulls = pulls + pull
                time_sum = time_sum + pull * time_offset
                mobility_sum += pull * mobility_offset
                if centring == centrings:
                    peak = peaks[row, ion]
                    correlation = pearson(trace, weights[:size])
                    peak.signal = count
                    peak.ppm = mz_offset * widths.ppm
                    peak.fit = belonging(correlation, time_offset, mobility_offset, count) * seen / (1 + mz_offset**2)
            if centring < centrings:
                sought.time[row] += OVERSHOOT * deviation * time_sum / pulls
                sought.mobility[row] += OVERSHOOT * mobility_sum / pulls / box.scale if box.scale > 0 else 0.0
    return peaks


def cosine(seen: Array, expected: Array) -> Array:
    return (seen * expected).sum(axis=1) / np.sqrt((seen**2).sum(axis=1) * (expected**2).sum(axis=1) + 1e-30)


def peak_score(ions: Array, shares: Array) -> Array:
    """From records of ION_PEAK and their expected shares, by precursor and ion. It needs no training."""
    roots = np.sqrt(shares)
    return np.asarray((ions["fit"] * roots).sum(axis=1) * cosine(np.sqrt(ions["signal"]), roots) ** 2)


def margin_of(shape: PeakShape, reach: Array) -> Array:
    """The seconds that are read on each side of an expected time."""
    return reach + (FILTER_REACH + CORE) * shape.seconds


def read_around(
    store: RunStore, shape: PeakShape, lanes: Sequence[int], places: Places, ppm: float
) -> tuple[Peaks, Widths]:
    """The peaks around some places, and the widths to read them with."""
    margin = margin_of(shape, places.reach)
    peaks = read_view(store, lanes, (places.time - margin).min(), (places.time + margin).max())
    cycle = cycle_seconds(peaks.time)
    # A peak much narrower than the cycle still needs weight on the scans beside it.
    return peaks, Widths(max(float(shape.seconds), 0.4 * cycle), cycle, float(shape.mobility), ppm)


def sought_in(store: RunStore, lanes: Sequence[int], assays: Assays, ions: Array, places: Places) -> Sought:
    return Sought(assays.mz * (store.lanes[lanes[0]].kind != "ms1"), ions, assays.shares, *places)


@dataclass(frozen=True)
class Locator:
    store: RunStore
    shape: PeakShape
    assays: Assays
    places: Places
    calibration: Calibration
    ppm: float  # the width of the kernel in m/z

    def _prepared(self, reading: Reading) -> tuple[Points, Sought, Widths]:
        own = self.assays.take(reading.rows)
        places = self.places.take(reading.rows)
        peaks, widths = read_around(self.store, self.shape, reading.lanes, places, self.ppm)
        sought = sought_in(self.store, reading.lanes, own, own.calibrated(self.calibration, places.time), places)
        return index_points(peaks, self.ppm), sought, widths

    def _located(self, reading: Reading) -> Located:
        points, sought, widths = self._prepared(reading)
        locate_peaks(points, sought, widths, matched_filter(widths.seconds / widths.cycle))
        score = peak_score(centre_peaks(points, sought, widths, CENTRINGS), sought.shares)
        faims = np.full(len(score), self.store.lanes[reading.lanes[0]].faims)
        return Located(sought.time, sought.mobility, faims, score)

    def _ions_in_place(self, reading: Reading) -> Array:
        return centre_peaks(*self._prepared(reading), 0)

    def ions_in_place(self, faims: Array) -> Array:
        """An ION_PEAK for each ion, at the places as they are given."""
        time, _, mobility, _ = self.places
        margin = CORE * self.shape.seconds
        readings = plan_readings(self.store, margin, self.assays.mz, self.assays.charge, time, mobility, faims)
        peaks = np.zeros(self.assays.ions.shape, ION_PEAK)
        for (_, rows), found in each_reading(self._ions_in_place, readings, self.store, time, margin):
            peaks[rows] = found
        return peaks

    def locate(self, *, in_ms1: bool = False) -> Located:
        """The best place of each row, by its fragments or by its isotopes."""
        time, reach, mobility, _ = self.places
        margin = float(margin_of(self.shape, np.median(reach))) if len(time) else 0.0
        if in_ms1:
            readings = isotope_readings(self.store, time, margin)
        else:
            readings = fragment_readings(self.store, self.assays, time, mobility, margin)
        best = Located(time.copy(), mobility.copy(), np.zeros(len(time), np.float32), np.full(len(time), -1.0))
        for (_, rows), found in each_reading(self._located, readings, self.store, time, margin):
            better = found.score > best.score[rows]
            for column, values in zip(best, found, strict=True):
                column[rows[better]] = values[better]
        return best
