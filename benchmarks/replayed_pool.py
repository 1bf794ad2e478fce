"""A pool of simulated workers, which play a record's tasks as the real scheduler orders them."""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import count
from typing import NamedTuple

from task_record import Act, Group, Record, Task

from unbraid.runtime.pool import CALLER, IDLE_WORKER_BYTES, WORKER_BYTES, processes_for
from unbraid.runtime.scheduler import GroupId, Resume, Scheduler, Start


class Delays(NamedTuple):
    """In seconds. The record's times hold the packing and unpacking already; these are for the messages between."""

    order: float = 0.0003  # an order to go on, or to run a task of the worker's own
    hand_over: float = 0.002  # of a task to another worker


@dataclass
class _Frame:
    """A task that a worker has begun. A record's task may be played several times, so its groups are named here."""

    task: Task
    script: Iterator[Act]
    start: float
    act: Act | None = None  # the one that it works towards, or waits in
    names: dict[Group, GroupId] = field(default_factory=dict)
    added: dict[Group, int] = field(default_factory=lambda: defaultdict(int))


class ReplayedPool:
    def __init__(self, record: Record, cores: int, memory: int, delays: Delays = Delays()) -> None:
        self.scheduler_seconds = 0.0  # of real CPU time
        self.spans: list[tuple[Task, float, float]] = []  # when each of the caller's own tasks began and ended
        self._record = record
        self._processes = processes_for(cores, memory)
        self._delays = delays
        self._scheduler = Scheduler(memory)
        self._now = 0.0
        self._serial = count()
        self._reports: list[tuple[float, int, int]] = []  # a heap of times, each with the worker that reports then
        self._stacks: list[list[_Frame]] = [[_Frame(record.caller, iter(record.caller.script), 0.0)]]
        self._starting: set[int] = set()
        self._groups: dict[GroupId, Group] = {}

    def play(self) -> float:
        """The wall seconds until the caller ends."""
        steps = {task for group in self._record.caller.groups for task in group.tasks}
        self._work(CALLER, 0.0)
        while self._stacks[CALLER]:
            self._now, _, worker = heappop(self._reports)
            if worker in self._starting:
                self._starting.remove(worker)
                self._ask(worker)
            elif (ended := self._act(worker)) and ended.task in steps:
                self.spans.append((ended.task, ended.start, self._now))
            began = time.process_time()
            orders = self._scheduler.orders()
            backlog = self._scheduler.backlog
            self.scheduler_seconds += time.process_time() - began
            for order in orders:
                self._obey(order)
            self._grow(backlog)
        return self._now

    def _work(self, worker: int, delay: float) -> None:
        frame = self._stacks[worker][-1]
        frame.act = next(frame.script)
        heappush(self._reports, (self._now + delay + frame.act.seconds, next(self._serial), worker))

    def _ask(self, worker: int) -> None:
        stack = self._stacks[worker]
        if stack and (act := stack[-1].act) and act.group:
            self._scheduler.wait(worker, IDLE_WORKER_BYTES, stack[-1].names[act.group], act.number)
        else:
            self._scheduler.wait(worker, IDLE_WORKER_BYTES)

    def _act(self, worker: int) -> _Frame | None:
        """Returns the task that has ended, if one has."""
        frame = self._stacks[worker][-1]
        match frame.act:
            case Act(kind="finish"):
                self._stacks[worker].pop()
                if self._stacks[CALLER]:
                    self._scheduler.finish(worker, None, True)
                    self._ask(worker)
                return frame
            case Act(kind="wait"):
                self._ask(worker)
                return None
            case Act(kind="add", group=Group() as group, number=int(number)):
                name = frame.names.setdefault(group, (worker, next(self._serial)))
                self._groups[name] = group
                self._scheduler.add(worker, name, [own.demand for own in group.tasks[frame.added[group] :][:number]])
                frame.added[group] += number
            case Act(kind="close", group=Group() as group) if group in frame.names:
                self._scheduler.close(frame.names[group])
            case Act(kind="expect", number=int(number)):
                self._grow(number + 1)
        self._work(worker, 0.0)
        return None

    def _obey(self, order: Start | Resume) -> None:
        delay = self._delays.order
        if isinstance(order, Start):
            name, index = order.task
            task = self._groups[name].tasks[index]
            self._stacks[order.worker].append(_Frame(task, iter(task.script), self._now))
            delay = delay if name[0] == order.worker else self._delays.hand_over
        self._work(order.worker, delay)

    def _grow(self, backlog: int) -> None:
        """By the rule of `Pool._grow`."""
        while len(self._stacks) < self._processes and len(self._starting) + 1 < backlog:
            if self._scheduler.spare_memory < (len(self._starting) + 1) * WORKER_BYTES:
                return
            self._starting.add(len(self._stacks))
            heappush(self._reports, (self._now + self._record.start_up, next(self._serial), len(self._stacks)))
            self._stacks.append([])
