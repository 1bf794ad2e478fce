"""How a run differs from the library in retention, mobility and mass, learned from precursors known to be in it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import LARGEST_OFFSET_PPM
from unbraid.evidence.assays import Assays, Places, fragment_readings, isotope_readings
from unbraid.evidence.locating import Locator, centre_peaks, margin_of, read_around, sought_in
from unbraid.models.mass_error import Calibration, fit_calibration
from unbraid.quantify.assays import candidates_of, with_decoys
from unbraid.raw.points import index_points
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import Reading, each_reading, time_blocks
from unbraid.runtime.kernels import Array
from unbraid.statistics.curves import FEWEST_POINTS, fit_curve
from unbraid.statistics.fdr import confident_targets
from unbraid.statistics.robust import MAD_TO_DEVIATION, robust_spread
from unbraid.tables.columns import numbers
from unbraid.tables.library import RETENTION_ERROR
from unbraid.tables.store import RunStore

# Entries are scouted in growing batches, until enough are found or the budget is spent.
FIRST_BATCH = 5000
LARGEST_BATCH = 100_000
MOST_SCOUTED = 500_000
WANTED_ANCHORS = 200
FEWEST_SCOUTED = 20
ANCHOR_FDR = 0.02
REACH = 3.5  # in deviations of the alignment
NARROWEST_REACH = 1.5  # in deviations of a peak
UNCALIBRATED_PPM = 10.0  # a kernel this wide finds ions that are up to about 20 ppm off
OFFSETS = sorted(np.arange(-LARGEST_OFFSET_PPM, LARGEST_OFFSET_PPM + 1, 2 * UNCALIBRATED_PPM).tolist(), key=abs)
RECENTRED_KERNEL = 1.6  # in deviations
RECENTRED_PPM = 3.0  # the error that one shift for a task may leave
GOOD_FIT = 0.2
FEWEST_IONS = 10
# With many anchors, masses are calibrated on a share of the windows, and of the stretches of MS1.
ANCHORS_PER_SHARE = 400
SMALLEST_SHARE = 8
FEWEST_PARTS = 4
Part = TypeVar("Part")


class Calibrants(NamedTuple):
    entry: Array
    time: Array
    mobility: Array


NO_ANCHORS = Calibrants(np.empty(0, np.int64), np.empty(0), np.empty(0))


class LibraryPlacement(NamedTuple):
    places: Places  # of every entry
    time_spread: float  # seconds


def _spread(residual: Array, runs: Array) -> float:
    """The library's value is a mean over `runs` runs, this one among them; scaling gives the error against the rest."""
    if (shared := runs > 1).sum() >= FEWEST_POINTS:
        residual = (residual * runs / np.maximum(runs - 1, 1))[shared]
    return robust_spread(np.append(residual, -residual))[1]


def lane_mobilities(store: RunStore, mz: Array) -> tuple[Array, Array]:
    """A first guess for a library without mobility, as windows are laid over the ion cloud: middle and slack."""
    low = np.full(len(mz), np.inf)
    high = np.zeros(len(mz))
    for lane in (store.lanes[index] for index in store.lanes_of("dia") if store.has_mobility):
        inside = (mz >= lane.low) & (mz < lane.high)
        low[inside] = np.minimum(low[inside], lane.mobility_low)
        high[inside] = np.maximum(high[inside], lane.mobility_high)
    low = np.minimum(low, high)
    return (low + high) / 2, 0.5 * (high - low) / np.maximum(high + low, 1e-9)


def _mobilities(store: RunStore, entries: pa.Table, anchors: Calibrants, runs: Array) -> tuple[Array, Array]:
    """From the library's mobility where it has one, and otherwise from the trend of each charge over m/z."""
    listed, mz, charge = (numbers(entries[name]) for name in ("mobility", "mz", "charge"))
    if not store.has_mobility:
        return np.zeros(len(mz)), np.zeros(len(mz))
    mobility, slack = lane_mobilities(store, mz)
    mobility[listed > 0] = listed[listed > 0]
    for source, rows in [*((mz, (listed == 0) & (charge == z)) for z in np.unique(charge)), (listed, listed > 0)]:
        if (known := rows[anchors.entry] & (anchors.mobility > 0)).sum() >= FEWEST_POINTS:
            entry = anchors.entry[known]
            seen = anchors.mobility[known]
            mobility[rows] = fit_curve(source[entry], seen)(source[rows])
            slack[rows] = _spread(seen / mobility[entry] - 1, runs[entry] * (source is listed))
    return mobility, slack


