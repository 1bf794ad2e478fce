"""A record of every task's time and of what it waited for, kept where UNBRAID_TASK_LOG names a file.

The file is JSON. Under `tasks` it has each task's `group`, `index`, `name`, `worker` and `script`; the caller's own
work has no group. A script lists what the task did in order, each act with the CPU seconds that came before it:

    [0.41, "add", group, demands]     [0.02, "wait", group, index]     [0.0, "close", group]     [0.3, "finish"]

A demand is a list of the fields of `Demand`, and [0.5, "expect", count] starts workers before there are tasks.
`start_up` has the CPU seconds that each worker took to get ready. benchmarks/replay.py plays the file on more cores.
"""

import json
import os
from pathlib import Path
from typing import Any

from unbraid.runtime.files import write_text
from unbraid.runtime.scheduler import GroupId, Resume, Start
from unbraid.runtime.worker import Report

VARIABLE = "UNBRAID_TASK_LOG"
FORMAT_VERSION = 1


class TaskLog:
    def __init__(self) -> None:
        self._path = os.environ.get(VARIABLE)
        caller: dict[str, Any] = {"group": None, "index": 0, "name": "caller", "worker": 0, "script": []}
        self._tasks = [caller]
        self._stacks = {0: [caller]}
        self._names: dict[GroupId, list[str]] = {}
        self._clocks: dict[int, float] = {}
        self._start_up: list[float] = []

    def heard(self, report: Report) -> None:
        acts = [event for event in report.events if event[0] in ("add", "wait", "close", "finish", "expect")]
        if not self._path or (report.events and not acts):
            return
        stack = self._stacks.setdefault(report.worker, [])
        seconds = report.cpu_seconds - self._clocks.get(report.worker, 0.0)
        if report.worker not in self._clocks and not stack:
            self._start_up.append(round(seconds, 4))
        self._clocks[report.worker] = report.cpu_seconds
        for event in acts or [("finish",)]:
            if stack:
                self._note(stack, round(seconds, 5), event)
            seconds = 0.0

    def _note(self, stack: list[dict[str, Any]], seconds: float, event: tuple[Any, ...]) -> None:
        script = stack[-1]["script"]
        match event:
            case ("add", group, demands, name):
                self._names.setdefault(group, []).extend(demand.name or name for demand in demands)
                script.append([seconds, "add", group, [own._replace(after=list(own.after)) for own in demands]])
            case ("expect", count):
                script.append([seconds, "expect", count])
            case ("wait", _, group, index):
                # A worker asks again after each task that it runs meanwhile.
                if not stack[-1].get("is_waiting"):
                    script.append([seconds, "wait", group, index])
                stack[-1]["is_waiting"] = True
            case ("close", group):
                script.append([seconds, "close", group])
            case _:
                script.append([seconds, "finish"])
                stack.pop().pop("is_waiting", None)

    def ordered(self, order: Start | Resume) -> None:
        if not self._path:
            return
        stack = self._stacks[order.worker]
        if isinstance(order, Resume):
            stack[-1]["is_waiting"] = False
            return
        group, index = order.task
        name = self._names[group][index]
        stack.append({"group": group, "index": index, "name": name, "worker": order.worker, "script": []})
        self._tasks.append(stack[-1])

    def write(self) -> None:
        if self._path:
            content = {"format_version": FORMAT_VERSION, "start_up": self._start_up, "tasks": self._tasks}
            write_text(Path(self._path), json.dumps(content))
