"""The join-runs stage: one run store that holds the aligned signal of many."""

import logging
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from unbraid.across_runs.aligned import AlignedRun
from unbraid.across_runs.alignment import Landmarks, align, hindrance, partner_lanes, read_anchors
from unbraid.across_runs.pooling import pooled_scan
from unbraid.errors import InputError
from unbraid.models.peak_shape import measure_shape
from unbraid.raw.points import LOWEST_MZ
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import BYTES_PER_PEAK
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.kernels import Array
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.progress import track
from unbraid.runtime.tasks import in_order, workers
from unbraid.settings import AcrossRunsSettings
from unbraid.tables.features import fingerprint
from unbraid.tables.joined import JOINED_RUN, evenly_chosen
from unbraid.tables.parquet import Metadata
from unbraid.tables.scan import Scan
from unbraid.tables.store import Lane, RunStore
from unbraid.tables.store_writer import StoreWriter, write_store

PEAKS_PER_TASK = 12_000_000  # a budget, over all the runs
log = logging.getLogger(__name__)


def _reference(runs: Sequence[tuple[RunStore, Landmarks]]) -> tuple[RunStore, Landmarks]:
    """The run that most others can be joined to; of several, the richest."""
    return max(runs, key=lambda own: (sum(not hindrance(own, other) for other in runs), len(own[1].time)))


def _tasks(reference: RunStore, runs: int) -> Iterator[tuple[int, Array]]:
    """Each lane's scans in stretches, which are shorter the more runs are read at once."""
    for lane in range(len(reference.lanes)):
        task = np.cumsum(reference.scans(lane, "peak_count")) * runs // PEAKS_PER_TASK
        yield from ((lane, scans) for scans in np.split(np.arange(len(task)), np.flatnonzero(np.diff(task)) + 1))


def _joined_scans(
    reference: RunStore, runs: Sequence[AlignedRun], shape: PeakShape, task: tuple[int, Array]
) -> list[Scan]:
    lane, rows = task
    time, number, low, high = (
        reference.scans(lane, name)[rows] for name in ("time", "number", "window_low", "window_high")
    )
    parts = [run.read(lane, time) for run in runs]
    present = sum(run.nearest_scans(lane, time)[1] for run in runs)
    is_ms1 = reference.lanes[lane].kind == "ms1"
    scans = []
    for at, count in enumerate(np.asarray(present).tolist()):
        scan = pooled_scan(parts, at, count, is_ms1, shape)
        scan.number = number[at]
        scan.window = None if is_ms1 else (low[at], high[at])
        scans.append(scan)
    return scans


def _aligned(given: Sequence[tuple[RunStore, Landmarks]]) -> tuple[RunStore, list[AlignedRun], list[Metadata]]:
    """The reference, the runs that can be joined to it, and a summary of each given run."""
    reference, anchors = _reference(given)
    causes = [hindrance((reference, anchors), own) for own in given]
    if causes.count("") == 1:  # a run joined to nothing would only be searched twice
        causes = [cause or "no other run can be joined to it" for cause in causes]
    runs = []
    summaries = list[Metadata]()
    for (store, own), cause in zip(given, causes, strict=True):
        if cause:
            log.warning("%s is left out of --across-runs, as %s.", store.run, cause)
            summaries.append({"run": store.run, "left_out": cause})
            continue
        alignment, fit = align(anchors, own)
        runs.append(AlignedRun(store, alignment, partner_lanes(reference, store)))
        summaries.append({"run": store.run, "store": fingerprint(store), "alignment": alignment.as_metadata()} | fit)
    return reference, runs, summaries


def _joined_shape(reference: RunStore, summaries: Sequence[Metadata]) -> PeakShape:
    """The reference's, widened in time by what alignment leaves. That is measured between two runs, so half counts."""
    shape = measure_shape(reference)
    left = [run["scatter_seconds"] for run in summaries if "alignment" in run and run["run"] != reference.run]
    return shape._replace(seconds=round(float(np.sqrt(shape.seconds**2 + np.mean(np.square(left or [0])) / 2)), 3))


def _write_blank(writer: StoreWriter) -> int:
    """An empty cycle, so that the later stages run and find nothing."""
    nothing = np.empty(0, np.float32)
    writer.lanes = [Lane("ms1"), Lane("dia", LOWEST_MZ, LOWEST_MZ + 1)]
    writer.add(0, Scan(1, 1, 0.0, nothing, nothing))
    writer.add(1, Scan(2, 2, 0.0, nothing, nothing, window=(LOWEST_MZ, LOWEST_MZ + 1)))
    return 0


def _write_mean(writer: StoreWriter, reference: RunStore, runs: Sequence[AlignedRun], shape: PeakShape) -> int:
    """Returns the number of peaks."""
    writer.lanes = reference.lanes
    tasks = list(_tasks(reference, len(runs)))
    peaks = 0
    results = in_order(partial(_joined_scans, reference, runs, shape), tasks, BYTES_PER_PEAK * PEAKS_PER_TASK)
    for (lane, _), scans in zip(tasks, track(results, "join-runs", len(tasks)), strict=True):
        for scan in scans:
            writer.add(lane, scan)
            peaks += len(scan.mz)
    return peaks


@takes_text_paths
def join_runs(
    stores: Sequence[Path],
    candidates: Sequence[Path],
    out: Path,
    settings: AcrossRunsSettings = AcrossRunsSettings(),
    *,
    threads: int | None = None,
) -> dict[str, int]:
    """Align runs in time, mobility and mass, and write the mean of their signal as the run store `out`.

    `candidates` are the runs' files from open-search, in the order of `stores`; their clear matches align them. A run
    with other windows than most, or with too few of their precursors, is left out with a warning, and the store is
    blank if no two runs fit. Returns the numbers of runs joined and left out, and of peaks written.
    """
    if len(stores) != len(candidates) or not stores:
        cause = f"it got {len(stores)} run stores and {len(candidates)} candidates files"
        raise InputError("join-runs", cause, "Give both files of each run")
    refuse_overwrite([out], [*stores, *candidates])
    chosen = evenly_chosen(list(zip(stores, candidates, strict=True)), settings.most_joined_runs)
    given = [(store := RunStore(path), read_anchors(searched, store.run)) for path, searched in chosen]
    if len({store.run for store, _ in given}) < len(given):
        raise InputError("join-runs", "a run is given twice", "Give each run once")
    reference, runs, summaries = _aligned(given)
    shape = _joined_shape(reference, summaries)
    joined = {"reference": reference.run, "shape": shape._asdict(), "runs": summaries}
    metadata = (reference.metadata if runs else {"acquisition": "dia"}) | {"run": JOINED_RUN, "joined": joined}
    metadata.pop("mass_jumps", None)  # the runs are read with theirs undone
    with workers(threads), write_store(out, metadata) as writer:
        peaks = _write_mean(writer, reference, runs, shape) if runs else _write_blank(writer)
    log.info(f"{JOINED_RUN}: {len(runs)} runs are joined into {peaks:,} peaks, on the scales of {reference.run}")
    return {"runs": len(runs), "left_out": len(given) - len(runs), "peaks": peaks}
