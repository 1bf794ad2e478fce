"""The study-wide part of quantify: it reads only the small files that the runs left, one at a time."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from unbraid.errors import InputError
from unbraid.formats.design.samplesheet import RunInput
from unbraid.formats.libraries.readers import library_fingerprint, read_library
from unbraid.quantify.channels import Areas, learn_channels
from unbraid.quantify.publish import OUTPUTS, Study, publish
from unbraid.quantify.rows import LibraryRows, SearchRows
from unbraid.runtime.files import refuse_overwrite
from unbraid.settings import QuantifySettings
from unbraid.statistics.normalise import run_factors
from unbraid.tables.columns import flat_column, numbers
from unbraid.tables.parquet import Metadata, open_table, read_table
from unbraid.tables.quantities import CHANNELS, QUANTITIES

log = logging.getLogger(__name__)


def _checked(
    paths: Sequence[Path], library: Path, fingerprint: int, searched: bool
) -> dict[str, tuple[Path, Metadata]]:
    """The files by the names of their runs, in order of name."""
    runs = {}
    for path in paths:
        file, metadata = open_table(path, QUANTITIES)
        file.close()
        if metadata["library"] != fingerprint:
            raise InputError(
                path, f"it was not measured with the library {library}", "Quantify all runs with one library"
            )
        if metadata["searched"] != searched:
            cause = f"it was measured {'without' if searched else 'with'} the results of a search"
            raise InputError(path, cause, "Give the search's results to both steps of quantify, or to neither")
        if metadata["run"] in runs:
            raise InputError(path, f"the run '{metadata['run']}' is given twice", "Give each run once")
        runs[metadata["run"]] = path, metadata
    return dict(sorted(runs.items()))


def _areas(path: Path) -> Areas:
    table = read_table(path, QUANTITIES, ["accepted", *Areas._fields])[0]
    lists = (flat_column(table[name])[1].reshape(-1, CHANNELS).astype(np.float64) for name in Areas._fields[1:])
    return Areas(numbers(table["entry"])[numbers(table["accepted"])], *lists)


def merge_quantities(
    quantities: Sequence[Path],
    library: Path,
    out: Path,
    settings: QuantifySettings = QuantifySettings(),
    *,
    precursors: Path | None = None,
    design: Sequence[RunInput] = (),
    threads: int | None = None,
) -> dict[str, int]:
    """Choose clean fragments, normalise, roll up, and publish the study's tables into the folder `out`.

    `precursors` is percolate's table, and is given if the runs were quantified with its psms. Returns the numbers of
    runs, of rows and of those matched between runs, and of precursors and protein groups in the matrices.
    """
    if not quantities:
        raise InputError("quantify", "no run was given", "Give the quantities file of each run")
    refuse_overwrite([out / name for name in OUTPUTS], [*quantities, library, precursors])
    entries = read_library(library)
    runs = _checked(quantities, library, library_fingerprint(entries), precursors is not None)
    paths, fdr = [path for path, _ in runs.values()], min(metadata["fdr"] for _, metadata in runs.values())
    rows = SearchRows(entries, precursors, list(runs)) if precursors else LibraryRows(entries, paths)

    def areas() -> Iterator[Areas]:
        return map(_areas, paths)

    channels, matrix = learn_channels(areas, len(entries)), np.zeros((len(runs), len(entries)), np.float32)
    for row, run in zip(matrix, areas(), strict=True):
        row[run.entry] = channels.quantities(run)
    factors = run_factors(matrix) if settings.normalise else np.ones(len(runs))
    summaries = [
        {"run": name, "normalisation": round(float(factor), 5)} | metadata["summary"]
        for (name, (_, metadata)), factor in zip(runs.items(), factors, strict=True)
    ]
    for name, row in zip(runs, matrix, strict=True):
        if not row.any():
            log.warning("%s: nothing is quantified in it, so its columns are empty.", name)
    metadata = {"settings": asdict(settings) | {"fdr": fdr}, "searched": precursors is not None, "runs": summaries}
    counts = publish(out, Study(list(runs), paths, entries, rows, matrix, factors, design, metadata), threads)
    log.info("Quantified {precursors:,} precursors and {proteins:,} protein groups in {runs} runs".format(**counts))
    return counts
