"""One call at a time in an output folder."""

import errno
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from unbraid.errors import InputError
from unbraid.runtime.files import make_folder

LOCK = ".unbraid.lock"
log = logging.getLogger(__name__)


def _take(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _acquire(path: Path) -> int:
    while True:
        make_folder(path.parent)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _take(descriptor)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                os.close(descriptor)
                cause = "another call of unbraid is writing to this folder"
                raise InputError(path.parent, cause, "Wait until it ends, or choose another --out") from None
            log.warning("%s cannot be locked (%s), so start no second call on it.", path.parent, error.strerror)
        # The last holder may have removed the file after it was opened here.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system drops the lock of a killed process, so none is stale. A new folder that stays empty is removed."""
    new_folders = [path for path in (folder, *folder.absolute().parents) if not path.exists()]
    descriptor = _acquire(folder / LOCK)
    try:
        yield
    finally:
        with suppress(OSError):
            (folder / LOCK).unlink()
            for path in new_folders:
                path.rmdir()
        os.close(descriptor)
