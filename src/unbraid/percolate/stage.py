"""The percolate stage: score each run, estimate error rates over the study, and publish the tables."""

import logging
import math
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from threadpoolctl import threadpool_limits

from unbraid.errors import InputError
from unbraid.formats.exports import pin
from unbraid.percolate import entrapment, modifications
from unbraid.percolate.inputs import Run, as_pin, read_runs
from unbraid.percolate.proteins import protein_columns
from unbraid.percolate.reports import report_tables, target_precursors
from unbraid.runtime.files import file_stem, refuse_overwrite, require_file, written_whole
from unbraid.runtime.progress import track
from unbraid.runtime.resources import available_threads, map_in_order
from unbraid.settings import PercolateSettings
from unbraid.statistics.fdr import rate_columns
from unbraid.statistics.rescore import rescore
from unbraid.tables.columns import numbers
from unbraid.tables.parquet import Metadata, table_writer, write_table
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.psms import PSMS
from unbraid.tables.tsv import write_tsv

REPORTS = ("psms", "precursors", "peptides", "proteins")
OUTPUTS = (
    "psms.parquet",
    "precursors.parquet",
    *(f"{name}.tsv" for name in (*REPORTS, "mass_shifts", "sites", "entrapment")),
)
STUDY_COLUMNS = ["run", "sequence", "modified_sequence", "charge", "decoy", "fdr_class", "score", "proteins", "genes"]
log = logging.getLogger(__name__)


class ScoredRun(NamedTuple):
    source: Path
    matches: Path  # the best candidate of each spectrum, set aside on disk until the study's error rates are known
    pin: Path | None
    summary: Metadata


def _score_run(run: Run, settings: PercolateSettings, threads: int) -> tuple[pa.Table, Metadata]:
    pair = numbers(run.candidates["pair"])
    score, kind, fallback = rescore(
        list(run.evidence.values()), run.fixed, run.contest, pair, settings, threads=threads, siblings=run.siblings
    )
    winners, allowance = run.contest.winners(score), settings.homology_allowance * run.is_multiplexed
    matches = run.candidates.take(winners).append_column("score", pa.array(score[winners]))
    matches = matches.append_column("run", pa.repeat(run.name, len(matches)))
    for name, values in rate_columns(matches, "", allowance).items():
        matches = matches.append_column(name, pa.array(values))
    return matches, {
        "run": run.name,
        "spectra": len(winners),
        "targets": int(np.count_nonzero(~run.contest.decoy[winners])),
        "scoring": kind,
        "fixed_score": run.fixed_name,
        "fallback": fallback,
        "homology_allowance": allowance,
        "entrapment_ratio": run.entrapment_ratio,
    }


