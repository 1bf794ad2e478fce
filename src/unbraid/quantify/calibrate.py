"""How a run differs from the library in retention, mobility and mass, learned from precursors known to be in it."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.evidence.assay_peaks import CENTRINGS, PPM
from unbraid.models.mass_scale import MassScale
from unbraid.quantify.assays import Assays
from unbraid.quantify.evidence import fixed_score, ion_fits
from unbraid.quantify.extract import Extractor, Places, Tolerances
from unbraid.raw.views import PEAKS_PER_BLOCK, time_blocks
from unbraid.runtime.kernels import Array
from unbraid.statistics.curves import FEWEST_POINTS, fit_curve
from unbraid.statistics.robust import MAD_TO_DEVIATION, confident_targets, robust_spread
from unbraid.tables.columns import numbers
from unbraid.tables.store import RunStore

CALIBRATION_PEAKS = 2_000_000
SCOUTS, WANTED_ANCHORS, ANCHOR_FDR, FEWEST_SCOUTED = 5000, 300, 0.02, 20
REACH = 3.5  # deviations of the alignment


class Anchors(NamedTuple):
    entry: Array
    time: Array
    mobility: Array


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
    for lane in (store.lanes[index] for index in store.lanes_of("dia")):
        inside = (mz >= lane.low) & (mz < lane.high)
        low[inside], high[inside] = (
            np.minimum(low[inside], lane.mobility_low),
            np.maximum(high[inside], lane.mobility_high),
        )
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


def align(extractor: Extractor, entries: pa.Table, anchors: Anchors, runs: Array) -> Alignment:
    """`runs` counts the runs behind each entry, and is 0 where the library does not come from this run."""
    retention = numbers(entries["retention"])
    time = fit_curve(retention[anchors.entry], anchors.time)(retention)
    spread = _spread(anchors.time - time[anchors.entry], runs[anchors.entry])
    # Where the curve fits worse than usual, as at the ends of a gradient, the window widens.
    local = fit_curve(anchors.time, np.abs(anchors.time - time[anchors.entry]), extend=False)(time)
    reach = np.maximum(REACH * np.maximum(MAD_TO_DEVIATION * local, spread), 1.5 * extractor.shape.seconds)
    return Alignment(Places(time, reach, *_mobilities(extractor.store, entries, anchors, runs)), spread)


def scout(extractor: Extractor, entries: pa.Table, assays: Assays, rows: Array) -> Anchors:
    """Find anchors with no knowledge of the library's scales, by searching the whole run for batches of its entries."""
    store, ppm = extractor.store, MassScale().kernel_ppm(extractor.shape.ms2_ppm)
    lanes = store.lanes_of("dia")
    times = np.concatenate([store.scans(lane, "time") for lane in lanes])
    fullest = max(lanes, key=lambda lane: store.scans(lane, "peak_count").sum())
    blocks = np.clip(time_blocks(store, [fullest]), times.min(), times.max())
    guess, slack = lane_mobilities(store, numbers(entries["mz"]))
    listed = numbers(entries["mobility"]) * store.has_mobility
    mobility, slack = np.where(listed > 0, listed, guess), np.where(listed > 0, 2 * extractor.shape.mobility, slack)
    rows = np.random.default_rng(0).permutation(rows)
    scouted, end, anchors = np.empty((4, 0)), 0, Anchors(np.empty(0, np.int64), np.empty(0), np.empty(0))
    while end < len(rows) and len(anchors.entry) < WANTED_ANCHORS:
        entry = rows[end : (end := 3 * end + SCOUTS)].repeat(2)
        own, best = assays.take(2 * entry + np.arange(len(entry)) % 2), np.zeros((3, len(entry)))
        for low, high in blocks:
            middle, reach = (np.full(len(entry), value / 2) for value in (high + low, high - low))
            places = Places(middle, reach, mobility[entry], slack[entry])
            tolerances = Tolerances(MassScale(), ppm, np.zeros(len(entry), bool))
            found = extractor.extract(extractor.fragment_tasks(own, places), own, places, tolerances, CENTRINGS + 1)
            new = np.array([fixed_score(own, found.measures, ppm), found.time, found.mobility])
            best = np.where(new[0] > best[0], new, best)
        decoy = best[0, 1::2] >= best[0, ::2]
        winner = 2 * np.arange(len(decoy)) + decoy
        scouted = np.hstack([scouted, [np.where(decoy, -1, entry[winner]), *best[:, winner]]])
        kept = scouted[:, confident_targets(scouted[1], scouted[0] < 0, ANCHOR_FDR)]
        kept = kept if kept.shape[1] >= FEWEST_SCOUTED else kept[:, :0]
        anchors = Anchors(kept[0].astype(np.int64), kept[2], kept[3])
    return anchors


def mass_scale(extractor: Extractor, assays: Assays, anchors: Anchors) -> MassScale:
    """The run's mass errors, from anchors in as many stretches as are cheap to read. A DDA run has only isotopes."""
    store, own, zeros = extractor.store, assays.take(2 * anchors.entry), np.zeros(len(anchors.entry))
    places, scale = Places(anchors.time, zeros, anchors.mobility, zeros), MassScale()
    tasks, scatter = extractor.fragment_tasks(own, places), extractor.shape.ms2_ppm
    if not tasks:
        tasks, own = extractor.isotope_tasks(places, np.arange(len(zeros))), own.isotopes()
        scatter = extractor.shape.ms1_ppm
    tasks.sort(key=lambda task: -len(task.rows))
    peaks = [min(sum(store.scans(lane, "peak_count").sum() for lane in task.lanes), PEAKS_PER_BLOCK) for task in tasks]
    tasks = tasks[: 1 + np.searchsorted(np.cumsum(peaks), CALIBRATION_PEAKS)]
    tolerances = Tolerances(scale, scale.kernel_ppm(scatter), zeros > 0)
    seen = extractor.extract(tasks, own, places, tolerances, 0).measures
    return scale.refitted(own.ions, places.time, seen[..., PPM], ion_fits(seen, tolerances.ppm))
