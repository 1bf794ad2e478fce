"""From runs and a database to the published tables."""

import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from unbraid.formats.design.samplesheet import RunInput
from unbraid.pipeline.checks import check_ends, check_study
from unbraid.pipeline.database import Database
from unbraid.pipeline.layout import Layout
from unbraid.pipeline.ledger import Ledger
from unbraid.pipeline.lock import locked
from unbraid.pipeline.record import study_record
from unbraid.pipeline.steps import Plan
from unbraid.runtime.files import remove_unfinished, write_text
from unbraid.runtime.resources import available_threads
from unbraid.settings import Settings


def run_study(
    runs: Sequence[RunInput | Path],
    database: Database | Sequence[Path],
    out: Path,
    settings: Settings = Settings(),
    *,
    threads: int | None = None,
    memory: int | None = None,
) -> dict[str, Any]:
    """Run every stage that is not up to date, and return the record that is also written to `out`/run.json.

    A plain list for `database` holds FASTA files.
    """
    started, layout = time.perf_counter(), Layout(out)
    inputs = [run if isinstance(run, RunInput) else RunInput(run) for run in runs]
    database = database if isinstance(database, Database) else Database(database)
    settings = check_study(inputs, database, layout, settings)
    plan, ledger = Plan(inputs, database, layout, settings, threads or available_threads(), memory), Ledger(layout)
    with locked(out):
        for run in inputs:
            if not ledger.is_current(plan.conversion(run)):
                check_ends(run.path)
        _clear_leftovers(layout, plan.names)
        steps = plan.analysis()
        ledger.withdraw_others(steps, [layout.report, *(path for step in steps for path in step.inputs)])
        for step in steps:
            ledger.do(step)
        record = study_record(inputs, settings)
        times = [{"stage": step["stage"], "seconds": step["seconds"]} for step in ledger.steps]
        ledger.do(plan.reporting(record | {"stages": times}))
        record |= {
            "runs": {run.name: str(run.path) for run in inputs},
            "fasta": [str(path) for path in database.fasta],
            "entrapment_fasta": [str(path) for path in database.entrapment_fasta],
            "index": database.index and str(database.index),
            "library": database.library and str(database.library),
            "threads": plan.threads,
            "seconds": round(time.perf_counter() - started, 2),
            "stages": ledger.steps,
        }
        write_text(layout.record, json.dumps(record, indent=2) + "\n")
    return record


def _clear_leftovers(layout: Layout, runs: Sequence[str]) -> None:
    published = {path.parent for path in layout.published(runs)}
    for folder in (*published, layout.work / "study", *layout.work.glob("runs/*")):
        remove_unfinished(folder)
