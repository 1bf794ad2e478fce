"""The two steps that adapt the predictors to a whole study before its runs are refined."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from unbraid.errors import InputError
from unbraid.models.predictors import PeptideModels, adapt, shipped_models
from unbraid.models.stored import NO_PAIRS, write_models
from unbraid.models.study_shifts import as_metadata, from_metadata, recurring_shifts
from unbraid.refine.inputs import calibrated_measurer, check_origin
from unbraid.refine.learning import MOST_EXAMPLES, measured_examples, read_searched
from unbraid.refine.observed_shifts import observed_shifts
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.kernels import Array
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.tasks import workers
from unbraid.tables.candidates import CANDIDATES
from unbraid.tables.columns import with_columns
from unbraid.tables.examples import EXAMPLES
from unbraid.tables.features import FeatureFile
from unbraid.tables.parquet import Metadata, open_table, read_metadata, read_table, write_table
from unbraid.tables.store import RunStore

MOST_RUNS = 20  # a budget: more runs of one study teach little more
log = logging.getLogger(__name__)


@takes_text_paths
def collect_examples(
    candidates: Path, features: Path, store: Path, out: Path, *, threads: int | None = None
) -> dict[str, int]:
    """Write one run's confident matches to `out`, with their times, mobilities and measured ions.

    `candidates`, `features` and `store` are that run's files from open-search, trace4d and convert.
    """
    refuse_overwrite([out], [candidates, features, store])
    run = RunStore(store)
    traced = FeatureFile(features, run)
    metadata = read_metadata(candidates, CANDIDATES)
    check_origin(candidates, metadata, traced)
    with workers(threads):
        searched = read_searched(candidates, sampled=0)
        examples, measurer = measured_examples(searched, calibrated_measurer(run, traced, searched.confident.targets))
    notes: Metadata = {"run": run.run}
    if metadata["settings"]["search"] != "closed":
        notes["shifts"] = as_metadata(observed_shifts(candidates, searched.confident.targets, measurer))
    write_table(out, EXAMPLES, examples, notes)
    return {"examples": examples.num_rows}


def _pooled(paths: Sequence[Path]) -> pa.Table:
    """An even share of the examples of the richest runs. The order of `paths` plays no part."""
    sizes = []
    for path in paths:
        file, metadata = open_table(path, EXAMPLES)
        with file:
            sizes.append((-file.metadata.num_rows, metadata["run"], path))
    chosen = sorted(sizes)[:MOST_RUNS]
    parts = []
    for number, (_, _, path) in enumerate(chosen):
        table = read_table(path, EXAMPLES)[0]
        rows = np.sort(np.random.default_rng(number).permutation(len(table))[: MOST_EXAMPLES // len(chosen)])
        parts.append(with_columns(table.take(rows), {"run": np.full(len(rows), number, np.int32)}))
    return pa.concat_tables(parts)


def _study_shifts(paths: Sequence[Path]) -> Metadata:
    """Nothing after a closed search. The order of `paths` plays no part."""
    notes = (read_metadata(path, EXAMPLES) for path in paths)
    observed = [from_metadata(own["shifts"]) for own in notes if "shifts" in own]
    return {"shifts": [own._asdict() for own in recurring_shifts(np.concatenate(observed))]} if observed else {}


@takes_text_paths
def adapt_models(
    examples: Sequence[Path],
    out: Path,
    *,
    predictions: Path | None = None,
    joined_library: Path | None = None,
    threads: int | None = None,
) -> dict[str, int]:
    """Adapt the shipped predictors to the files from `collect_examples`, and write them to `out`.

    `predictions` is a spectral library from any tool. It teaches the models first, fold by fold as a run does. None of
    its entries is ever looked up, so a target gains nothing over its decoy by being in it. A `joined_library` teaches
    next, and `out` also lists its peptides, which refine favours along with their decoys.
    """
    if not examples:
        raise InputError("adapt-models", "no input was given", "Give the files that `unbraid collect-examples` writes")
    refuse_overwrite([out], [*examples, predictions, joined_library])
    pooled = _pooled(examples)
    models = shipped_models()
    counts = {"examples": pooled.num_rows, "predictions": 0}
    favoured = NO_PAIRS
    with workers(threads):
        if predictions:
            models, counts["predictions"], _ = _taught(models, predictions)
        if joined_library:
            models, _, favoured = _taught(models, joined_library)
            counts["joined_peptides"] = len(favoured)
        if len(examples) > 1:  # one run is all of its study, and refine adapts the models to it anyway
            models = adapt(models, pooled)
    write_models(out, models, counts | _study_shifts(examples), favoured)
    return counts


def _taught(models: PeptideModels, library: Path) -> tuple[PeptideModels, int, Array]:
    """Also returns how many entries taught them, and the pairs of all."""
    # Refine's own image has no readers of libraries.
    from unbraid.refine.predictions import library_examples, library_pairs, usable_entries

    entries = usable_entries(library)
    taught = library_examples(entries)
    log.info("Learned from %s entries of %s", f"{taught.num_rows:,}", library.name)
    # A library's charges are those that its maker asked for, and say nothing of the sample.
    models = adapt(models, taught)._replace(charge_share=models.charge_share)
    return models, taught.num_rows, np.unique(library_pairs(entries))
