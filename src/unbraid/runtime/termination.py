"""Leaving nothing behind when a signal ends the call, as a cluster's does at a job's time limit."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

from unbraid.runtime.files import abandon_unfinished

SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGXCPU", "SIGBREAK") if hasattr(signal, name)]
STANDARD_ERROR = 2

# Each entry stops what may still be writing files. Those are then removed, and last the holders give up their locks.
writers: list[Callable[[], None]] = []
holders: list[Callable[[], None]] = []


def _end(number: int, _: FrameType | None) -> None:
    """It raises nothing, as numba turns an exception inside a call into one that looks like the failure of a run."""
    for own in SIGNALS:
        signal.signal(own, signal.SIG_IGN)
    try:
        for tidy in (*writers, abandon_unfinished, *holders):
            tidy()
        with suppress(OSError):
            message = f"error: stopped by {signal.Signals(number).name}. Repeat the command to go on.\n"
            os.write(STANDARD_ERROR, message.encode())
    finally:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
        os._exit(128 + number)  # the first process of a container is not ended by a signal that it does not handle


@contextmanager
def tidying_on_signals() -> Iterator[None]:
    """For a process that is ours alone. A signal that it was told to ignore, as by nohup, stays ignored."""
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in SIGNALS if is_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, _end)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
