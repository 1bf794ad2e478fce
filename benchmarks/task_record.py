"""A record of tasks, as unbraid/runtime/task_log.py writes it, and its longest path."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import NamedTuple

from unbraid.runtime.scheduler import Demand
from unbraid.runtime.task_log import FORMAT_VERSION


@dataclass(eq=False)
class Group:
    tasks: list["Task"] = field(default_factory=list)


class Act(NamedTuple):
    seconds: float  # of work before it
    kind: str
    group: Group | None = None
    number: int | None = None  # the tasks that are added, the one that is awaited, or the workers that are expected


@dataclass(eq=False)
class Task:
    name: str
    demand: Demand
    script: list[Act]

    @property
    def stage(self) -> str:
        """Of a step of `unbraid run`, which is named "STAGE" or "STAGE RUN"."""
        return self.name.partition(" ")[0]

    @property
    def groups(self) -> list[Group]:
        return list(dict.fromkeys(act.group for act in self.script if act.group))

    @property
    def cpu_seconds(self) -> float:
        """With those of its own tasks."""
        own = sum(task.cpu_seconds for group in self.groups for task in group.tasks)
        return own + sum(act.seconds for act in self.script)


class Record(NamedTuple):
    caller: Task
    start_up: float  # CPU seconds of a worker


def read_record(path: Path) -> Record:
    """A task that never ran, as its group was closed, takes no time."""
    content = json.loads(path.read_text())
    if content["format_version"] != FORMAT_VERSION:
        raise SystemExit(f"{path} is of version {content['format_version']}. Record it again.")
    stored = {(tuple(task["group"] or ()), task["index"]): task for task in content["tasks"]}
    groups: dict[tuple[int, ...], Group] = defaultdict(Group)

    def loaded(key: tuple[tuple[int, ...], int], demand: Demand) -> Task:
        own = stored.get(key, {"name": "never run", "script": []})
        script = []
        for seconds, kind, *rest in own["script"]:
            if kind == "add":
                tasks = groups[tuple(rest[0])].tasks
                tasks += [loaded((tuple(rest[0]), at), Demand(*own)) for at, own in enumerate(rest[1], len(tasks))]
                rest[1] = len(rest[1])
            if kind == "expect":
                script.append(Act(seconds, kind, None, *rest))
            else:
                script.append(Act(seconds, kind, groups[tuple(rest[0])] if rest else None, *rest[1:]))
        if not script or script[-1].kind != "finish":
            script.append(Act(0.0, "finish"))
        return Task(own["name"], demand, script)

    return Record(loaded(((), 0), Demand()), median(content["start_up"] or [0.0]))


class Stretch(NamedTuple):
    """Some work of one task, at the end of a path."""

    end: float
    seconds: float
    names: tuple[str, ...]  # of the tasks that it lies in, the outermost first
    before: "Stretch | None"

    def path(self) -> Iterator["Stretch"]:
        """From the last to the first."""
        stretch: Stretch | None = self
        while stretch:
            yield stretch
            stretch = stretch.before


START = Stretch(0.0, 0.0, (), None)


def _later(*stretches: Stretch) -> Stretch:
    return max(stretches, key=lambda stretch: stretch.end)


def longest_path(task: Task, now: Stretch = START, names: tuple[str, ...] = ()) -> Stretch:
    """The end of a task on any number of cores, with no start-up and no hand-over."""
    ends: dict[Group, list[Stretch]] = defaultdict(list)
    unclaimed: dict[Group, list[Stretch]] = defaultdict(list)
    for act in task.script:
        now = Stretch(now.end + act.seconds, act.seconds, names, now)
        if act.group and act.kind == "add":
            own = ends[act.group]
            for added in act.group.tasks[len(own) :][: act.number]:
                start = _later(now, *(own[earlier] for earlier in added.demand.after))
                own.append(longest_path(added, start, (*names, added.name)))
                unclaimed[act.group].append(own[-1])
        elif act.group and act.kind == "wait" and act.number is not None:
            now = _later(now, ends[act.group][act.number])
        elif act.group and act.kind == "wait" and (left := unclaimed[act.group]):
            now = _later(now, left.pop(min(range(len(left)), key=lambda at: left[at].end)))
    return now
