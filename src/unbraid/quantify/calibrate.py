"""How a run differs from the library in retention, mobility and mass, learned from precursors known to be in it."""

import math
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from unbraid.evidence.assays import Assays, Places, fragment_tasks, isotope_tasks
from unbraid.evidence.locating import centre_peaks, locate, read_task, sought_in
from unbraid.models.mass_error import Calibration, fit_calibration
from unbraid.quantify.assays import candidates_of, with_decoys
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import Task, time_blocks
from unbraid.runtime.kernels import Array
from unbraid.runtime.resources import map_in_order
from unbraid.statistics.curves import FEWEST_POINTS, fit_curve
from unbraid.statistics.robust import MAD_TO_DEVIATION, confident_targets, robust_spread
from unbraid.tables.columns import numbers
from unbraid.tables.store import RunStore

# Entries are scouted in growing batches, until enough are found or the budget is spent.
FIRST_BATCH, LARGEST_BATCH, MOST_SCOUTED = 5000, 100_000, 500_000
WANTED_ANCHORS, FEWEST_SCOUTED, ANCHOR_FDR = 200, 20, 0.02
REACH, NARROWEST_REACH = 3.5, 1.5  # in deviations of the alignment, and of a peak
UNCALIBRATED_PPM = 10.0  # a kernel this wide finds ions that are up to about 20 ppm off
RECENTRED_KERNEL, RECENTRED_PPM = 1.6, 3.0  # in deviations; and the error that one shift for a task may leave
GOOD_FIT, FEWEST_IONS = 0.2, 10
# With many anchors, masses are calibrated on a share of the windows, and of the stretches of MS1.
ANCHORS_PER_SHARE, SMALLEST_SHARE, FEWEST_PARTS = 400, 8, 4
Part = TypeVar("Part")


class Anchors(NamedTuple):
    entry: Array
    time: Array
    mobility: Array


NO_ANCHORS = Anchors(np.empty(0, np.int64), np.empty(0), np.empty(0))


class Alignment(NamedTuple):
    places: Places  # of every entry
    time_spread: float  # seconds


def _spread(residual: Array, runs: Array) -> float:
    """The library's value is a mean over `runs` runs, this one among them; scaling gives the error against the rest."""
    if (shared := runs > 1).sum() >= FEWEST_POINTS:
        residual = (residual * runs / np.maximum(runs - 1, 1))[shared]
    return robust_spread(np.append(residual, -residual))[1]


def lane_mobilities(store: RunStore, mz: Array) -> tuple[Array, Array]:
    """A first guess for a library without mobility, as windows are laid over the ion cloud: middle and slack."""
    low, high = np.full(len(mz), np.inf), np.zeros(len(mz))
    for lane in (store.lanes[index] for index in store.lanes_of("dia") if store.has_mobility):
        inside = (mz >= lane.low) & (mz < lane.high)
        low[inside] = np.minimum(low[inside], lane.mobility_low)
        high[inside] = np.maximum(high[inside], lane.mobility_high)
    low = np.minimum(low, high)
    return (low + high) / 2, 0.5 * (high - low) / np.maximum(high + low, 1e-9)


def _mobilities(store: RunStore, entries: pa.Table, anchors: Anchors, runs: Array) -> tuple[Array, Array]:
    """From the library's mobility where it has one, and otherwise from the trend of each charge over m/z."""
    listed, mz, charge = (numbers(entries[name]) for name in ("mobility", "mz", "charge"))
    if not store.has_mobility:
        return np.zeros(len(mz)), np.zeros(len(mz))
    mobility, slack = lane_mobilities(store, mz)
    mobility[listed > 0] = listed[listed > 0]
    for source, rows in [*((mz, (listed == 0) & (charge == z)) for z in np.unique(charge)), (listed, listed > 0)]:
        if (known := rows[anchors.entry] & (anchors.mobility > 0)).sum() >= FEWEST_POINTS:
            entry, seen = anchors.entry[known], anchors.mobility[known]
            mobility[rows] = fit_curve(source[entry], seen)(source[rows])
            slack[rows] = _spread(seen / mobility[entry] - 1, runs[entry] * (source is listed))
    return mobility, slack


def align(store: RunStore, shape: PeakShape, entries: pa.Table, anchors: Anchors, runs: Array) -> Alignment:
    """`runs` counts the runs behind each entry, and is 0 where the library does not come from this run."""
    retention = numbers(entries["retention"])
    time = fit_curve(retention[anchors.entry], anchors.time)(retention)
    spread = _spread(anchors.time - time[anchors.entry], runs[anchors.entry])
    # Where the curve fits worse than usual, as at the ends of a gradient, the window widens.
    local = fit_curve(anchors.time, np.abs(anchors.time - time[anchors.entry]), extend=False)(time)
    reach = np.maximum(REACH * np.maximum(MAD_TO_DEVIATION * local, spread), NARROWEST_REACH * shape.seconds)
    return Alignment(Places(time, reach, *_mobilities(store, entries, anchors, runs)), spread)


