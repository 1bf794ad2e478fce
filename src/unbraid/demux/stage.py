"""The demux stage."""

import logging
from collections.abc import Iterator
from dataclasses import asdict
from operator import call
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.demux.methods import Demultiplexer
from unbraid.demux.self_demultiplex import suspects
from unbraid.raw.dda import dda_spectra
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import run_blocks
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.progress import track
from unbraid.runtime.resources import map_in_order
from unbraid.settings import DemuxSettings
from unbraid.tables.columns import numbers
from unbraid.tables.features import FeatureFile
from unbraid.tables.parquet import table_writer
from unbraid.tables.spectra import SPECTRA
from unbraid.tables.store import RunStore

SPECTRA_PER_GROUP = 10_000
log = logging.getLogger(__name__)


def _pseudo_spectra(
    store: RunStore, features: FeatureFile, settings: DemuxSettings, threads: int | None
) -> Iterator[pa.Table]:
    """The spectra of one stretch of the run after another, in order of time and numbered from 1."""
    methods = Demultiplexer(store, features, features.precursors(), PeakShape(**features.metadata["shape"]), settings)
    blocks, count = run_blocks(store), 0
    for number, block in enumerate(blocks, 1):
        jobs = methods.jobs(*block)
        results = track(
            map_in_order(call, jobs, threads), f"{store.run}: demux, part {number} of {len(blocks)}", len(jobs)
        )
        table = pa.concat_tables([SPECTRA.schema.empty_table(), *results])
        rows = np.flatnonzero(numbers(pc.list_value_length(table["mz"])) >= settings.min_peaks)
        table = table.take(rows[np.argsort(numbers(table["time"])[rows], kind="stable")])
        if settings.method == "fragment":
            table = table.append_column("suspects", suspects(table, methods.precursors, methods.shape))
        yield table.set_column(0, "spectrum", pa.array(count + 1 + np.arange(table.num_rows)))
        count += table.num_rows
        del table


def demux(
    features: Path,
    store: Path,
    out: Path,
    settings: DemuxSettings = DemuxSettings(),
    *,
    mzml: Path | None = None,
    mgf: Path | None = None,
    threads: int | None = None,
) -> dict[str, int]:
    """Write a run's pseudo-spectra as Parquet, and also as indexed mzML or as MGF where a path is given."""
    refuse_overwrite([out, mzml, mgf], [features, store])
    run = RunStore(store)
    traced = FeatureFile(features, run)
    is_dda = run.metadata["acquisition"] == "dda"
    metadata, count = {"run": run.run, "features": traced.identity, "settings": asdict(settings)}, 0
    tables = dda_spectra(run) if is_dda else _pseudo_spectra(run, traced, settings, threads)
    table = next(tables)
    with table_writer(out, SPECTRA, metadata, table.schema, compression="lz4") as writer:
        while table is not None:
            writer.write_table(table, row_group_size=SPECTRA_PER_GROUP)
            count += table.num_rows
            del table  # one stretch at a time is held
            table = next(tables, None)
    if mzml or mgf:
        from unbraid.demux.export import export_spectra

        export_spectra(out, count, run.run, mzml, mgf, settings.mzml_peaks, threads)
    log.info(f"{run.run}: {count:,} {'DDA spectra' if is_dda else 'pseudo-spectra'}")
    return {"spectra": count}
