"""The processes that run tasks, and the messages between them and the scheduler.

They are plain child processes with a pipe each way. `multiprocessing` would import the user's script again wherever it
cannot fork, as on Windows, and none of its pools lets a task open tasks.
"""

import logging
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Any

from unbraid.errors import WorkerLostError
from unbraid.runtime import termination
from unbraid.runtime.faults import OUT_OF_MEMORY
from unbraid.runtime.files import temporary_folder
from unbraid.runtime.scheduler import Resume, Scheduler, Start, TaskId
from unbraid.runtime.task_log import TaskLog
from unbraid.runtime.worker import Event, Export, Report, RunTask, Terms, Worker

IDLE_WORKER_BYTES = 320 * 2**20  # measured: Python, the libraries and the kernels
WORKER_BYTES = 2 * IDLE_WORKER_BYTES  # with less for each, more workers would only wait for memory
AMPLE_WORKER_BYTES = 2 * 2**30  # with this much for each, memory that a task has freed is kept for the next
SECONDS_TO_STOP = 5.0
CALLER = 0  # the number of the calling process's own worker
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")


def messages(pipe: IO[bytes]) -> Iterator[Any]:
    """What comes through a pipe until its other end is closed, even in the middle of a message."""
    with suppress(EOFError, pickle.UnpicklingError, OSError):
        while True:
            yield pickle.load(pipe)


def processes_for(threads: int, memory: int) -> int:
    return max(1, min(threads, memory // WORKER_BYTES))


def _loaded_modules() -> list[str]:
    """A new worker imports them at once, so that it takes no task before it can start on it."""
    return [name for name in list(sys.modules) if name.startswith("unbraid.") and name.split(".")[1] != "cli"]


class Pool:
    """Processes start when there are tasks for them. A task never waits for one: the caller's own worker takes it."""

    def __init__(self, processes: int, memory: int, preload: str = "") -> None:
        self._preload = preload
        folder = Path(tempfile.mkdtemp(prefix="unbraid-tasks-", dir=temporary_folder()))
        self._terms = Terms(processes, folder, memory < processes * AMPLE_WORKER_BYTES)
        self._scheduler = Scheduler(memory)
        self._log = TaskLog()
        self._inbox: SimpleQueue[Report | int | None] = SimpleQueue()  # a number is that of a worker that has ended
        self._own_orders: SimpleQueue[Any] = SimpleQueue()
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._starting: set[int] = set()
        self._taker: dict[TaskId, int] = {}
        self.worker = Worker(CALLER, self._terms, self._inbox.put)
        termination.writers.append(self._end_processes)
        self._threads = [threading.Thread(target=own, daemon=True) for own in (self._direct, self._serve_caller)]
        for thread in self._threads:
            thread.start()

    def _serve_caller(self) -> None:
        for order in iter(self._own_orders.get, None):
            self.worker.obey(order)

    def _direct(self) -> None:
        try:
            for report in iter(self._inbox.get, None):
                if isinstance(report, int):
                    status = self._processes[report].wait()
                    raise MemoryError("in a worker process") if status == OUT_OF_MEMORY else WorkerLostError(status)
                self._starting.discard(report.worker)
                self._log.heard(report)
                for event in report.events:
                    self._take(report.worker, event)
                for order in self._scheduler.orders():
                    self._give(order)
                self._grow(self._scheduler.backlog)
        except BaseException as error:
            self._own_orders.put(error)

    def _take(self, worker: int, event: Event) -> None:
        match event:
            case ("add", group, demands, _):
                self._scheduler.add(worker, group, demands)
            case ("wait", resident, group, index):
                self._scheduler.wait(worker, resident, group, index)
            case ("shrink", resident):
                self._scheduler.shrink(worker, resident)
            case ("finish", outcome, succeeded):
                self._scheduler.finish(worker, outcome, succeeded)
            case ("close", group):
                self._scheduler.close(group)
            case ("exported", task, parcel):
                self._send(self._taker.pop(task), RunTask(task, parcel))
            case ("log", name, level, message):
                logging.getLogger(name).log(level, "%s", message)
            case ("expect", count):
                self._grow(count + 1)

    def _give(self, order: Start | Resume) -> None:
        self._log.ordered(order)
        if isinstance(order, Resume):
            self._send(order.worker, order)
        elif (maker := order.task[0][0]) == order.worker:
            self._send(maker, RunTask(order.task, None))
        else:
            self._taker[order.task] = order.worker
            self._send(maker, Export(order.task))

    def _send(self, worker: int, message: Any) -> None:
        if worker == CALLER:
            self._own_orders.put(message)
        elif pipe := self._processes[worker].stdin:
            with suppress(OSError, ValueError):  # its end is reported by the thread that reads from it
                pipe.write(pickle.dumps(message))
                pipe.flush()

    def _grow(self, backlog: int) -> None:
        """One of the waiting tasks is left to its maker."""
        while len(self._processes) + 1 < self._terms.processes and len(self._starting) + 1 < backlog:
            if self._scheduler.spare_memory < (len(self._starting) + 1) * WORKER_BYTES:
                return
            self._start_process(len(self._processes) + 1)

    def _start_process(self, number: int) -> None:
        # -P and the caller's own path keep a user's files in the current folder from being imported.
        command = [sys.executable, "-P", "-m", "unbraid.runtime.worker_process"]
        environment = os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,  # so that Ctrl-C cannot reach it while it starts
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._processes[number] = process
        self._starting.add(number)
        modules = [self._preload] if self._preload else _loaded_modules()
        self._send(number, (number, self._terms, logging.getLogger("unbraid").getEffectiveLevel(), modules))
        threading.Thread(target=self._read, args=(number,), daemon=True).start()

    def _read(self, number: int) -> None:
        try:
            if pipe := self._processes[number].stdout:
                with pipe:
                    for report in messages(pipe):
                        self._inbox.put(report)
        except MemoryError as error:  # the caller would else wait for ever
            self._own_orders.put(error)
        else:
            self._inbox.put(number)

    def close(self) -> None:
        """End every process, whatever it is doing. Each first removes the files that it has not finished."""
        self.worker.report()
        self._inbox.put(None)
        self._threads[0].join()
        self._own_orders.put(None)
        self._threads[1].join()
        self._end_processes()
        termination.writers.remove(self._end_processes)
        self._log.write()

    def _end_processes(self) -> None:
        processes = dict(self._processes)
        for number, process in processes.items():
            if number in self._starting:
                process.kill()
            with suppress(OSError):
                process.stdin.close()  # type: ignore[union-attr]
        for process in processes.values():
            try:
                process.wait(SECONDS_TO_STOP)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
        shutil.rmtree(self._terms.folder, ignore_errors=True)