def _score_runs(
    paths: Sequence[Path], scratch: Path, settings: PercolateSettings, write_pin: bool, threads: int | None
) -> list[ScoredRun]:
    threads_per_file = max((threads or available_threads()) // len(paths), 1)

    def score_file(number: int) -> list[ScoredRun]:
        scored = []
        for part, run in enumerate(read_runs(paths[number])):
            matches, summary = _score_run(run, settings, threads_per_file)
            stored = scratch / f"{number}-{part}.parquet"
            pq.write_table(matches, stored)
            if pin_path := stored.with_suffix(".pin") if write_pin else None:
                pin.write_pin(pin_path, run.name, as_pin(run))
            scored.append(ScoredRun(paths[number], stored, pin_path, summary))
        return scored

    runs: dict[str, ScoredRun] = {}
    # Sums inside BLAS depend on its thread count.
    with threadpool_limits(1, "blas"):
        for scored in track(map_in_order(score_file, range(len(paths)), threads), "Rescoring", len(paths)):
            for run in scored:
                if (other := runs.setdefault(run.summary["run"], run)) is not run:
                    cause = f"its run is named '{run.summary['run']}', as is one in {other.source}"
                    raise InputError(run.source, cause, "Give each run once, and under a name of its own")
    return list(runs.values())


def _study_columns(runs: list[ScoredRun], fdr: float) -> pa.Table:
    study = pa.concat_tables(pq.ParquetFile(run.matches).read(STUDY_COLUMNS, use_threads=False) for run in runs)
    rates = rate_columns(study, "global_", max(run.summary["homology_allowance"] for run in runs))
    return pa.table(rates | protein_columns(study, rates["global_peptide_q"] <= fdr))


def _log_run(summary: Metadata, fdr: float) -> None:
    run, needed = summary["run"], math.ceil(1 / fdr)
    if summary["spectra"] == 0:
        log.warning("%s: no spectrum has a candidate. Check that the run is no blank and the FASTA fits it.", run)
        return
    if summary["fallback"]:
        log.warning("%s: ranked by the fixed score %s, as %s.", run, summary["fixed_score"], summary["fallback"])
    if summary["precursors"]:
        counts = ", ".join(f"{summary[name]:,} {name}" for name in REPORTS)
        log.info("%s: %s at %g%% FDR", run, counts.replace("psms", "PSMs"), 100 * fdr)
        if summary["proteins"] == 0:
            log.warning("%s: no protein group passes, as at least %d must stand clear of the decoys.", run, needed)
        return
    found = f"only {summary['targets']} spectra match a target" if summary["targets"] < needed else "fewer do here"
    log.warning(
        "%s: no precursor passes. As the FDR is (decoys + 1) / targets, at least %d targets must stand clear of the "
        "decoys to reach %g, and %s. Raise --fdr for a short run; otherwise check the FASTA and the search settings.",
        *(run, needed, fdr, found),
    )


def _write_tables(runs: list[ScoredRun], settings: PercolateSettings, paths: dict[str, Path]) -> None:
    """Write every table, and add each run's counts to its summary."""
    study, first = _study_columns(runs, settings.fdr), 0
    metadata = {"settings": asdict(settings), "runs": [run.summary for run in runs]}
    reports: dict[str, list[pa.Table]] = {name: [] for name in REPORTS}
    accepted, tested = [], []
    with table_writer(paths["psms.parquet"], PSMS, metadata) as writer:
        for run in runs:
            matches = pq.ParquetFile(run.matches).read(use_threads=False)
            parts = matches, study.slice(first, len(matches))
            psms = PSMS.table({name: part[name] for part in parts for name in part.column_names})
            writer.write_table(psms)
            first += len(matches)
            for name, table in report_tables(psms, settings.fdr).items():
                reports[name].append(table)
                run.summary[name] = len(table)
            loosest = target_precursors(psms, max(*entrapment.CLAIMS, settings.fdr))
            tested.append(loosest.select(entrapment.COLUMNS))
            accepted.append(
                loosest.select(modifications.COLUMNS).filter(numbers(loosest["precursor_q"]) <= settings.fdr)
            )
            _log_run(run.summary, settings.fdr)
    precursors = pa.concat_tables(accepted).combine_chunks()
    write_tsv(paths["mass_shifts.tsv"], modifications.shift_table(precursors))
    write_tsv(paths["sites.tsv"], modifications.site_table(precursors))
    ratio = max(run.summary["entrapment_ratio"] for run in runs)
    write_tsv(paths["entrapment.tsv"], entrapment.entrapment_table(pa.concat_tables(tested), ratio, settings.fdr))
    write_table(paths["precursors.parquet"], PRECURSORS, pa.concat_tables(reports["precursors"]), metadata)
    for name, tables in reports.items():
        write_tsv(paths[f"{name}.tsv"], pa.concat_tables(tables))


def percolate(
    candidates: Sequence[Path],
    out: Path,
    settings: PercolateSettings = PercolateSettings(),
    *,
    write_pin: bool = False,
    threads: int | None = None,
) -> dict[str, int]:
    """Rescore candidates files or Percolator .pin files, and write the study's tables into the folder `out`.

    Returns the numbers of runs and spectra, and of rows in the psms, precursors, peptides and proteins reports.
    """
    if not candidates:
        raise InputError("percolate", "no input was given", "Give candidates files or .pin files")
    for path in candidates:
        require_file(path)
    refuse_overwrite([out / name for name in OUTPUTS], candidates)
    with ExitStack() as publishing:
        partials = {name: publishing.enter_context(written_whole(out / name)) for name in OUTPUTS}
        scratch = Path(publishing.enter_context(tempfile.TemporaryDirectory(prefix=".percolate.", dir=out)))
        runs = _score_runs(candidates, scratch, settings, write_pin, threads)
        for run in runs:
            if run.pin:
                path = out / (file_stem(run.summary["run"]) + ".pin")
                refuse_overwrite([path], candidates)
                run.pin.replace(publishing.enter_context(written_whole(path)))
        _write_tables(runs, settings, partials)
    return {"runs": len(runs)} | {name: sum(run.summary[name] for run in runs) for name in ("spectra", *REPORTS)}