def _anywhere(store: RunStore, shape: PeakShape, entries: pa.Table, entry: Array, threads: int | None) -> Array:
    """Score, time and mobility of the best place in the whole run, for each entry and its decoy in turn."""
    lanes, (entry, decoy) = store.lanes_of("dia"), with_decoys(entry)
    times = np.concatenate([store.scans(lane, "time") for lane in lanes])
    fullest = max(lanes, key=lambda lane: store.scans(lane, "peak_count").sum())
    assays, listed = (
        candidates_of(entries, entry, decoy).assays,
        numbers(entries["mobility"])[entry] * store.has_mobility,
    )
    guess, slack = lane_mobilities(store, assays.mz)
    mobility, slack = np.where(listed > 0, listed, guess), np.where(listed > 0, 2 * shape.mobility, slack)
    best, uncalibrated = np.zeros((3, len(entry))), fit_calibration(*np.empty((4, 0)))
    for low, high in np.clip(time_blocks(store, [fullest]), times.min(), times.max()):
        middle, reach = (np.full(len(entry), value / 2) for value in (high + low, high - low))
        tasks, places = fragment_tasks(store, assays, middle, mobility), Places(middle, reach, mobility, slack)
        found = locate(store, shape, tasks, assays, places, uncalibrated, _wide_kernel(shape.ms2_ppm), threads)
        best = np.where(found.score > best[0], [found.score, found.time, found.mobility], best)
    return best


def scout(store: RunStore, shape: PeakShape, entries: pa.Table, rows: Array, threads: int | None) -> Anchors:
    """Find anchors with no knowledge of the library's scales, by searching the whole run for batches of its entries."""
    rows = np.random.default_rng(0).permutation(rows)[:MOST_SCOUTED]
    end, anchors, best = 0, NO_ANCHORS, np.empty((3, 0))
    while end < len(rows) and len(anchors.entry) < WANTED_ANCHORS:
        batch = rows[end : (end := end + min(2 * end + FIRST_BATCH, LARGEST_BATCH))]
        score, time, mobility = best = np.hstack([best, _anywhere(store, shape, entries, batch, threads)])
        decoy = score[1::2] >= score[::2]
        kept = np.flatnonzero(confident_targets(np.maximum(score[::2], score[1::2]), decoy, ANCHOR_FDR))
        anchors = Anchors(rows[kept], time[2 * kept], mobility[2 * kept]) if len(kept) >= FEWEST_SCOUTED else NO_ANCHORS
    return anchors


def _wide_kernel(scatter: float) -> float:
    return math.hypot(RECENTRED_KERNEL * scatter, UNCALIBRATED_PPM)


def _ion_errors(store: RunStore, shape: PeakShape, assays: Assays, places: Places, scatter: float, task: Task) -> Array:
    """m/z, time, error in ppm and fold of a task's clear ions. A wide kernel finds the bulk, a narrow one each."""
    own, place, shift = assays.take(task.rows), places.take(task.rows), 0.0
    points, widths = read_task(store, shape, task, place, _wide_kernel(scatter))
    for ppm in (widths.ppm, widths.ppm, RECENTRED_KERNEL * math.hypot(scatter, RECENTRED_PPM)):
        sought = sought_in(store, task, own, own.ions * (1 + 1e-6 * shift), place)
        peaks = centre_peaks(points, sought, widths._replace(ppm=ppm), 0)
        row, ion = np.nonzero(peaks["fit"] > GOOD_FIT)
        errors = shift + peaks["ppm"][row, ion]
        if len(errors) < FEWEST_IONS:
            break
        shift = float(np.median(errors))
    return np.array([own.ions[row, ion], place.time[row], errors, own.fold[row]])


def _share_of(parts: list[Part], anchors: int) -> list[Part]:
    step = int(np.clip(min(anchors // ANCHORS_PER_SHARE, len(parts) // FEWEST_PARTS), 1, SMALLEST_SHARE))
    return parts[step // 2 :: step]


def calibrate_masses(
    store: RunStore, shape: PeakShape, entries: pa.Table, anchors: Anchors, threads: int | None
) -> tuple[Calibration, Calibration]:
    """The calibrations of precursors and of fragments, from the anchors' ions."""
    assays, nothing = candidates_of(entries, anchors.entry).assays, np.zeros(len(anchors.entry))
    places = Places(anchors.time, nothing, anchors.mobility, nothing)

    def fitted(assays: Assays, scatter: float, tasks: list[Task]) -> Calibration:
        parts = map_in_order(partial(_ion_errors, store, shape, assays, places, scatter), tasks, threads)
        mz, time, ppm, fold = np.hstack([np.empty((4, 0)), *parts])
        return fit_calibration(mz, time, ppm, fold.astype(np.int64))

    tasks = fragment_tasks(store, assays, anchors.time, anchors.mobility)
    windows = list(dict.fromkeys(task.lanes for task in tasks))
    windows = _share_of(windows, len(nothing))
    tasks, stretches = [task for task in tasks if task.lanes in windows], isotope_tasks(store, anchors.time)
    precursors = fitted(assays.isotopes(), shape.ms1_ppm, _share_of(stretches, len(nothing)))
    return precursors, fitted(assays, shape.ms2_ppm, tasks)
