"""One process's part in running tasks. The calling process has one too, so it works beside those that it starts.

A worker sends the pool reports, each a list of events, and is sent orders. An event is a tuple that begins with the
name of a method of `Scheduler`, or with "exported", "expect" or "log".
"""

import itertools
import pickle
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from unbraid.runtime.faults import machine_fault
from unbraid.runtime.parcels import Parcel, Shared, drop_withdrawn, pack
from unbraid.runtime.resources import release_memory, resident_memory
from unbraid.runtime.scheduler import Demand, GroupId, Resume, TaskId

Event = tuple[Any, ...]
SECONDS_BETWEEN_TIDYING = 0.5


class Report(NamedTuple):
    worker: int
    cpu_seconds: float  # of its process so far
    events: list[Event]


class RunTask(NamedTuple):
    """An order. A task of the worker's own comes with no parcel."""

    task: TaskId
    parcel: Parcel[Any] | None


class Export(NamedTuple):
    """An order to pack a task for another worker."""

    task: TaskId


class Outcome(NamedTuple):
    value: Any
    error: Exception | None = None

    def result(self) -> Any:
        if self.error:
            raise self.error
        return self.value


class Terms(NamedTuple):
    """What all workers of a pool are told."""

    processes: int
    folder: Path  # for parcels
    is_memory_tight: bool


@dataclass(frozen=True)
class _Function(Shared):
    """What a group's tasks have in common is handed to another process once."""

    call: Callable[[Any], Any]


@dataclass
class Group:
    """The side of a group of tasks that its maker holds."""

    name: GroupId
    function: _Function
    items: dict[int, Any] = field(default_factory=dict)
    outcomes: dict[int, Outcome] = field(default_factory=dict)  # of those that it ran itself
    count: int = 0
    relays: bool = False  # as in `Parcel.relayed`


def attempt(function: Callable[[Any], Any], item: Any) -> Outcome:
    try:
        return Outcome(function(item))
    except Exception as error:
        return Outcome(None, error)


def label_of(function: Any) -> str:
    """For the task log. A function that only wraps its first argument is named after that."""
    while isinstance(function, partial):
        wraps = function.args and callable(function.args[0])
        function = function.args[0] if wraps else function.func
    return str(getattr(function, "__qualname__", type(function).__name__))


def _portable(error: Exception) -> Exception:
    """An error that another process can raise, with the lines that led to it here."""
    lines = "".join(traceback.format_exception(error))
    error = machine_fault(error) or error  # what led to an error is not pickled with it
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(repr(error))
    error.add_note(f"In a worker process:\n{lines}")
    return error


class Worker:
    """`obey` is called from a thread of its own, so that a busy worker still hands its tasks over."""

    def __init__(self, number: int, terms: Terms, send: Callable[[Report], None]) -> None:
        self.terms = terms
        self.number = number
        self._send = send
        self._groups: dict[GroupId, Group] = {}
        self._serial = itertools.count()
        self._unsent: list[Event] = []
        self._orders: SimpleQueue[RunTask | Resume | BaseException] = SimpleQueue()
        self._failure: BaseException | None = None

    def report(self, *events: Event) -> None:
        self._send(Report(self.number, time.process_time(), list(events)))

    def _flush(self, *events: Event) -> None:
        unsent = [self._unsent.pop(0) for _ in range(len(self._unsent))]
        self.report(*unsent, *events)

    def obey(self, order: RunTask | Export | Resume | BaseException) -> None:
        if isinstance(order, Export):
            self.report(("exported", order.task, self._exported(order.task)))
            return
        if isinstance(order, BaseException):
            self._failure = order
        self._orders.put(order)

    def _exported(self, task: TaskId) -> Parcel[Any]:
        try:
            group = self._groups[task[0]]
            return pack((group.function, group.items[task[1]]), self.terms.folder, shares=True)
        except Exception as error:  # such as a full disk, which is then the task's outcome
            return self._packed_error(error)

    def _packed_error(self, error: Exception) -> Parcel[Any]:
        """It needs no room on disk."""
        data = pickle.dumps(Outcome(None, _portable(error)))
        return Parcel(data, [(0, len(data))])

    def open(self, function: Callable[[Any], Any]) -> Group:
        group = Group((self.number, next(self._serial)), _Function(function))
        self._groups[group.name] = group
        return group

    def add(self, group: Group, items: Sequence[Any], demands: Sequence[Demand]) -> None:
        group.items.update(enumerate(items, group.count))
        group.count += len(items)
        self._flush(("add", group.name, list(demands), label_of(group.function.call)))

    def close(self, group: Group) -> None:
        """It only leaves a note, as the collector may call it from anywhere."""
        if self._groups.pop(group.name, None):
            self._unsent.append(("close", group.name))

    def outcome(self, group: Group | None, index: int | None = None) -> tuple[int, Outcome] | None:
        """Run tasks until the one at `index` has ended, or any of the group. None if no more will."""
        while not self._failure:
            drop_withdrawn()
            self._flush(("wait", resident_memory(), group and group.name, index))
            order = self._next_order()
            if isinstance(order, RunTask):
                self._run(order)
            elif isinstance(order, Resume):
                if order.place is None or group is None:
                    return None
                del group.items[order.place]
                if order.outcome is None:
                    return order.place, group.outcomes.pop(order.place)
                return order.place, order.outcome.relayed() if group.relays else order.outcome.taken()
        raise self._failure

    def _next_order(self) -> RunTask | Resume | BaseException:
        """Meanwhile it gives back what it holds of work that has ended, or an idle worker would keep others idle."""
        while True:
            with suppress(Empty):
                return self._orders.get(timeout=SECONDS_BETWEEN_TIDYING)
            if drop_withdrawn():
                release_memory()
                self.report(("shrink", resident_memory()))

    def _run(self, order: RunTask) -> None:
        if order.parcel is None:
            outcome = self._run_own(order.task)
            self._unsent.append(("finish", None, outcome.error is None))
        else:
            self._unsent.append(("finish", *self._run_foreign(order.parcel)))
        if self.terms.is_memory_tight:
            release_memory()

    def _run_own(self, task: TaskId) -> Outcome:
        if not (group := self._groups.get(task[0])):
            return Outcome(None)
        outcome = attempt(group.function.call, group.items[task[1]])
        group.outcomes[task[1]] = outcome
        return outcome

    def _run_foreign(self, parcel: Parcel[Any]) -> tuple[Parcel[Any], bool]:
        try:
            task = parcel.taken()
            value = task.result() if isinstance(task, Outcome) else task[0].call(task[1])
            return pack(Outcome(value), self.terms.folder), True
        except Exception as error:
            return self._packed_error(error), False
