"""From runs and a database to the published tables."""

import json
import logging
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from unbraid import __version__
from unbraid.formats.design.contrasts import check_design
from unbraid.formats.design.covariates import log_unused
from unbraid.formats.design.samplesheet import RunInput, spelt_alike
from unbraid.formats.runs.readers import identify
from unbraid.pipeline.checks import check_ends, check_study
from unbraid.pipeline.compile_ahead import compile_ahead
from unbraid.pipeline.database import Database
from unbraid.pipeline.graph import Progress
from unbraid.pipeline.layout import Layout
from unbraid.pipeline.ledger import Ledger
from unbraid.pipeline.lock import locked
from unbraid.pipeline.predictions import check_predictions
from unbraid.pipeline.record import study_record
from unbraid.pipeline.skipping import Roster
from unbraid.pipeline.steps import Plan
from unbraid.runtime.files import refuse_overwrite, remove_unfinished, write_text
from unbraid.runtime.journal import Journal, journal_of_call
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.resources import available_threads
from unbraid.runtime.tasks import workers
from unbraid.settings import Settings

log = logging.getLogger(__name__)


@takes_text_paths
def run_study(
    runs: Sequence[RunInput | Path],
    database: Database | Sequence[Path],
    out: Path,
    settings: Settings = Settings(),
    *,
    threads: int | None = None,
    memory: int | None = None,
    predictions: Path | None = None,
    skip_failed_runs: bool = False,
) -> dict[str, Any]:
    """Run every stage that is not up to date, and return the record that is also written to `out`/run.json.

    runs: raw files or .d folders, each perhaps with its place in the design.
    database: what they are matched against. A plain list holds FASTA files.
    threads: the most processes that work at once, this one among them.
    memory: bytes that all of them may use together.
    predictions: a predicted library, which teaches the predictors before the runs do.
    skip_failed_runs: finish without the runs that fail, and name them in the record under `skipped_runs`.
    """
    threads = threads or available_threads()
    with journal_of_call() as journal, workers(threads, memory, preload=__name__):
        inputs = runs, database, Layout(out), settings, threads, memory, predictions
        return _run_study(*inputs, skip_failed_runs, journal)


def _run_study(
    runs: Sequence[RunInput | Path],
    database: Database | Sequence[Path],
    layout: Layout,
    settings: Settings,
    threads: int,
    memory: int | None,
    predictions: Path | None,
    skip_failed_runs: bool,
    journal: Journal,
) -> dict[str, Any]:
    began = time.perf_counter()
    given = spelt_alike([run if isinstance(run, RunInput) else RunInput(run) for run in runs])
    database = database if isinstance(database, Database) else Database(database)
    roster = Roster(given, may_skip=skip_failed_runs)
    ledger = Ledger(layout)
    # Two runs of one name are left for check_study to refuse.
    for run in given if len({run.name for run in given}) == len(given) else []:
        with roster.working_on(run.name):
            identify(run.path)
    settings = check_study(roster.runs, database, layout, settings)
    check_design(given, settings.quantify.contrasts, settings.index.labels, settings.quantify.covariates)
    log_unused(settings.quantify.covariates, [run.others for run in given])
    check_predictions(predictions, database)
    refuse_overwrite(layout.published([run.name for run in given]), [predictions])
    plan = Plan(roster.runs, database, layout, settings, memory, predictions)
    with locked(layout.out):
        for run in plan.runs:
            if not ledger.is_current(plan.conversion(run)):
                with roster.working_on(run.name):
                    check_ends(run.path)
        log.info("unbraid %s on %d runs, with %d threads", __version__, len(plan.runs), threads)
        _clear_leftovers(layout, plan.names)
        compile_ahead()
        warned = list(dict.fromkeys(journal.warnings))
        progress = Progress(ledger, roster, journal)
        plan = progress.analyse(plan)
        steps = plan.analysis()
        record = study_record(plan.runs, settings) | {"skipped_runs": roster.skipped}
        record["joined_library"] = database.joined_library and str(database.joined_library)
        times = [
            {name: step.get(name) for name in ("stage", "seconds", "warnings")} for step in progress.records(steps)
        ]
        last = plan.reporting(record | {"stages": times})
        # What the stages logged in this call alone is no reason to write the report again in the next.
        progress.do(last := last._replace(settings=record | {"stages": times, "warnings": warned}))
        record |= {
            "runs": {run.name: str(run.path) for run in plan.runs},
            "fasta": [str(path) for path in database.fasta],
            "entrapment_fasta": [str(path) for path in database.entrapment_fasta],
            "index": database.index and str(database.index),
            "library": database.library and str(database.library),
            "predictions": predictions and str(predictions),
            "threads": threads,
            "seconds": round(time.perf_counter() - began, 2),
            "stages": progress.records([*steps, last]),
        }
        write_text(layout.record, json.dumps(record, indent=2) + "\n")
    return record


def _clear_leftovers(layout: Layout, runs: Sequence[str]) -> None:
    published = {path.parent for path in layout.published(runs)}
    for folder in (*published, layout.work / "study", *layout.work.glob("runs/*")):
        remove_unfinished(folder)
