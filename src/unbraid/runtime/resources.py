"""The cores and the memory that this process may use, and what it does use."""

import atexit
import ctypes
import gc
import math
import mmap
import os
import platform
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import chain
from pathlib import Path

from unbraid.errors import InputError
from unbraid.runtime import windows

CGROUP = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
M_TRIM_THRESHOLD = -1  # this and the next two are from glibc's malloc.h
M_MMAP_MAX = -4
M_ARENA_MAX = -8
KEPT_BYTES = 512 * 2**20  # a budget
# Measured: the libraries alone take 675 MB of addresses and 275 MB of data. The rest is for the kernels.
LEAST_ADDRESS_SPACE = 768 * 2**20
LEAST_DATA = 384 * 2**20
BUFFERED_SIZE = 256  # of a matrix for which OpenBLAS takes its buffer


def _cgroup_limits(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in some files of this process's cgroup, and of each above it. Version 2 has no controller's name."""
    groups = {Path()}
    with suppress(OSError, ValueError):
        for _, controllers, place in (line.split(":", 2) for line in MEMBERSHIP.read_text().splitlines()):
            if controller in controllers.split(","):
                own = Path(place.lstrip("/"))
                groups |= {own, *own.parents}
    for folder in (CGROUP / controller / group for group in groups):
        with suppress(OSError, ValueError):  # absent, or the word "max"
            yield [int(word) for name in names for word in (folder / name).read_text().split()]


def available_threads() -> int:
    """The cores that the CPU affinity and the quota of a container or a cluster's job allow."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [*_cgroup_limits("", "cpu.max"), *_cgroup_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([cores, *(math.ceil(quota / period) for quota, period in quotas if quota > 0)])


def available_memory() -> int:
    """Bytes of physical memory, or the limit of a container or a cluster's job where that is lower."""
    if sys.platform == "win32":
        return windows.physical_memory()
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(chain([physical], *_cgroup_limits("", "memory.max"), *_cgroup_limits("memory", "memory.limit_in_bytes")))


def parse_memory(text: str) -> int:
    """Bytes in a size such as 8GB, 8.GB or 512 MiB; units are powers of 1024."""
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)[.\s]*([MGT])(?:I?B)?\s*", text.upper())
    if not match or float(match[1]) == 0:
        raise InputError("--memory", f"'{text}' is not a size", "Write it as in 8GB or 512MB")
    return int(float(match[1]) * 1024 ** (2 + "MGT".index(match[2])))


def require_address_space() -> None:
    """Under a `ulimit`, see that the libraries fit. OpenBLAS would try for ever to get its buffer, so it does now."""
    if sys.platform == "win32":
        return
    import resource

    limits = {"-v": (resource.RLIMIT_AS, LEAST_ADDRESS_SPACE), "-d": (resource.RLIMIT_DATA, LEAST_DATA)}
    for flag, (kind, least) in limits.items():
        if (limit := resource.getrlimit(kind)[0]) == resource.RLIM_INFINITY:
            continue
        if limit < least:
            raise MemoryError(f"`ulimit {flag}` allows {limit >> 20} MB, and at least {least >> 20} MB are needed")
        _take_blas_buffers()


def _take_blas_buffers() -> None:
    import numpy as np

    matrix = np.ones((BUFFERED_SIZE, BUFFERED_SIZE))
    np.matmul(matrix, matrix)
    with suppress(ModuleNotFoundError):  # a stage's image may have no SciPy, which brings an OpenBLAS of its own
        from scipy.linalg.blas import dgemm

        dgemm(1.0, matrix, matrix)


def peak_memory() -> int:
    """The most bytes that this process has held so far."""
    if sys.platform == "win32":
        return windows.process_memory().peak
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def resident_memory() -> int:
    """The bytes that this process holds now; where the system does not tell, the most that it has held."""
    if sys.platform == "win32":
        return windows.process_memory().resident
    try:
        return int(Path("/proc/self/statm").read_bytes().split()[1]) * mmap.PAGESIZE
    except OSError:
        return peak_memory()


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def release_memory() -> None:
    """Return to the system what `prepare_process` keeps."""
    if libc := _glibc():
        libc.malloc_trim(0)


def prepare_process() -> None:
    """Set up a process that is ours alone. Call it before NumPy and Arrow are imported.

    glibc is asked to reuse freed arrays instead of returning them, as fresh pages are slow in virtual machines. Python
    looks for cycles less often, as nearly all that it would look at are modules.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the cores are for tasks
    sys.setswitchinterval(0.0005)  # the threads that pass messages wait this long for the GIL
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)  # the last look for cycles would take a third of a second
    if libc := _glibc():
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        libc.mallopt(M_MMAP_MAX, 0)
        libc.mallopt(M_ARENA_MAX, 1)
        libc.mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)
