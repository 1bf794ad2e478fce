"""Telling the machine's faults from an input's.

A reader takes whatever its library raises for damage, and libraries report a full disk or a failed allocation by the
same classes. So every handler that blames an input first calls `pass_on_machine_fault`.
"""

import errno
import re
import sqlite3
from collections.abc import Iterator

OUT_OF_MEMORY = 137  # an exit status, as if the kernel had killed the process, so that Nextflow retries it with more
FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
TOO_MANY_FILES = (errno.EMFILE, errno.ENFILE)
UNREACHABLE = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN, errno.EHOSTDOWN, errno.EHOSTUNREACH)
# From winerror.h. Python gives most of these as EINVAL.
WINDOWS_ERRORS = {
    8: errno.ENOMEM,
    14: errno.ENOMEM,
    1450: errno.ENOMEM,
    1455: errno.ENOMEM,  # the paging file is too small
    39: errno.ENOSPC,
    1295: errno.EDQUOT,
    59: errno.EIO,  # this and the next two: a share has gone away
    64: errno.EIO,
    121: errno.EIO,
    1117: errno.EIO,
}
SQLITE_ERRORS = {sqlite3.SQLITE_NOMEM: errno.ENOMEM, sqlite3.SQLITE_FULL: errno.ENOSPC, sqlite3.SQLITE_IOERR: errno.EIO}
# Libraries that give no code: zstd, zlib, expat, HDF5, Arrow, C++, threads, and the loader of shared libraries.
NO_MEMORY = re.compile(
    r"Allocation error|not enough memory|out of memory|Error -4 while|memory allocation failed|bad_alloc"
    r"|can't start new thread|Failed to launch worker thread|failed to map segment|[Cc]annot allocate memory"
)


def _with_causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def _code(error: BaseException) -> int | None:
    if isinstance(error, MemoryError):
        return errno.ENOMEM
    if isinstance(error, sqlite3.Error):
        return SQLITE_ERRORS.get(getattr(error, "sqlite_errorcode", 0) & 0xFF)
    if isinstance(error, OSError) and error.errno:
        return WINDOWS_ERRORS.get(getattr(error, "winerror", 0), error.errno)
    # These two quote an input, which may hold any words.
    quotes_input = type(error) in (ValueError, KeyError) or type(error).__module__.startswith("unbraid.")
    return errno.ENOMEM if not quotes_input and NO_MEMORY.search(str(error)) else None


def machine_fault(error: BaseException) -> MemoryError | OSError | None:
    """The fault of the machine that is `error` or led to it, as one of these two classes."""
    for cause in _with_causes(error):
        if (code := _code(cause)) == errno.ENOMEM:
            return cause if isinstance(cause, MemoryError) else MemoryError(str(cause))
        if code in (*FULL, *TOO_MANY_FILES, *UNREACHABLE):
            return cause if isinstance(cause, OSError) else OSError(code, str(cause))
    return None


def pass_on_machine_fault(error: BaseException) -> None:
    if fault := machine_fault(error):
        raise fault


def disk_message(error: OSError | sqlite3.Error) -> str:
    """The cause and the remedy of a failure to read or write."""
    code = _code(error)
    text = str(error).strip().rstrip(".")
    if code in FULL:
        remedy = "Check the disk of the results, and that of TMPDIR; make room, then repeat the command"
        return f"a disk is full, or a quota is used up ({text}). {remedy}"
    if code in TOO_MANY_FILES:
        return f"too many files are open ({text}). Raise `ulimit -n`, or use fewer --threads"
    if code in UNREACHABLE:
        return f"a disk or a network share failed ({text}). Check the disk, then repeat the command"
    return f"{text}. Check the disk and its permissions, then repeat the command"
