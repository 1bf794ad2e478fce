"""One call at a time in an output folder."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from unbraid.errors import InputError
from unbraid.runtime import termination
from unbraid.runtime.faults import pass_on_machine_fault
from unbraid.runtime.files import make_folder
from unbraid.runtime.turns import release_lock, take_lock

LOCK = ".unbraid.lock"
log = logging.getLogger(__name__)


def _acquire(folder: Path) -> int | None:
    """None where the file system has no locks."""
    while True:
        make_folder(folder)
        try:
            descriptor = take_lock(folder / LOCK, waits=False)
        except FileNotFoundError:  # the last holder has removed the empty folder
            continue
        except OSError as error:
            pass_on_machine_fault(error)
            log.warning("%s cannot be locked (%s), so start no second call on it.", folder, error.strerror)
            return None
        if descriptor is None:
            cause = "another call of unbraid is writing to this folder"
            raise InputError(folder, cause, "Wait until it ends, or choose another --out")
        return descriptor


def _release(folder: Path, descriptor: int | None, new_folders: list[Path]) -> None:
    with suppress(OSError):
        if descriptor is None:
            (folder / LOCK).unlink()
        else:
            release_lock(folder / LOCK, descriptor)
        for path in new_folders:
            path.rmdir()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system drops the lock of a killed process, so none is stale. A new folder that stays empty is removed."""
    new_folders = [path for path in (folder, *folder.absolute().parents) if not path.exists()]
    release = partial(_release, folder, _acquire(folder), new_folders)
    termination.holders.append(release)
    try:
        yield
    finally:
        termination.holders.remove(release)
        release()
