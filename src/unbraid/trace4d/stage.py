"""The trace4d stage."""

import logging
from collections import defaultdict
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.models.peak_shape import measure_shape
from unbraid.raw.maxima import find_maxima
from unbraid.raw.points import index_points
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import cycle_seconds, scan_range, time_blocks
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.progress import track
from unbraid.runtime.resources import map_in_order
from unbraid.settings import TraceSettings
from unbraid.statistics.robust import FWHM_TO_DEVIATION
from unbraid.tables.columns import list_column, numbers
from unbraid.tables.features import FEATURES, fingerprint
from unbraid.tables.parquet import table_writer
from unbraid.tables.store import RunStore
from unbraid.trace4d.envelopes import group_isotopes
from unbraid.trace4d.precursors import candidate_precursors, merge_precursors
from unbraid.trace4d.scanning import CENTRE_FIELDS, with_precursor_centres
from unbraid.trace4d.traces import FLANK, trace_seeds

# These constants are empirical, set on simulated runs and checked on real slices.
SPARSE_SAMPLING = 1.3  # with cycles longer than this many deviations, a fragment may show in one scan only
NARROWEST_PEAK = 0.6  # in cycles: a narrower deviation could not be told from the scans
# In deviations of time: how far outside a block its isotopes may peak, and how far around those their rivals count.
SEED_MARGIN, SMOOTHED_MARGIN = 1.5, 2.0
log = logging.getLogger(__name__)


class Support(NamedTuple):
    """What a feature must rest on."""

    scans: int
    points: int
    neighbour_units: float  # signal around its seed, in noise units


def _needed_support(is_ms1: bool, cycle: float, shape: PeakShape) -> Support:
    scans = 2 if is_ms1 or cycle < SPARSE_SAMPLING * shape.seconds else 1
    if not shape.mobility:  # an ion has one point in each scan; with mobility it spreads over many
        return Support(scans, points=scans, neighbour_units=0.02 * (scans - 1))
    return Support(scans, points=5, neighbour_units=2.5) if is_ms1 else Support(scans, points=3, neighbour_units=1.0)


def _trace_block(
    store: RunStore, lane: int, begin: float, end: float, shape: PeakShape, settings: TraceSettings
) -> pa.Table:
    """The monoisotopic features of a lane whose apex lies between two times."""
    is_ms1, cycle = store.lanes[lane].kind == "ms1", cycle_seconds(store.scans(lane, "time"))
    ppm, seconds = shape.ms1_ppm if is_ms1 else shape.ms2_ppm, max(shape.seconds, NARROWEST_PEAK * cycle)
    margin, needed = (FLANK + SEED_MARGIN) * seconds, _needed_support(is_ms1, cycle, shape)
    first, last = scan_range(store, lane, begin - margin, end + margin)
    peaks, margin = store.read(lane, first, last), (SEED_MARGIN + SMOOTHED_MARGIN) * seconds
    inner = [scan - first for scan in scan_range(store, lane, begin - margin, end + margin)]
    widths = ppm, seconds / cycle, shape.mobility
    seeds = find_maxima(peaks.scans(*inner), *widths, needed.neighbour_units, settings.summed_frames)
    time, margin = peaks.time[seeds.scan + inner[0]], SEED_MARGIN * seconds + cycle
    seeds = seeds._replace(scan=seeds.scan + inner[0]).take((time >= begin - margin) & (time < end + margin))
    points = index_points(peaks, ppm)
    del peaks
    lowest = settings.min_signal_to_noise if is_ms1 else settings.fragment_signal_to_noise
    traces = trace_seeds(
        points, seeds, ppm, seconds, seconds / cycle, shape.mobility, needed.points, needed.scans, lowest
    )
    by_mz = np.argsort(traces.mz, kind="stable")
    found = group_isotopes(traces, by_mz, ppm, seconds, shape.mobility, settings.max_charge)
    table = FEATURES.table(
        {
            "lane": np.full(len(found.trace), lane),
            "mz": found.mz,
            "time": found.time,
            "mobility": found.mobility.astype(np.float32),
            "faims": np.full(len(found.trace), store.lanes[lane].faims, np.float32),
            "intensity": traces.intensity[found.trace],
            "signal_to_noise": traces.signal_to_noise[found.trace],
            "charge": found.charge,
            "isotopes": found.isotopes,
            "first_scan": traces.first_scan[found.trace] + first,
            "chromatogram": list_column(traces.start, traces.values).take(found.trace),
        }
    )
    table = table.filter((found.time >= begin) & (found.time < end))
    if store.scanning:
        return with_precursor_centres(table, points, store.lanes[lane], ppm, seconds, store.scanning.window)
    return table


def _log_shape(run: str, shape: PeakShape) -> None:
    log.info(
        "%s: peaks are %.1f s%s wide at half height; points scatter by %.1f ppm in MS1 and %.1f ppm in MS2",
        run,
        shape.seconds / FWHM_TO_DEVIATION,
        f" and {shape.mobility / FWHM_TO_DEVIATION:.1%} of 1/K0" if shape.mobility else "",
        shape.ms1_ppm,
        shape.ms2_ppm,
    )


def trace4d(
    store: Path, out: Path, settings: TraceSettings = TraceSettings(), *, threads: int | None = None
) -> dict[str, int]:
    """Find the precursor and fragment features of a run store, with their charges and chromatograms.

    store: a run store, from `convert`.
    out: the features file to write.

    Returns the numbers of precursor rows (one for each plausible charge) and of fragments.
    """
    refuse_overwrite([out], [store])
    run = RunStore(store)
    shape = measure_shape(run, threads)
    _log_shape(run.run, shape)
    tasks = [(lane, *block) for lane in run.lanes_of("ms1") + run.lanes_of("dia") for block in time_blocks(run, [lane])]
    results = map_in_order(lambda task: _trace_block(run, *task, shape, settings), tasks, threads)

    fragment_groups: defaultdict[int, list[tuple[int, float, float]]] = defaultdict(list)
    metadata = {"run": run.run, "store": fingerprint(run), "settings": asdict(settings), "shape": shape._asdict()}
    schema = pa.schema([*FEATURES.schema, *(CENTRE_FIELDS if run.scanning else ())])
    candidates = {kind: [schema.empty_table()] for kind in ("ms1", "dia")}
    groups, fragments = 0, 0
    with table_writer(out, FEATURES, metadata, schema, compression="lz4") as writer:
        for features, (lane, _, _) in zip(track(results, f"{run.run}: trace4d", len(tasks)), tasks, strict=True):
            kind = run.lanes[lane].kind
            candidates[kind].append(candidate_precursors(features, run.lanes[lane], settings))
            if kind == "dia" and features.num_rows:
                writer.write_table(features, row_group_size=features.num_rows)
                time = numbers(features["time"])
                fragment_groups[lane].append((groups, time.min(), time.max()))
                groups, fragments = groups + 1, fragments + features.num_rows
        precursors = merge_precursors(pa.concat_tables(candidates["ms1"]), pa.concat_tables(candidates["dia"]), shape)
        writer.write_table(precursors, row_group_size=max(precursors.num_rows, 1))
        metadata |= {"precursor_groups": [groups], "fragment_groups": fragment_groups}
    charged = int((numbers(precursors["charge"]) > 0).sum())
    log.info(f"{run.run}: {precursors.num_rows:,} precursors, {charged:,} with a charge, and {fragments:,} fragments")
    return {"precursors": precursors.num_rows, "fragments": fragments}