def align(store: RunStore, shape: PeakShape, entries: pa.Table, anchors: Calibrants, runs: Array) -> LibraryPlacement:
    """`runs` counts the runs behind each entry, and is 0 where the library does not come from this run."""
    retention = numbers(entries["retention"])
    error = numbers(entries[RETENTION_ERROR]) if RETENTION_ERROR in entries.column_names else np.zeros(len(entries))
    mobilities = _mobilities(store, entries, anchors, runs)
    if (is_measured := error[anchors.entry] == 0).sum() >= FEWEST_POINTS:
        anchors = Calibrants(*(column[is_measured] for column in anchors))
    curve = fit_curve(retention[anchors.entry], anchors.time)
    time = curve(retention)
    spread = _spread(anchors.time - time[anchors.entry], runs[anchors.entry])
    # Where the curve fits worse than usual, as at the ends of a gradient, the window widens.
    local = fit_curve(anchors.time, np.abs(anchors.time - time[anchors.entry]), extend=False)(time)
    reach = np.maximum(REACH * np.maximum(MAD_TO_DEVIATION * local, spread), NARROWEST_REACH * shape.seconds)
    reach = np.hypot(reach, REACH * (curve(retention + error) - curve(retention - error)) / 2)
    return LibraryPlacement(Places(time, reach, *mobilities), spread)


def _wide_kernel(scatter: float) -> float:
    return math.hypot(RECENTRED_KERNEL * scatter, UNCALIBRATED_PPM)


def _anywhere(store: RunStore, shape: PeakShape, entries: pa.Table, entry: Array, offset: float) -> Array:
    """Score, time and mobility of the best place in the whole run, for each entry and its decoy in turn."""
    entry, decoy = with_decoys(entry)
    fullest = max(store.lanes_of("dia"), key=lambda lane: store.scans(lane, "peak_count").sum())
    assays = candidates_of(entries, entry, decoy).assays
    listed = numbers(entries["mobility"])[entry] * store.has_mobility
    guess, slack = lane_mobilities(store, assays.mz)
    mobility = np.where(listed > 0, listed, guess)
    slack = np.where(listed > 0, 2 * shape.mobility, slack)
    calibration = fit_calibration(*np.empty((4, 0)))
    calibration = calibration._replace(by_mz=calibration.by_mz + offset)
    best = np.zeros((3, len(entry)))
    blocks = time_blocks(store, [fullest], float(margin_of(shape, np.zeros(()))))
    for low, high in np.clip(blocks, store.times.min(), store.times.max()):
        middle, reach = (np.full(len(entry), value / 2) for value in (high + low, high - low))
        places = Places(middle, reach, mobility, slack)
        found = Locator(store, shape, assays, places, calibration, _wide_kernel(shape.ms2_ppm)).locate()
        best = np.where(found.score > best[0], [found.score, found.time, found.mobility], best)
    return best


def _scouted(store: RunStore, shape: PeakShape, entries: pa.Table, rows: Array, offset: float) -> Calibrants:
    end = 0
    anchors = NO_ANCHORS
    best = np.empty((3, 0))
    while end < len(rows) and len(anchors.entry) < WANTED_ANCHORS:
        batch = rows[end : (end := end + min(2 * end + FIRST_BATCH, LARGEST_BATCH))]
        score, time, mobility = best = np.hstack([best, _anywhere(store, shape, entries, batch, offset)])
        decoy = score[1::2] >= score[::2]
        kept = np.flatnonzero(confident_targets(np.maximum(score[::2], score[1::2]), decoy, ANCHOR_FDR))
        anchors = (
            Calibrants(rows[kept], time[2 * kept], mobility[2 * kept]) if len(kept) >= FEWEST_SCOUTED else NO_ANCHORS
        )
    return anchors


