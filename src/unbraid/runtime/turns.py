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


def take_lock(path: Path, *, waits: bool) -> int | None:
    """The descriptor of the locked file; None if another process holds it. The system frees that of one that dies."""
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            while not (is_locked := _try_to_lock(descriptor)) and waits:
                time.sleep(SECONDS_BETWEEN_TRIES)
            # The last holder may have removed the file after it was opened here.
            with suppress(FileNotFoundError):
                if is_locked and os.path.samestat(os.fstat(descriptor), path.stat()):
                    return descriptor
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)
        if not is_locked:
            return None


def release_lock(path: Path, descriptor: int) -> None:
    """Windows removes no file that is open, which also keeps it there for whoever has opened it meanwhile."""
    if sys.platform == "win32":
        os.close(descriptor)
    with suppress(OSError):
        path.unlink()
    if sys.platform != "win32":
        os.close(descriptor)


@contextmanager
def own_turn(path: Path) -> Iterator[None]:
    """Wait until no other process holds the lock file `path`.

    Where the file cannot be made or locked, all go ahead at once, so the work must be safe to do twice.
    """
    try:
        descriptor = take_lock(path, waits=True)
    except OSError:
        descriptor = None
    try:
        yield
    finally:
        if descriptor is not None:
            release_lock(path, descriptor)
