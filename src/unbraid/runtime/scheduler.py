"""Who runs which task. This is the policy alone, with no process and no clock, so a benchmark can replay it.

A task may open groups of further tasks, and waits for their results. Its worker then runs those tasks itself, which
costs no copying, while idle workers take the others:

    worker 0    refine ─ stretch 1 ─ lane 1  lane 2  lane 3 ─ stretch 3 ─ lane 1  lane 3 ─ write
    worker 1             stretch 2 ─ lane 1  lane 2  lane 3 ───────────── lane 2 of stretch 3

A waiting worker takes only tasks that descend from the one in which it waits. None of those waits for it in turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from heapq import heappop, heappush
from typing import Any, NamedTuple

GroupId = tuple[int, int]  # the worker that opened it, and its number there
TaskId = tuple[GroupId, int]


class Demand(NamedTuple):
    memory: int = 0  # bytes that it adds to its process, with those of its own tasks that it runs there
    after: Sequence[int] = ()  # earlier tasks of its group that must have succeeded
    is_urgent: bool = True  # false if nothing waits for it but the end of its group
    name: str = ""  # for the record of tasks, in place of its function's


class Start(NamedTuple):
    """An order to run a task."""

    worker: int
    task: TaskId


class Resume(NamedTuple):
    """An order to go on. `place` is that of the task, and None where the group has nothing more to give."""

    worker: int
    place: int | None
    outcome: Any = None


@dataclass
class _Group:
    parent: TaskId | None
    lineage: tuple[TaskId, ...]  # the tasks that it descends from, the outermost first
    demands: list[Demand] = field(default_factory=list)
    ready: list[tuple[bool, int]] = field(default_factory=list)  # a heap, the urgent first
    lacking: dict[int, int] = field(default_factory=dict)  # for a task that is not ready, the results that it needs
    followers: dict[int, list[int]] = field(default_factory=dict)
    succeeded: set[int] = field(default_factory=set)
    running: int = 0
    outcomes: dict[int, Any] = field(default_factory=dict)
    is_closed: bool = False

    def make_ready(self, index: int) -> None:
        heappush(self.ready, (not self.demands[index].is_urgent, index))

    def rank(self) -> tuple[Any, ...]:
        """Large tasks go first, as they are the cheapest to hand over; and then the order of the plan."""
        is_late, index = self.ready[0]
        return is_late, len(self.lineage), [own for _, own in self.lineage], index


@dataclass
class _Worker:
    resident: int = 0  # bytes, when it last asked
    stack: list[tuple[TaskId, int]] = field(default_factory=list)  # its tasks, each with the bytes it may come to
    is_free: bool = False
    awaited: tuple[GroupId, int | None] | None = None

    @property
    def task(self) -> TaskId | None:
        return self.stack[-1][0] if self.stack else None

    @property
    def charge(self) -> int:
        return max([self.resident, *(ceiling for _, ceiling in self.stack)])


class Scheduler:
    """It is told what the workers do, and `orders` then says what they should."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._groups: dict[GroupId, _Group] = {}
        self._workers: dict[int, _Worker] = {}

    def _worker(self, number: int) -> _Worker:
        return self._workers.setdefault(number, _Worker())

    @property
    def backlog(self) -> int:
        """The tasks that could start now, given workers."""
        return sum(len(group.ready) for group in self._groups.values())

    @property
    def spare_memory(self) -> int:
        return self._memory - sum(worker.charge for worker in self._workers.values())

    def add(self, worker: int, group: GroupId, demands: Sequence[Demand]) -> None:
        """Tasks are numbered in the order in which they are added to their group."""
        if group not in self._groups:
            parent = self._worker(worker).task
            self._groups[group] = _Group(parent, (*self._groups[parent[0]].lineage, parent) if parent else ())
        own = self._groups[group]
        for index, demand in enumerate(demands, len(own.demands)):
            own.demands.append(demand)
            needed = set(demand.after) - own.succeeded
            for earlier in needed:
                own.followers.setdefault(earlier, []).append(index)
            if needed:
                own.lacking[index] = len(needed)
            else:
                own.make_ready(index)

    def close(self, group: GroupId) -> None:
        """Start no more of its tasks, and keep no more of their outcomes."""
        if own := self._groups.get(group):
            own.is_closed = True
            own.ready.clear()
            own.outcomes.clear()
            if not own.running:
                del self._groups[group]

    def wait(self, worker: int, resident: int, group: GroupId | None = None, index: int | None = None) -> None:
        """The worker is free until that task has an outcome, or any of the group. With no group it is idle."""
        own = self._worker(worker)
        own.resident = resident
        own.is_free = True
        own.awaited = (group, index) if group else None

    def shrink(self, worker: int, resident: int) -> None:
        self._worker(worker).resident = resident

    def finish(self, worker: int, outcome: Any, succeeded: bool) -> None:
        """The innermost task of a worker has ended. Those that follow a failed one never start."""
        group, index = self._worker(worker).stack.pop()[0]
        own = self._groups[group]
        own.running -= 1
        if own.is_closed:
            self.close(group)
            return
        own.outcomes[index] = outcome
        if succeeded:
            own.succeeded.add(index)
            for follower in own.followers.pop(index, ()):
                own.lacking[follower] -= 1
                if own.lacking[follower] == 0:
                    own.make_ready(follower)

    def orders(self) -> list[Start | Resume]:
        """At most one for each free worker. Those that wait choose first, as their own tasks need no copying."""
        free = sorted((own.awaited is None, number) for number, own in self._workers.items() if own.is_free)
        orders: list[Start | Resume] = [order for _, number in free if (order := self._resumed(number))]
        for _, number in free:
            if self._workers[number].is_free and (group := self._choice(number)) and self._fits(number, group):
                orders.append(self._start(number, group))
        if all(own.is_free for own in self._workers.values()):  # no memory will come free, so one task must try
            choices = [(self._groups[group], number, group) for _, number in free if (group := self._choice(number))]
            if choices:
                _, number, group = max(choices, key=lambda choice: len(choice[0].lineage))
                orders.append(self._start(number, group))
        return orders

    def _resumed(self, number: int) -> Resume | None:
        worker = self._workers[number]
        if worker.awaited is None:
            return None
        group = self._groups.get(worker.awaited[0])
        index = worker.awaited[1]
        if group and index is None:
            index = min(group.outcomes, default=None)
        if group and index in group.outcomes:
            order = Resume(number, index, group.outcomes.pop(index))
        elif group and (group.running or group.ready):
            return None
        else:
            order = Resume(number, None)
        worker.is_free = False
        return order

    def _choice(self, number: int) -> GroupId | None:
        worker = self._workers[number]
        open_to_it = [
            name for name, group in self._groups.items() if group.ready and worker.task in (None, *group.lineage)
        ]
        awaited = worker.awaited[0] if worker.awaited else None
        if awaited in open_to_it and not self._groups[awaited].ready[0][0]:
            return awaited
        return min(open_to_it, key=lambda name: self._groups[name].rank(), default=None)

    def _ceiling(self, number: int, group: GroupId) -> int:
        own = self._groups[group]
        return self._workers[number].resident + own.demands[own.ready[0][1]].memory

    def _fits(self, number: int, group: GroupId) -> bool:
        return self._ceiling(number, group) - self._workers[number].charge <= max(self.spare_memory, 0)

    def _start(self, number: int, group: GroupId) -> Start:
        worker = self._workers[number]
        ceiling = self._ceiling(number, group)
        task = group, heappop(self._groups[group].ready)[1]
        self._groups[group].running += 1
        worker.stack.append((task, ceiling))
        worker.is_free = False
        return Start(number, task)
