"""The program of a process that a pool starts. It takes orders on standard input, and ends when that does."""

import importlib
import logging
import os
import pickle
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import IO, Any

from unbraid.runtime import tasks
from unbraid.runtime.faults import OUT_OF_MEMORY, machine_fault
from unbraid.runtime.files import abandon_unfinished
from unbraid.runtime.pool import messages
from unbraid.runtime.resources import prepare_process, require_address_space
from unbraid.runtime.worker import Report, Worker


class _Forwarder(logging.Handler):
    """The calling process shows the lines, wherever its user sends them."""

    def __init__(self, worker: Worker) -> None:
        super().__init__()
        self._worker = worker

    def emit(self, record: logging.LogRecord) -> None:
        self._worker.report(("log", record.name, record.levelno, record.getMessage()))


def _send(pipe: IO[bytes], lock: threading.Lock, report: Report) -> None:
    with lock, suppress(OSError):  # the caller is gone, and `_listen` is about to end this process
        pipe.write(pickle.dumps(report))
        pipe.flush()


def _listen(worker: Worker, orders: Iterator[Any]) -> None:
    """The orders end when the caller is done, and also when it is killed."""
    try:
        for order in orders:
            worker.obey(order)
        abandon_unfinished()
        shutil.rmtree(worker.terms.folder, ignore_errors=True)
    finally:
        os._exit(0)


def serve() -> None:
    prepare_process()
    # A terminal or a cluster signals all processes at once. The caller answers for them, and these follow it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    pipe = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that no stray print is taken for a report
    orders = messages(sys.stdin.buffer)
    if not (greeting := next(orders, None)):
        return
    number, terms, log_level, modules = greeting
    worker = Worker(number, terms, partial(_send, pipe, threading.Lock()))
    threading.Thread(target=_listen, args=(worker, orders), daemon=True).start()
    logger = logging.getLogger("unbraid")
    logger.handlers = [_Forwarder(worker)]
    logger.setLevel(log_level)
    with suppress(MemoryError):  # a caller from Python has set the limit, and a task will meet it
        require_address_space()
    for name in modules:
        importlib.import_module(name)
    with tasks.working_as(worker):
        worker.outcome(None)


if __name__ == "__main__":
    try:
        serve()
    except Exception as error:
        if not isinstance(machine_fault(error), MemoryError):
            raise
        abandon_unfinished()
        os._exit(OUT_OF_MEMORY)  # the caller says so
