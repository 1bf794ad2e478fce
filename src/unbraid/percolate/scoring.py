"""The step for each run: score its candidates, and keep the winner of each competition with its error rates."""

import logging
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from unbraid.errors import InputError
from unbraid.percolate.inputs import CARRIED, RunCandidates, read_runs
from unbraid.runtime.files import refuse_overwrite, require_file, scratch_beside
from unbraid.runtime.kernels import Array
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.tasks import in_order, workers
from unbraid.settings import MEASURED, PercolateSettings
from unbraid.statistics.fdr import LEVEL_KEYS, error_rates
from unbraid.statistics.rescore import rescore
from unbraid.tables.candidates import OPTIONAL_COLUMNS, with_placements
from unbraid.tables.columns import with_columns
from unbraid.tables.groups import best_rows
from unbraid.tables.numbering import Numbering
from unbraid.tables.parquet import Metadata
from unbraid.tables.psms import SCORED
from unbraid.tables.splicing import write_in_tasks

ROWS_PER_GROUP = 25_000  # a budget
log = logging.getLogger(__name__)


def _parts(count: int) -> list[slice]:
    return [slice(first, first + ROWS_PER_GROUP) for first in range(0, max(count, 1), ROWS_PER_GROUP)]


def _allowance(run: RunCandidates, settings: PercolateSettings) -> float:
    if not run.is_multiplexed:
        return 0.0
    if settings.homology_allowance != MEASURED:
        return settings.homology_allowance
    if run.allowance is None:
        log.warning("%s: an earlier release refined it, so wrong relatives are not counted. Refine it again.", run.name)
    return run.allowance or 0.0


def _level_rates(run: RunCandidates, winners: Array, score: Array, allowance: float, level: str) -> dict[str, Array]:
    """The winners' q-values and PEPs. Their texts are numbered in parts, as those of a long run take much room."""
    entry, fdr_class = np.tile(np.arange(len(winners), dtype=np.int32), (2, 1))
    keys = [*LEVEL_KEYS[level], "decoy"] if level in LEVEL_KEYS else []
    entries = Numbering(keys)
    classes = Numbering(["fdr_class"])
    for part in _parts(len(winners)):
        table = run.candidates(winners[part], [*keys, "fdr_class"])
        fdr_class[part] = classes.of(table)
        if keys:
            entry[part] = entries.of(table)
    best = best_rows(entry, score)
    q, pep = error_rates(score[best], run.competition.decoy[winners[best]], fdr_class[best], allowance)
    return {f"{level}_q": q[entry], f"{level}_pep": pep[entry]}


def _matches(run: RunCandidates, rows: Array, rates: dict[str, Array]) -> pa.Table:
    matches = with_columns(
        with_placements(run.candidates(rows, CARRIED)), rates | {"run": pa.repeat(run.name, len(rows))}
    )
    if "tells_protein" not in matches.column_names:
        matches = with_columns(matches, {"tells_protein": np.ones(len(rows), bool)})
    scored = matches.select(SCORED.schema.names).cast(SCORED.schema)
    return with_columns(scored, {name: matches[name] for name in OPTIONAL_COLUMNS if name in matches.column_names})


def write_scored(run: RunCandidates, out: Path, settings: PercolateSettings) -> Metadata:
    """Returns the run's summary."""
    with scratch_beside(out) as scratch:
        score, kind, fallback = rescore(
            run.evidence, run.fixed, run.competition, run.pair, settings, siblings=run.siblings, scratch=scratch
        )
    winners = run.competition.winners(score)
    allowance = _allowance(run, settings)
    score = score[winners]
    rates = {"score": score}
    for of_level in in_order(partial(_level_rates, run, winners, score, allowance), [*LEVEL_KEYS, "psm"]):
        rates |= of_level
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
    parts = (
        partial(_matches, run, winners[part], {name: values[part] for name, values in rates.items()})
        for part in _parts(len(winners))
    )
    write_in_tasks(out, SCORED, lambda _: {"settings": scoring_settings, "summary": summary}, parts)
    return summary


@takes_text_paths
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
    with workers(threads):
        summary = write_scored(run, out, settings)
    return {name: summary[name] for name in ("spectra", "targets")}
