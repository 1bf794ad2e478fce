"""The demux stage."""

import logging
from collections.abc import Iterator
from dataclasses import asdict
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa

from unbraid.demux.methods import Demultiplexer
from unbraid.demux.self_demultiplex import suspects
from unbraid.raw.dda import dda_spectra
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import run_stretches
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.progress import track
from unbraid.runtime.tasks import in_batches, workers
from unbraid.settings import DemuxSettings
from unbraid.tables.columns import numbers
from unbraid.tables.features import FeatureFile
from unbraid.tables.parquet import write_parts
from unbraid.tables.spectra import SPECTRA
from unbraid.tables.store import RunStore

SPECTRA_PER_GROUP = 4000  # a budget
log = logging.getLogger(__name__)


def _pseudo_spectra(store: RunStore, features: FeatureFile, settings: DemuxSettings) -> Iterator[pa.Table]:
    """The spectra of one stretch of the run after another, in order of time and numbered from 1."""
    methods = Demultiplexer(store, features, features.precursors(), PeakShape(**features.metadata["shape"]), settings)
    stretches = run_stretches(store, methods.margin)
    jobs = [list(methods.jobs(*stretch)) for stretch in stretches]
    results = in_batches(methods.spectra, list(chain.from_iterable(jobs)), methods.memory)
    results = track(results, f"{store.run}: demux", sum(map(len, jobs)))
    count = 0
    for stretch, own in zip(stretches, jobs, strict=True):
        table = pa.concat_tables([SPECTRA.schema.empty_table(), *islice(results, len(own))])
        table = table.take(np.argsort(numbers(table["time"]), kind="stable"))
        if settings.method == "fragment":
            table = table.append_column("suspects", suspects(table, methods.precursors, stretch, methods.shape))
        yield table.set_column(0, "spectrum", pa.array(count + 1 + np.arange(table.num_rows)))
        count += table.num_rows
        del table


@takes_text_paths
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
    metadata = {"run": run.run, "features": traced.identity, "settings": asdict(settings)}
    metadata["shape"] = traced.metadata["shape"]
    tables = dda_spectra(run) if is_dda else _pseudo_spectra(run, traced, settings)
    with workers(threads):
        count = write_parts(out, SPECTRA, metadata, tables, SPECTRA_PER_GROUP)
    if mzml or mgf:
        from unbraid.demux.export import export_spectra

        export_spectra(out, mzml, mgf, settings.mzml_peaks)
    log.info(f"{run.run}: {count:,} {'DDA spectra' if is_dda else 'pseudo-spectra'}")
    return {"spectra": count}
