"""The area of each fragment and isotope of precursors whose places are known."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unbraid.evidence.assays import Assays, fragment_readings, isotope_readings
from unbraid.evidence.locating import scans_near
from unbraid.evidence.measuring import Measurer
from unbraid.evidence.weighing import stretches_of
from unbraid.models.elution import GRID, STEP, Fitted, IonTraces, fit_elution, half_height_widths
from unbraid.raw.bands import around_precursors
from unbraid.raw.points import Box, Points, index_points, probe
from unbraid.raw.shape import mobility_scale
from unbraid.raw.views import Reading, cycle_seconds, each_reading, read_view
from unbraid.runtime.kernels import Array, kernel
from unbraid.runtime.parcels import Parcel, Shared, pack
from unbraid.runtime.tasks import SMALL_TASK_BYTES, in_order
from unbraid.statistics.curves import FEWEST_POINTS, fit_curve
from unbraid.statistics.robust import FWHM_TO_DEVIATION
from unbraid.tables.quantities import FRAGMENTS, IONS, ISOTOPES

# Fitted on simulated runs. An area's kernels are wider than those of evidence, so that scatter costs it less.
EXTRA_PPM = 4.0  # added in quadrature, as a neighbour pulls a centroid
MOBILITY_WIDTH = 1.25  # in deviations of a peak
ISOTOPE_TRUST = 0.1  # MS1 is more crowded than a window, so its ions have less say in the profile
WIDTH_KNOTS = 12
PER_STRETCH = 4000  # precursors; this and the next two are budgets
PER_FIT = 500
FOR_USUAL_SHAPE = 1500
BYTES_PER_PRECURSOR = 8000  # measured: two copies of its chromatograms


class IonAreas(NamedTuple):
    """By precursor and ion, the fragments first. NaN is an ion that was not measured."""

    area: Array  # intensity times seconds
    noise: Array
    agreement: Array
    fwhm: Array  # by precursor, in seconds


@kernel
def read_traces(
    points: Points,
    ions: Array,
    precursor: Array,
    time: Array,
    mobility: Array,
    widths: tuple[float, float, float, float],
) -> tuple[Array, Array]:
    """Chromatograms [precursor, ion, step of GRID], and the noise unit at each precursor.

    `ions` [precursor, ion, peak] holds the m/z of the peaks that are summed for an ion, and 0 for none.
    `widths` are a peak's deviation and the cycle in seconds, the relative kernel in mobility, and that in ppm. Each
    step is a mean of the scans around it under a triangle, which keeps the area whether scans are dense or sparse.
    """
    seconds, cycle, mobility_width, ppm = widths
    heights = np.zeros((len(time), ions.shape[1], len(GRID)), np.float32)
    unit = np.zeros(len(time), np.float32)
    ones = np.ones(len(points.time))
    whole_trace = np.empty(len(points.time))
    cover = np.empty(len(GRID))
    reach = max(cycle / (seconds * STEP), 1.0)
    for row in range(len(time)):
        begin = time[row] + GRID[0] * seconds
        first, size = scans_near(points.time, begin - cycle, time[row] + GRID[-1] * seconds + cycle)
        box = Box(first, ppm, mobility[row], mobility_scale(mobility[row], mobility_width), precursor[row])
        trace = whole_trace[:size]
        for step in range(len(GRID)):
            cover[step] = 1e-9
        for scan in range(size):
            place = (points.time[first + scan] - begin) / (seconds * STEP)
            unit[row] += points.unit[first + scan] / size
            for step in range(max(math.ceil(place - reach), 0), min(int(place + reach) + 1, len(GRID))):
                cover[step] += max(reach - abs(step - place), 0.0)
        for at in range(ions.shape[1] * ions.shape[2]):
            ion, peak = divmod(at, ions.shape[2])
            if ions[row, ion, peak] <= 0 or probe(points, ions[row, ion, peak], box, ones, trace)[0] <= 0:
                continue
            for scan in range(size):
                if trace[scan] > 0:
                    place = (points.time[first + scan] - begin) / (seconds * STEP)
                    for step in range(max(math.ceil(place - reach), 0), min(int(place + reach) + 1, len(GRID))):
                        heights[row, ion, step] += trace[scan] * max(reach - abs(step - place), 0.0) / cover[step]
    return heights, unit


@dataclass(frozen=True)
class _Tracer(Shared):
    """Reads the chromatograms of a run's precursors. Each array has a row for each."""

    measurer: Measurer
    assays: Assays
    spacing: Array
    time: Array
    mobility: Array

    @property
    def margin(self) -> float:
        """The mean of the two sides."""
        return float(np.ptp(GRID)) / 2 * self.measurer.shape.seconds

    def _of_points(
        self, rows: Array, is_ms1: bool, ppm: float, points: Points, inside: Array | slice = slice(None)
    ) -> tuple[Array, Array]:
        rows = rows[inside]
        measurer = self.measurer
        assays = self.assays.take(rows)
        time = self.time[rows]
        if is_ms1:
            ions = assays.isotopes().calibrated(measurer.precursor_calibration, time)[..., None]
        else:
            ions = assays.calibrated(measurer.fragment_calibration, time)
            spacing = self.spacing[rows]
            ions = np.dstack([ions, (ions + spacing) * (ions > 0) * (spacing > 0)])
        shape = measurer.shape
        widths = float(shape.seconds), cycle_seconds(points.time), MOBILITY_WIDTH * shape.mobility, ppm
        heights, unit = read_traces(points, ions, assays.mz * (not is_ms1), time, self.mobility[rows], widths)
        return heights, unit[:, None] * (ions[..., 0] > 0)

    def _of_reading(self, rows: Array, reading: Reading) -> IonTraces:
        measurer = self.measurer
        seconds = self.measurer.shape.seconds
        rows = rows[reading.rows]
        time = self.time[rows]
        is_ms1 = measurer.store.lanes[reading.lanes[0]].kind == "ms1"
        ppm = math.hypot(measurer.precursor_ppm if is_ms1 else measurer.fragment_ppm, EXTRA_PPM)
        peaks = read_view(
            measurer.store, reading.lanes, time.min() + GRID[0] * seconds, time.max() + GRID[-1] * seconds
        )
        work = partial(self._of_points, rows, is_ms1, ppm)
        if is_ms1:
            heights = np.zeros((len(rows), ISOTOPES, len(GRID)), np.float32)
            unit = np.zeros((len(rows), ISOTOPES), np.float32)
            for inside, part in around_precursors(peaks, self.assays.mz[rows], ppm, work):
                heights[inside], unit[inside] = part
        else:
            heights, unit = work(index_points(peaks, ppm))
        return IonTraces(heights, unit, np.full(unit.shape, STEP * seconds / cycle_seconds(peaks.time), np.float32))

    def traces(self, rows: Array) -> IonTraces:
        """With FAIMS the voltages are summed, so that a quantity does not hang on which of them is the strongest."""
        store = self.measurer.store
        time = self.time[rows]
        readings = isotope_readings(store, time, self.margin)
        readings += fragment_readings(store, self.assays.take(rows), time, self.mobility[rows], self.margin)
        traces = IonTraces(*(np.zeros((len(time), IONS, *more), np.float32) for more in ([len(GRID)], [], [])))
        for (lanes, own), part in each_reading(partial(self._of_reading, rows), readings, store, time, self.margin):
            ions = slice(FRAGMENTS, IONS) if store.lanes[lanes[0]].kind == "ms1" else slice(FRAGMENTS)
            traces.heights[own, ions] += part.heights
            traces.unit[own, ions] = np.hypot(traces.unit[own, ions], part.unit)
            traces.scans[own, ions] = part.scans
        return traces


