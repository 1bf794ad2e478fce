"""The step for each run: score its candidates, and keep the winner of each competition with its error rates."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from unbraid.errors import InputError
from unbraid.percolate.inputs import CARRIED, Run, read_runs
from unbraid.runtime.files import refuse_overwrite, require_file
from unbraid.runtime.kernels import Array
from unbraid.runtime.resources import available_threads
from unbraid.settings import PercolateSettings
from unbraid.statistics.fdr import LEVEL_KEYS, error_rates
from unbraid.statistics.rescore import rescore
from unbraid.tables.candidates import with_placements
from unbraid.tables.columns import with_columns
from unbraid.tables.groups import best_rows
from unbraid.tables.numbering import Numbering
from unbraid.tables.parquet import Metadata, table_writer
from unbraid.tables.psms import SCORED

ROWS_PER_GROUP = 50_000  # a budget


def _parts(count: int) -> list[slice]:
    return [slice(first, first + ROWS_PER_GROUP) for first in range(0, max(count, 1), ROWS_PER_GROUP)]


def _error_rates(run: Run, winners: Array, score: Array, allowance: float) -> dict[str, Array]:
    """The winners' q-values and PEPs. Their texts are numbered in parts, as those of a long run take much room."""
    numberings = {level: Numbering([*keys, "decoy"]) for level, keys in LEVEL_KEYS.items()}
    numberings["class"] = Numbering(["fdr_class"])
    numbered = {name: np.empty(len(winners), np.int32) for name in numberings}
    for part in _parts(len(winners)):
        table = run.candidates(winners[part], ["sequence", "modified_sequence", "charge", "decoy", "fdr_class"])
        for name, numbering in numberings.items():
            numbered[name][part] = numbering.of(table)
    del numberings
    decoy, fdr_class = run.competition.decoy[winners], numbered.pop("class")
    columns: dict[str, Array] = {}
    for level, entry in ({"psm": np.arange(len(winners))} | numbered).items():
        best = best_rows(entry, score)
        q, pep = error_rates(score[best], decoy[best], fdr_class[best], allowance)
        columns |= {f"{level}_q": q[entry], f"{level}_pep": pep[entry]}
    return columns


def _matches(run: Run, rows: Array, rates: dict[str, Array]) -> pa.Table:
    matches = with_columns(
        with_placements(run.candidates(rows, CARRIED)), rates | {"run": pa.repeat(run.name, len(rows))}
    )
    if "tells_protein" not in matches.column_names:
        matches = with_columns(matches, {"tells_protein": np.ones(len(rows), bool)})
    return matches.select(SCORED.schema.names).cast(SCORED.schema)


def write_scored(run: Run, out: Path, settings: PercolateSettings, threads: int) -> Metadata:
    """Returns the run's summary."""
    score, kind, fallback = rescore(
        run.evidence,
        run.fixed,
        run.competition,
        run.pair,
        settings,
        threads=threads,
        siblings=run.siblings,
    )
    winners, allowance = run.competition.winners(score), settings.homology_allowance * run.is_multiplexed
    score = score[winners]
    rates = {"score": score} | _error_rates(run, winners, score, allowance)
    summary = {
        "run": run.name,
        "spectra": len(winners),
        "targets": int(np.count_nonzero(~run.competition.decoy[winners])),
        "scoring": kind,
        "fixed_score": run.fixed_name,
        "fallback": fallback,
        "homology_allowance": allowance,
        "entrapment_ratio": run.entrapment_ratio,
        **run.notes,
    }
    scoring_settings = {name: value for name, value in asdict(settings).items() if name != "fdr"}
    with table_writer(out, SCORED, {"settings": scoring_settings, "summary": summary}, compression="lz4") as writer:
        for part in _parts(len(winners)):
            writer.write_table(_matches(run, winners[part], {name: values[part] for name, values in rates.items()}))
    return summary


def rescore_run(
    candidates: Path, out: Path, settings: PercolateSettings = PercolateSettings(), *, threads: int | None = None
) -> dict[str, int]:
    """Score one run's candidates file or .pin file, and write the scored file `out`, which `percolate` takes.

    `settings.fdr` plays no part here. Returns the numbers of spectra with a match, and of those won by a target.
    """
    require_file(candidates)
    refuse_overwrite([out], [candidates])
    run, *others = read_runs(candidates)
    if others:
        raise InputError(candidates, f"it holds {1 + len(others)} runs", "Give it to `unbraid percolate`")
    with threadpool_limits(1, "blas"):  # sums inside BLAS depend on its thread count
        summary = write_scored(run, out, settings, threads or available_threads())
    return {name: summary[name] for name in ("spectra", "targets")}
