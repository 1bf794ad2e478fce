"""Processes taking turns at a piece of work."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

SECONDS_BETWEEN_TRIES = 0.05  # short beside any work that is worth a turn; Windows has no lock that waits without end


def _try_to_lock(descriptor: int) -> bool:
    """False while another process holds the lock."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def _wait_for(path: Path) -> int:
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            while not _try_to_lock(descriptor):
                time.sleep(SECONDS_BETWEEN_TRIES)
            # The last holder may have removed the file after it was opened here.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), path.stat()):
                    return descriptor
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)


@contextmanager
def own_turn(path: Path) -> Iterator[None]:
    """Wait until no other process holds the lock file `path`. The system drops the lock of a process that dies.

    Where the file cannot be made or locked, all go ahead at once, so the work must be safe to do twice.
    """
    try:
        descriptor = _wait_for(path)
    except OSError:
        descriptor = None
    try:
        yield
    finally:
        if descriptor is not None:
            with suppress(OSError):
                path.unlink()
            os.close(descriptor)
