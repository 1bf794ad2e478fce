"""Doing a study's steps, each as soon as the files that it reads are there."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from unbraid.pipeline.forecast import Forecast
from unbraid.pipeline.ledger import Ledger, Step
from unbraid.pipeline.skipping import Roster
from unbraid.pipeline.steps import Plan
from unbraid.runtime.journal import Journal
from unbraid.runtime.scheduler import Demand
from unbraid.runtime.tasks import as_they_end

log = logging.getLogger(__name__)


def demands_of(steps: Sequence[Step], *, index_is_slow: bool = False) -> list[Demand]:
    """A step comes after those that write its inputs, or folders that hold them.

    An index without an enzyme at both ends takes minutes and much memory, so it waits for the runs to prove whole.
    """
    writer: dict[Path, int] = {}
    demands = []
    for number, step in enumerate(steps):
        after = {writer[place] for path in step.inputs for place in (path, *path.parents) if place in writer}
        if step.stage == "build-index" and index_is_slow:
            after |= {earlier for earlier in range(number) if steps[earlier].stage == "convert"}
        name = f"{step.name} {step.run}" if step.run else step.name
        demands.append(Demand(step.memory, sorted(after), is_urgent=not step.part, name=name))
        writer |= dict.fromkeys(step.outputs, number)
    return demands


class Progress:
    """The steps that this call has done, or found done."""

    def __init__(self, ledger: Ledger, roster: Roster, journal: Journal) -> None:
        self._journal = journal
        self._ledger = ledger
        self._roster = roster
        self._records: dict[tuple[str, str | None], dict[str, Any]] = {}

    def _note(self, step: Step, record: dict[str, Any]) -> None:
        self._journal.write_to(self._ledger.layout.log)  # only now, so that a call that is refused leaves nothing
        if not record["reused"]:
            self._records[step.name, step.run] = record
        elif self._records.setdefault((step.name, step.run), record) is record and not step.part:
            log.info("%s: %s is up to date", step.run or "study", step.stage)

    def do(self, step: Step) -> None:
        self._note(step, self._ledger.do(step))

    def analyse(self, plan: Plan) -> Plan:
        """Returns the plan that was completed. When a run drops out, the study's steps are planned again."""
        while True:
            plan = replace(plan, runs=self._roster.runs)
            steps = plan.analysis()
            self._ledger.withdraw_others(steps, [*plan.layout.reports, *(path for own in steps for path in own.inputs)])
            demands = demands_of(steps, index_is_slow=plan.settings.index.specificity != "full")
            forecast = Forecast(steps, plan.names)
            for number, outcome in as_they_end(self._ledger.do, steps, demands):
                step = steps[number]
                with self._roster.working_on(step.run if step.run in plan.names else None):
                    self._note(step, record := outcome.result())
                    forecast.note(step, reused=record["reused"])
            if len(self._roster.runs) == len(plan.runs):
                return plan

    def records(self, steps: Sequence[Step]) -> list[dict[str, Any]]:
        """One for each stage and run, as Nextflow has them. The later parts of a stage add their time to it."""
        joined: dict[tuple[str, str | None], dict[str, Any]] = {}
        for step in steps:
            record = self._records[step.name, step.run]
            whole = joined.setdefault((step.stage, step.run), dict(record))
            if step.part:
                whole["seconds"] = round(whole["seconds"] + record["seconds"], 2)
                whole["warnings"] = [*whole.get("warnings", ()), *record.get("warnings", ())]
                whole["reused"] &= record["reused"]
        return list(joined.values())
