"""The trace4d stage."""

import logging
from collections import defaultdict
from dataclasses import asdict
from functools import partial
from pathlib import Path

import pyarrow as pa

from unbraid.models.peak_shape import measure_shape
from unbraid.raw.shape import PeakShape
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.progress import track
from unbraid.runtime.tasks import in_batches, workers
from unbraid.settings import TraceSettings
from unbraid.statistics.robust import FWHM_TO_DEVIATION
from unbraid.tables.columns import numbers
from unbraid.tables.features import FEATURES, fingerprint
from unbraid.tables.parquet import table_writer
from unbraid.tables.store import RunStore
from unbraid.trace4d.blocks import Block, blocks_of, trace_block
from unbraid.trace4d.precursors import candidate_precursors, merge_precursors
from unbraid.trace4d.scanning import CENTRE_FIELDS

log = logging.getLogger(__name__)


def _traced(store: RunStore, shape: PeakShape, settings: TraceSettings, block: Block) -> tuple[pa.Table, pa.Table]:
    """A block's fragments, and those of its features that may be precursors."""
    features = trace_block(store, shape, settings, block)
    lane = store.lanes[block.lane]
    fragments = features if lane.kind == "dia" else features.schema.empty_table()
    return fragments, candidate_precursors(features, lane, settings)


def _log_shape(run: str, shape: PeakShape) -> None:
    log.info(
        "%s: peaks are %.1f s%s wide at half height",
        run,
        shape.seconds / FWHM_TO_DEVIATION,
        f" and {shape.mobility / FWHM_TO_DEVIATION:.1%} of 1/K0" if shape.mobility else "",
    )


@takes_text_paths
def trace4d(
    store: Path, out: Path, settings: TraceSettings = TraceSettings(), *, threads: int | None = None
) -> dict[str, int]:
    """Find the precursor and fragment features of a run store, with their charges and chromatograms.

    store: a run store, from `convert`.
    out: the features file to write.

    Returns the numbers of precursor rows (one for each plausible charge) and of fragments.
    """
    refuse_overwrite([out], [store])
    with workers(threads):
        return _write_features(RunStore(store), out, settings)


def _write_features(run: RunStore, out: Path, settings: TraceSettings) -> dict[str, int]:
    shape = measure_shape(run)
    _log_shape(run.run, shape)
    lanes = run.lanes_of("ms1") + run.lanes_of("dia")
    memory = dict(block for lane in lanes for block in blocks_of(run, lane, shape))
    tasks = list(memory)
    results = in_batches(partial(_traced, run, shape, settings), tasks, memory.__getitem__)

    fragment_groups: defaultdict[int, list[tuple[int, float, float]]] = defaultdict(list)
    metadata = {"run": run.run, "store": fingerprint(run), "settings": asdict(settings), "shape": shape._asdict()}
    schema = pa.schema([*FEATURES.schema, *(CENTRE_FIELDS if run.scanning else ())])
    candidates = {kind: [schema.empty_table()] for kind in ("ms1", "dia")}
    groups = 0
    fragments = 0
    with table_writer(out, FEATURES, metadata, schema, compression="lz4") as writer:
        for (features, precursors), (lane, _, _) in zip(
            track(results, f"{run.run}: trace4d", len(tasks)), tasks, strict=True
        ):
            candidates[run.lanes[lane].kind].append(precursors)
            if features.num_rows:
                writer.write_table(features, row_group_size=features.num_rows)
                time = numbers(features["time"])
                fragment_groups[lane].append((groups, time.min(), time.max()))
                groups = groups + 1
                fragments = fragments + features.num_rows
        precursors = merge_precursors(pa.concat_tables(candidates["ms1"]), pa.concat_tables(candidates["dia"]), shape)
        writer.write_table(precursors, row_group_size=max(precursors.num_rows, 1))
        metadata |= {"precursor_groups": [groups], "fragment_groups": fragment_groups}
    charged = int((numbers(precursors["charge"]) > 0).sum())
    log.info(f"{run.run}: {precursors.num_rows:,} precursors, {charged:,} with a charge, and {fragments:,} fragments")
    return {"precursors": precursors.num_rows, "fragments": fragments}