def _trust(traces: IonTraces) -> Array:
    trust = np.ones(traces.unit.shape, np.float32)
    trust[(traces.unit[:, :FRAGMENTS] > 0).any(axis=1), FRAGMENTS:] = ISOTOPE_TRUST
    return trust


def _set_aside(tracer: _Tracer, scratch: Path, rows: Array) -> tuple[Parcel[IonTraces], Array]:
    """A stretch's traces, and how clear each precursor's peak is."""
    traces = tracer.traces(rows)
    apex = traces.heights[..., np.searchsorted(GRID, 0)]
    return pack(traces, scratch), (_trust(traces) * np.sqrt(apex / np.maximum(traces.unit, 1e-30))).sum(axis=1)


class _Fit(NamedTuple):
    """Some rows of a stretch's traces, with the shapes that they start from."""

    traces: Parcel[IonTraces]
    rows: Array
    usual: Array


def _fitted(fit: _Fit) -> tuple[Fitted, Array, Array]:
    """Also which ions were measured, and the most scans in a step."""
    traces = IonTraces(*(column[fit.rows] for column in fit.traces.mapped()))
    return fit_elution(traces, _trust(traces), fit.usual), traces.unit > 0, traces.scans.max(axis=1)


def _fit_all(
    stretches: list[Array], traces: list[Parcel[IonTraces]], wanted: Array, usual: Array
) -> Iterator[tuple[Array, tuple[Fitted, Array, Array]]]:
    """The `wanted` precursors in parts, each with its fit."""
    parts = []
    fits = []
    for rows, own in zip(stretches, traces, strict=True):
        inside = np.flatnonzero(wanted[rows])
        for first in range(0, len(inside), PER_FIT):
            parts.append(rows[inside[first : first + PER_FIT]])
            fits.append(_Fit(own, inside[first : first + PER_FIT], usual[parts[-1]]))
    return zip(parts, in_order(_fitted, fits), strict=True)


