"""The percolate stage: score the runs that are not yet scored, and publish the study's tables."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from unbraid.errors import InputError
from unbraid.formats.exports import pin
from unbraid.percolate.inputs import as_pin, read_runs
from unbraid.percolate.publishing import OUTPUTS, REPORTS, write_tables
from unbraid.percolate.scoring import write_scored
from unbraid.percolate.site_odds import study_tempering
from unbraid.percolate.study import ScoredRun
from unbraid.runtime.files import file_stem, refuse_overwrite, require_file, scratch_beside, written_whole
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.progress import track
from unbraid.runtime.tasks import SMALL_TASK_BYTES, in_order, workers
from unbraid.settings import MEASURED, PercolateSettings, flag_of
from unbraid.statistics.tempering import TEMPERINGS
from unbraid.tables.parquet import is_format, read_metadata
from unbraid.tables.psms import SCORED

RESCORING_BYTES = 6  # for each byte of a file of candidates: one of 165 MB, from simulated diaPASEF, took under 1.1 GB
log = logging.getLogger(__name__)


def _already_scored(path: Path, settings: PercolateSettings, write_pin: bool) -> ScoredRun:
    metadata = read_metadata(path, SCORED)
    if write_pin:
        raise InputError(path, "it is scored, and --write-pin needs all candidates", "Give the run's candidates file")
    for name, value in metadata["settings"].items():
        if (wanted := getattr(settings, name, value)) not in (value, MEASURED):
            cause = f"it was scored with {flag_of(name)} {value}, and {wanted} is asked for"
            raise InputError(path, cause, "Give `unbraid rescore` and `unbraid percolate` the same settings")
    return ScoredRun(path, path, metadata["summary"])


def _score_file(
    scratch: Path, settings: PercolateSettings, write_pin: bool, numbered: tuple[int, Path]
) -> list[ScoredRun]:
    number, path = numbered
    scored = []
    for part, run in enumerate(read_runs(path)):
        stored = scratch / f"{number}-{part}.parquet"
        summary = write_scored(run, stored, settings)
        if pin_path := stored.with_suffix(".pin") if write_pin else None:
            pin.write_pin(pin_path, run.name, as_pin(run))
        scored.append(ScoredRun(path, stored, summary, pin_path))
    return scored


def _with_one_tempering(runs: list[ScoredRun]) -> list[ScoredRun]:
    """In the summary of each run whose sites can take it, in place of the run's own likelihood."""
    tempering = study_tempering([run.summary for run in runs])
    if any(any(run.summary.get("site_likelihood", ())) for run in runs) and tempering is not None:
        log.info("Site scores count %.2f times, as decoy residues show", TEMPERINGS[tempering])
    summaries = [dict(run.summary) for run in runs]
    for summary in summaries:
        if summary.pop("site_likelihood", None):
            summary["site_tempering"] = tempering
    return [run._replace(summary=summary) for run, summary in zip(runs, summaries, strict=True)]


def _scored_runs(paths: Sequence[Path], scratch: Path, settings: PercolateSettings, write_pin: bool) -> list[ScoredRun]:
    of_file = {
        at: [_already_scored(path, settings, write_pin)] for at, path in enumerate(paths) if is_format(path, SCORED)
    }
    unscored = [(at, path) for at, path in enumerate(paths) if at not in of_file]
    score = partial(_score_file, scratch, settings, write_pin)
    scored = in_order(score, unscored, lambda own: SMALL_TASK_BYTES + RESCORING_BYTES * own[1].stat().st_size)
    of_file |= zip([at for at, _ in unscored], track(scored, "Rescoring", len(unscored)), strict=True)
    runs: dict[str, ScoredRun] = {}
    for run in (run for at in range(len(paths)) for run in of_file[at]):
        if (other := runs.setdefault(run.summary["run"], run)) is not run:
            cause = f"its run is named '{run.summary['run']}', as is one in {other.source}"
            raise InputError(run.source, cause, "Give each run once, and under a name of its own")
    if all(run.is_joined for run in runs.values()):
        raise InputError(paths[0], "it is a joined run, which only adds to others", "Give the single runs too")
    return _with_one_tempering(sorted(runs.values(), key=lambda run: run.is_joined))


@takes_text_paths
def percolate(
    candidates: Sequence[Path],
    out: Path,
    settings: PercolateSettings = PercolateSettings(),
    *,
    write_pin: bool = False,
    run_psms: Path | None = None,
    threads: int | None = None,
) -> dict[str, int]:
    """Estimate the error rates and protein groups of a study, and write its tables into the folder `out`.

    candidates: candidates files or Percolator .pin files, which are rescored first, or scored files. One may be
        that of a joined run, of which only precursors that the others do not bring are reported.
    write_pin: also write each run as Percolator input.
    run_psms: a folder that gets 1.parquet, 2.parquet and so on, in the order of the runs. Each holds the matches that
        pass in its run, which is all that `quantify` needs of psms.parquet.

    Returns the numbers of runs and spectra, and of rows in the psms, precursors, peptides and proteins reports.
    """
    if not candidates:
        raise InputError("percolate", "no input was given", "Give candidates files or .pin files")
    for path in candidates:
        require_file(path)
    with workers(threads), ExitStack() as publishing:

        def unfinished(paths: Sequence[Path]) -> list[Path]:
            refuse_overwrite(paths, candidates)
            return [publishing.enter_context(written_whole(path)) for path in paths]

        tables = dict(zip(OUTPUTS, unfinished([out / name for name in OUTPUTS]), strict=True))
        scratch = publishing.enter_context(scratch_beside(out / "percolate"))
        runs = _scored_runs(candidates, scratch, settings, write_pin)
        pins = {run.pin: out / f"{file_stem(run.summary['run'])}.pin" for run in runs if run.pin}
        for written, path in zip(pins, unfinished(list(pins.values())), strict=True):
            written.replace(path)
        single = sum(not run.is_joined for run in runs)
        own_files = unfinished([run_psms / f"{number + 1}.parquet" for number in range(single)] if run_psms else [])
        summaries = write_tables(runs, settings, tables, own_files, scratch)
    return {"runs": single} | {name: sum(own[name] for own in summaries) for name in ("spectra", *REPORTS)}
