"""The steps of a study of many copies of one run. Those for the study are really run; those for a run are repeated."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from operator import call
from pathlib import Path

from copies import copy_names, write_copies
from task_record import Act, Group, Record, Task

from unbraid.build_lib import ENTRIES, build_entries, export_library
from unbraid.formats.design.samplesheet import RunInput
from unbraid.formats.exports.multiqc import write_multiqc
from unbraid.percolate import percolate
from unbraid.pipeline.layout import Layout
from unbraid.quantify import merge_quantities, quantify
from unbraid.refine import adapt_models, collect_examples
from unbraid.report import report
from unbraid.runtime.scheduler import Demand
from unbraid.runtime.tasks import as_they_end, workers
from unbraid.tables.examples import EXAMPLES
from unbraid.tables.psms import SCORED
from unbraid.tables.quantities import QUANTITIES

COPYING = "copying"  # no part of a study
Step = tuple[str, Callable[[], object]]


def _report(folder: Path, design: list[RunInput]) -> None:
    tables = {name: folder / "search" / f"{name}.tsv" for name in ("mass_shifts", "sites", "entrapment")}
    tables |= {"comparisons": folder / "comparisons.tsv", "psms": folder / "search/psms.parquet"}
    tables |= {"proteins_by_sample": folder / "matrices/proteins_by_sample.tsv"}
    write_multiqc(folder / "precursors.parquet", folder / "unbraid_mqc.tsv")
    report(folder / "precursors.parquet", folder / "report.html", design=design, **tables)


def _steps(analysis: Path, folder: Path, copies: int) -> Iterator[Step]:
    (run,) = (path.name for path in (Layout(analysis).work / "runs").iterdir())
    names = copy_names(run, copies)
    own = partial(Layout(analysis).of_run, run)
    examples, scored, quantities = (
        [folder / table / f"{name}.parquet" for name in names] for table in ("examples", "scored", "quantities")
    )
    search = folder / "search"
    entries = folder / "library" / ENTRIES
    design = [RunInput(Path(name), sample=name, condition="AB"[at % 2]) for at, name in enumerate(names)]
    yield "collect-examples", partial(collect_examples, own("candidates"), own("features"), own("store"), examples[0])
    yield COPYING, partial(write_copies, examples[0], EXAMPLES, examples[1:])
    yield "adapt-models", partial(adapt_models, examples, folder / "models.parquet")
    yield COPYING, partial(write_copies, own("scored"), SCORED, scored)
    yield "percolate", partial(percolate, scored, search, run_psms=search)
    yield "build-lib", partial(build_entries, search / "psms.parquet", entries.parent)
    yield "build-lib-export", partial(export_library, entries, entries.parent)
    measure = partial(quantify, psms=search / "1.parquet", features=own("features"), run_model=own("model"))
    yield "quantify", partial(measure, own("store"), entries, quantities[0])
    yield COPYING, partial(write_copies, quantities[0], QUANTITIES, quantities[1:])
    merge = partial(merge_quantities, precursors=search / "precursors.parquet", design=design)
    yield "merge-quantities", partial(merge, quantities, entries, folder)
    yield "report", partial(_report, folder, design)


def run_steps(analysis: Path, folder: Path, copies: int, threads: int) -> None:
    """`analysis` is the output folder of `unbraid run` on the run. All steps share one pool, as they do there."""
    logging.disable(logging.WARNING)
    names, steps = zip(*_steps(analysis, folder, copies), strict=True)
    demands = [Demand(after=range(at), name=name) for at, name in enumerate(names)]
    with workers(threads, preload=__name__):
        for _, outcome in as_they_end(call, steps, demands):
            outcome.result()


def steps_of(record: Record) -> Group:
    return max(record.caller.groups, key=lambda group: sum(bool(task.demand.name) for task in group.tasks))


def _with_study_steps(steps: list[Task], recorded: dict[str, Task]) -> list[tuple[Task, list[str]]]:
    """Each step with the names of those that it is after. A study of several runs has some that a single run lacks."""
    graph = []
    for step in steps:
        after = [steps[earlier].name for earlier in step.demand.after]
        if step.stage == "refine":
            examples = step.name.replace("refine", "collect-examples", 1)
            graph.append((Task(examples, step.demand, recorded["collect-examples"].script), after))
            graph.append((recorded["adapt-models"], [examples]))
            after = [*after, "adapt-models"]
        graph.append((Task(step.name, step.demand, recorded.get(step.stage, step).script), after))
    return [*graph, (recorded["report"], ["merge-quantities"])]


def study_record(single: Record, study: Record, copies: int) -> Record:
    """`single` is of `unbraid run` on one run, and `study` of `run_steps`."""
    steps = steps_of(single)
    graph = _with_study_steps(steps.tasks, {task.name: task for task in steps_of(study).tasks})
    # As in a real plan, each run's steps between two of the study's lie together. None stands for the study.
    order = [
        (task, after, copy)
        for is_of_run, stretch in ((key, list(own)) for key, own in groupby(graph, lambda step: " " in step[0].name))
        for copy in (range(copies) if is_of_run else [None])
        for task, after in stretch
    ]
    places: dict[str, list[int]] = {}
    for place, (task, _, _) in enumerate(order):
        places.setdefault(task.name, []).append(place)
    group = Group()
    for task, after, copy in order:
        earlier = [at for name in after for at in places[name] if copy is None or order[at][2] in (None, copy)]
        group.tasks.append(Task(task.name, task.demand._replace(after=earlier), task.script))
    return Record(Task("caller", Demand(), _caller_script(single.caller.script, steps, group)), single.start_up)


def _caller_script(script: list[Act], steps: Group, group: Group) -> list[Act]:
    """The recorded one, with `group` in the place of `steps`."""
    own = [at for at, act in enumerate(script) if act.group is steps]
    seconds = sum(script[at].seconds for at in own[1:]) / len(steps.tasks)
    added = Act(script[own[0]].seconds, "add", group, len(group.tasks))
    waits = [Act(seconds, "wait", group)] * len(group.tasks)
    return [*script[: own[0]], added, *waits, *(act for act in script[own[0] :] if act.group is not steps)]
