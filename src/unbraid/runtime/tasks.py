"""Running work as tasks, on all cores.

A task is a function of an item, both of which can be pickled. It changes neither, and may run in any process. It may
open tasks of its own. Outside a `workers` block, and on one core, a task is a plain call. So how work is cut into tasks
must never depend on the number of cores, and then no result does.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import chain, islice
from operator import attrgetter, call
from typing import Any, Generic, NamedTuple, TypeVar

from unbraid.runtime.pool import CALLER, Pool, processes_for
from unbraid.runtime.resources import available_memory, available_threads
from unbraid.runtime.scheduler import Demand
from unbraid.runtime.worker import Group, Outcome, Worker, attempt, label_of

Item = TypeVar("Item")
Result = TypeVar("Result")
SMALL_TASK_BYTES = 100 * 2**20  # what a task is taken to need, unless it says
SHORT_TASK_BYTES = 130 * 2**20  # a call that needs more has enough to do on its own
AHEAD_PER_PROCESS = 3  # items of a stream that are drawn before their turn; a budget
MOST_SHORT_TASKS = 48  # handing a task over takes a millisecond or two, so many short calls are joined into this many
LARGEST_BATCH = 8  # calls whose results are held at once; a budget

_worker: ContextVar[Worker | None] = ContextVar("worker")  # not set outside a `workers` block, and None on one core


@contextmanager
def working_as(worker: Worker | None) -> Iterator[None]:
    token = _worker.set(worker)
    try:
        yield
    finally:
        _worker.reset(token)


@contextmanager
def workers(threads: int | None, memory: int | None = None, *, preload: str = "") -> Iterator[None]:
    """Run the block's tasks in at most `threads` processes, which together keep within `memory` bytes.

    By default both are what the machine allows. Inside another such block, or a task, that one's workers serve.
    With `preload`, the processes start at once and import that module, while the caller does.
    """
    if _worker.get(False) is not False:
        yield
        return
    memory = memory or available_memory()
    processes = processes_for(threads or available_threads(), memory)
    pool = Pool(processes, memory, preload) if processes > 1 else None
    try:
        if pool and preload:
            pool.worker.report(("expect", processes))
        with working_as(pool.worker if pool else None):
            yield
    finally:
        if pool:
            pool.close()


def has_helpers() -> bool:
    """Whether tasks can run in other processes."""
    return _worker.get(None) is not None


def is_helper() -> bool:
    """Whether a pool has started this process."""
    worker = _worker.get(None)
    return worker is not None and worker.number != CALLER


def in_order(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    memory: int | Callable[[Item], int] = SMALL_TASK_BYTES,
    *,
    relays: bool = False,
) -> Iterator[Result]:
    """Like `map`, with each call a task. `memory` is the bytes that one needs.

    A sequence is offered whole, and at once. Of any other stream, a few items are drawn ahead for each process.
    With `relays`, the results' arrays can be passed on to other tasks without being copied.
    """
    worker = _worker.get(None)
    if worker is None or (isinstance(items, Sequence) and len(items) < 2):
        return map(function, items)
    return _offered(worker, function, items, memory, relays)


def meanwhile(function: Callable[[], Result], memory: int = SMALL_TASK_BYTES) -> Callable[[], Result]:
    """Offer one task now. What is returned gives its result, once."""
    worker = _worker.get(None)
    return function if worker is None else _offered(worker, call, [function], memory).__next__


def _offered(
    worker: Worker,
    function: Callable[[Item], Any],
    items: Iterable[Item],
    memory: int | Callable[[Item], int],
    relays: bool = False,
) -> Iterator[Any]:
    ahead = len(items) if isinstance(items, Sequence) else AHEAD_PER_PROCESS * worker.terms.processes
    stream = iter(items)
    group = worker.open(function)
    group.relays = relays

    def demand_of(item: Item) -> Demand:
        return Demand(memory(item) if callable(memory) else memory, name=label_of(item) if function is call else "")

    def offer(count: int) -> None:
        if drawn := list(islice(stream, count - group.count)):
            worker.add(group, drawn, [demand_of(item) for item in drawn])

    def results() -> Iterator[Any]:
        try:
            offer(ahead)
            yield None  # from here on, dropping the results closes the group
            index = 0
            while index < group.count:
                yield _result(worker, group, index)
                index += 1
                offer(index + ahead)
        finally:
            worker.close(group)

    next(started := results())
    return started


def _result(worker: Worker, group: Group, index: int) -> Any:
    ended = worker.outcome(group, index)
    assert ended, "a task that follows no other always ends"
    if ended[1].error:  # the others may be writing where the caller is about to clear up
        worker.close(group)
        worker.outcome(group)
    return ended[1].result()


class _Batch(NamedTuple, Generic[Item]):
    items: list[Item]
    memory: int


def _each(function: Callable[[Item], Result], batch: _Batch[Item]) -> list[Result]:
    return [function(item) for item in batch.items]


def in_batches(
    function: Callable[[Item], Result], items: Sequence[Item], memory: int | Callable[[Item], int] = SMALL_TASK_BYTES
) -> Iterator[Result]:
    """`in_order` for many calls, such as one for each window. Neighbours that need little memory make one task."""
    size = min(1 + len(items) // MOST_SHORT_TASKS, LARGEST_BATCH)
    batches: list[_Batch[Item]] = []
    for item in items:
        needed = memory(item) if callable(memory) else memory
        if batches and len(batches[-1].items) < size and max(needed, batches[-1].memory) < SHORT_TASK_BYTES:
            batches[-1] = _Batch([*batches[-1].items, item], max(needed, batches[-1].memory))
        else:
            batches.append(_Batch([item], needed))
    return chain.from_iterable(in_order(partial(_each, function), batches, attrgetter("memory")))


def side_by_side(*functions: Callable[[], Any], memory: int = SMALL_TASK_BYTES) -> list[Any]:
    """The results of functions that do not depend on each other. Give the longest first."""
    return list(in_order(call, functions, memory))


def as_they_end(
    function: Callable[[Item], Any], items: Sequence[Item], demands: Sequence[Demand]
) -> Iterator[tuple[int, Outcome]]:
    """The place and the outcome of each task of a graph. One that is after a task which fails is never run."""
    worker = _worker.get(None)
    if worker is None:
        succeeded: set[int] = set()
        for index, (item, demand) in enumerate(zip(items, demands, strict=True)):
            if succeeded.issuperset(demand.after):
                outcome = attempt(function, item)
                succeeded |= set() if outcome.error else {index}
                yield index, outcome
        return
    group = worker.open(function)
    try:
        worker.add(group, items, demands)
        yield from iter(partial(worker.outcome, group), None)
    finally:
        worker.close(group)
