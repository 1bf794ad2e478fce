"""The area of each fragment and isotope of precursors whose places are known."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.evidence.assays import Assays, fragment_tasks, isotope_tasks
from unbraid.evidence.locating import scans_near
from unbraid.evidence.measuring import Measurer
from unbraid.models.elution import GRID, STEP, Fitted, Traces, fit_elution, half_height_widths
from unbraid.raw.points import Box, Points, index_points, probe
from unbraid.raw.shape import mobility_scale
from unbraid.raw.views import Task, cycle_seconds, read_view
from unbraid.runtime.kernels import Array, kernel
from unbraid.runtime.resources import map_in_order
from unbraid.statistics.curves import FEWEST_POINTS, fit_curve
from unbraid.statistics.robust import FWHM_TO_DEVIATION
from unbraid.tables.quantities import FRAGMENTS, IONS

# Fitted on simulated runs. An area's kernels are wider than those of evidence, so that scatter costs it less.
EXTRA_PPM, MOBILITY_WIDTH = 4.0, 1.25  # added in quadrature, as a neighbour pulls a centroid; in deviations of a peak
ISOTOPE_TRUST = 0.1  # MS1 is more crowded than a window, so its ions have less say in the profile
WIDTH_KNOTS = 8
PER_STRETCH, PER_FIT, FOR_USUAL_SHAPE = 8000, 500, 1000  # precursors; budgets of memory, of the cache and of time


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
    heights, unit = np.zeros((len(time), ions.shape[1], len(GRID)), np.float32), np.zeros(len(time), np.float32)
    ones, whole_trace, cover = np.ones(len(points.time)), np.empty(len(points.time)), np.empty(len(GRID))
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


def _traces(measurer: Measurer, assays: Assays, spacing: Array, time: Array, mobility: Array) -> Traces:
    """With FAIMS the voltages are summed, so that a quantity does not hang on which of them is the strongest."""
    store, shape = measurer.store, measurer.shape
    fragments = assays.calibrated(measurer.fragment_calibration, time)
    fragments = np.dstack([fragments, (fragments + spacing) * (fragments > 0) * (spacing > 0)])
    isotopes = assays.isotopes().calibrated(measurer.precursor_calibration, time)[..., None]

    def work(task: Task) -> tuple[slice, Array, Array, float]:
        is_ms1, own = store.lanes[task.lanes[0]].kind == "ms1", time[task.rows]
        ions, ppm = (isotopes, measurer.precursor_ppm) if is_ms1 else (fragments, measurer.fragment_ppm)
        ppm = math.hypot(ppm, EXTRA_PPM)
        peaks = read_view(store, task.lanes, own.min() + GRID[0] * shape.seconds, own.max() + GRID[-1] * shape.seconds)
        points, cycle = index_points(peaks, ppm), cycle_seconds(peaks.time)
        widths = float(shape.seconds), cycle, MOBILITY_WIDTH * shape.mobility, ppm
        precursor, ions = assays.mz[task.rows] * (not is_ms1), ions[task.rows]
        heights, unit = read_traces(points, ions, precursor, own, mobility[task.rows], widths)
        return (
            slice(FRAGMENTS, IONS) if is_ms1 else slice(FRAGMENTS),
            heights,
            unit[:, None] * (ions[..., 0] > 0),
            cycle,
        )

    traces = Traces(*(np.zeros((len(time), IONS, *more), np.float32) for more in ([len(GRID)], [], [])))
    tasks = [*fragment_tasks(store, assays, time, mobility), *isotope_tasks(store, time)]
    for task, (ions, heights, unit, cycle) in zip(tasks, map_in_order(work, tasks, measurer.threads), strict=True):
        traces.heights[task.rows, ions] += heights
        traces.unit[task.rows, ions] = np.hypot(traces.unit[task.rows, ions], unit)
        traces.scans[task.rows, ions] = STEP * shape.seconds / cycle
    return traces


def _fitted(traces: Traces, trust: Array, usual: Array, rows: Array, threads: int | None) -> Fitted:
    def work(own: Array) -> Fitted:
        return fit_elution(Traces(*(column[own] for column in traces)), trust[own], usual[own])

    parts = map_in_order(work, np.array_split(rows, 1 + len(rows) // PER_FIT), threads)
    return Fitted(*map(np.concatenate, zip(*parts, strict=True)))


def _usual_shapes(traces: Traces, trust: Array, time: Array, threads: int | None) -> Array:
    """Width follows the gradient, and the tail is the column's. Both come from the clearer half of the peaks."""
    usual, apex = np.zeros((len(time), 3)), np.searchsorted(GRID, 0)
    signal = (trust * np.sqrt(traces.heights[..., apex] / np.maximum(traces.unit, 1e-30))).sum(axis=1)
    clear = np.flatnonzero(signal > np.median(signal))
    if len(clear := clear[:: 1 + len(clear) // FOR_USUAL_SHAPE]) >= FEWEST_POINTS:
        shapes = _fitted(traces, trust, usual, clear, threads).shape
        offsets, log_widths, tails = shapes.T
        log_width = fit_curve(time[clear], log_widths, extend=False, most_knots=WIDTH_KNOTS)(time)
        offset, tail = np.median(offsets).round(3), np.median(tails).round(3)
        usual[:] = np.column_stack(np.broadcast_arrays(offset, log_width, tail))
    return usual


def measure_areas(measurer: Measurer, assays: Assays, spacing: Array, time: Array, mobility: Array) -> IonAreas:
    """Integrate each ion under its precursor's own profile, a stretch of the run at a time.

    A fragment whose `spacing` is not 0 is summed with its next isotope peak, which lies that far above it.
    """
    peaks = IonAreas._make([*np.full((3, len(time), IONS), np.nan, np.float32), np.zeros(len(time), np.float32)])
    seconds, stretches = measurer.shape.seconds, -(-len(time) // PER_STRETCH)
    for rows in np.array_split(np.argsort(time, kind="stable"), stretches) if stretches else ():
        traces = _traces(measurer, assays.take(rows), spacing[rows], time[rows], mobility[rows])
        trust, measured = np.ones(traces.unit.shape, np.float32), traces.unit > 0
        trust[measured[:, :FRAGMENTS].any(axis=1), FRAGMENTS:] = ISOTOPE_TRUST
        usual = _usual_shapes(traces, trust, time[rows], measurer.threads)
        fitted = _fitted(traces, trust, usual, np.arange(len(rows)), measurer.threads)
        peaks.area[rows] = np.where(measured, fitted.area * seconds, np.nan)
        peaks.noise[rows] = np.where(measured, fitted.noise * seconds, np.nan)
        peaks.agreement[rows] = np.where(measured, fitted.agreement, np.nan)
        # The triangle over the scans has a variance of a sixth of its squared reach, which is no part of the peak.
        reach = STEP / np.clip(traces.scans.max(axis=1), 1e-3, 1)
        width = half_height_widths(fitted.shape) ** 2
        peaks.fwhm[rows] = seconds * np.sqrt(np.maximum(width - reach**2 / 6 / FWHM_TO_DEVIATION**2, width / 4))
    return peaks