def _usual_shapes(stretches: list[Array], traces: list[Parcel[IonTraces]], clarity: Array, time: Array) -> Array:
    """Width follows the gradient, and the tail is the column's. Both come from the clearer half of the run's peaks."""
    usual = np.zeros((len(time), 3))
    clear = np.flatnonzero(clarity > np.median(clarity))
    clear = clear[np.argsort(time[clear], kind="stable")][:: 1 + len(clear) // FOR_USUAL_SHAPE]
    if len(clear) < FEWEST_POINTS:
        return usual
    shapes = usual.copy()
    for rows, (fitted, _, _) in _fit_all(stretches, traces, np.bincount(clear, minlength=len(time)) > 0, usual):
        shapes[rows] = fitted.shape
    offsets, log_widths, tails = shapes[clear].T
    usual[:, 0] = np.median(offsets).round(3)
    usual[:, 1] = fit_curve(time[clear], log_widths, extend=False, most_knots=WIDTH_KNOTS)(time)
    usual[:, 2] = np.median(tails).round(3)
    return usual


def measure_areas(
    measurer: Measurer, assays: Assays, spacing: Array, time: Array, mobility: Array, scratch: Path
) -> IonAreas:
    """Integrate each ion under its precursor's own profile. The chromatograms wait in the folder `scratch`.

    A fragment whose `spacing` is not 0 is summed with its next isotope peak, which lies that far above it.
    """
    peaks = IonAreas._make([*np.full((3, len(time), IONS), np.nan, np.float32), np.zeros(len(time), np.float32)])
    if len(time) == 0:
        return peaks
    seconds = measurer.shape.seconds
    tracer = _Tracer(measurer, assays, spacing, time, mobility)
    stretches = [np.flatnonzero(own.holds(time)) for own in stretches_of(time, tracer.margin, PER_STRETCH)]
    memory = SMALL_TASK_BYTES + BYTES_PER_PRECURSOR * max(map(len, stretches))
    traces = []
    clarity = np.empty(len(time))
    results = in_order(partial(_set_aside, tracer, scratch), stretches, memory)
    for rows, (own, own_clarity) in zip(stretches, results, strict=True):
        traces.append(own)
        clarity[rows] = own_clarity
    usual = _usual_shapes(stretches, traces, clarity, time)
    for rows, (fitted, measured, scans) in _fit_all(stretches, traces, np.ones(len(time), bool), usual):
        peaks.area[rows] = np.where(measured, fitted.area * seconds, np.nan)
        peaks.noise[rows] = np.where(measured, fitted.noise * seconds, np.nan)
        peaks.agreement[rows] = np.where(measured, fitted.agreement, np.nan)
        # The triangle over the scans has a variance of a sixth of its squared reach, which is no part of the peak.
        reach = STEP / np.clip(scans, 1e-3, 1)
        width = half_height_widths(fitted.shape) ** 2
        peaks.fwhm[rows] = seconds * np.sqrt(np.maximum(width - reach**2 / 6 / FWHM_TO_DEVIATION**2, width / 4))
    return peaks