def scout(store: RunStore, shape: PeakShape, entries: pa.Table, rows: Array) -> Calibrants:
    """Find anchors with no knowledge of the library's scales, by searching the whole run for batches of its entries.

    Where few are found, the run's masses may be off, and other offsets are tried.
    """
    rows = np.random.default_rng(0).permutation(rows)[:MOST_SCOUTED]
    anchors = NO_ANCHORS
    for offset in OFFSETS:
        found = _scouted(store, shape, entries, rows[:LARGEST_BATCH] if offset else rows, offset)
        anchors = max(anchors, found, key=lambda some: len(some.entry))
        if len(anchors.entry) >= min(WANTED_ANCHORS, len(rows) / 2):
            break
    return anchors


@dataclass(frozen=True)
class _Prober:
    """Measures the mass errors of anchors' fragments, or of their isotopes."""

    store: RunStore
    shape: PeakShape
    assays: Assays
    places: Places
    scatter: float

    def _probes(self, reading: Reading) -> Callable[[float, float], Array]:
        """From an offset and the width of a kernel, both in ppm, to an ION_PEAK for each of the reading's ions."""
        own = self.assays.take(reading.rows)
        places = self.places.take(reading.rows)
        peaks, widths = read_around(self.store, self.shape, reading.lanes, places, _wide_kernel(self.scatter))
        points = index_points(peaks, widths.ppm)

        def probe(offset: float, ppm: float) -> Array:
            sought = sought_in(self.store, reading.lanes, own, own.ions * (1 + 1e-6 * offset), places)
            return centre_peaks(points, sought, widths._replace(ppm=ppm), 0)

        return probe

    def _errors(self, reading: Reading) -> Array:
        """m/z, time, error in ppm and fold of the clear ions. A wide kernel finds the bulk, a narrow one each."""
        probe = self._probes(reading)
        wide = _wide_kernel(self.scatter)
        offset = max(OFFSETS, key=lambda offset: probe(offset, wide)["fit"].sum())
        for ppm in (wide, wide, RECENTRED_KERNEL * math.hypot(self.scatter, RECENTRED_PPM)):
            peaks = probe(offset, ppm)
            row, ion = np.nonzero(peaks["fit"] > GOOD_FIT)
            errors = offset + peaks["ppm"][row, ion]
            if len(errors) < FEWEST_IONS:
                break
            offset = float(np.median(errors))
        row = reading.rows[row]
        return np.array([self.assays.ions[row, ion], self.places.time[row], errors, self.assays.fold[row]])

    def calibration(self, readings: list[Reading], margin: float) -> Calibration:
        parts = each_reading(self._errors, readings, self.store, self.places.time, margin)
        mz, time, ppm, fold = np.hstack([np.empty((4, 0)), *(errors for _, errors in parts)])
        return fit_calibration(mz, time, ppm, fold.astype(np.int64))


def _share_of(parts: list[Part], anchors: int) -> list[Part]:
    step = int(np.clip(min(anchors // ANCHORS_PER_SHARE, len(parts) // FEWEST_PARTS), 1, SMALLEST_SHARE))
    return parts[step // 2 :: step]


def calibrate_masses(
    store: RunStore, shape: PeakShape, entries: pa.Table, anchors: Calibrants
) -> tuple[Calibration, Calibration]:
    """The calibrations of precursors and of fragments, from the anchors' ions."""
    assays = candidates_of(entries, anchors.entry).assays
    nothing = np.zeros(len(anchors.entry))
    places = Places(anchors.time, nothing, anchors.mobility, nothing)
    margin = float(margin_of(shape, np.zeros(())))
    of_ms1 = _share_of(isotope_readings(store, anchors.time, margin), len(nothing))
    of_ms2 = fragment_readings(store, assays, anchors.time, anchors.mobility, margin)
    windows = _share_of(list(dict.fromkeys(reading.lanes for reading in of_ms2)), len(nothing))
    of_ms2 = [reading for reading in of_ms2 if reading.lanes in windows]
    return (
        _Prober(store, shape, assays.isotopes(), places, shape.ms1_ppm).calibration(of_ms1, margin),
        _Prober(store, shape, assays, places, shape.ms2_ppm).calibration(of_ms2, margin),
    )
