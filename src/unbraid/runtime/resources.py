"""The threads and memory that this process may use, and an ordered thread pool."""

import ctypes
import gc
import math
import os
import platform
import re
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import chain
from operator import call
from pathlib import Path
from typing import Any, TypeVar

from unbraid.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
CGROUP, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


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
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**34
    return min(chain([physical], *_cgroup_limits("", "memory.max"), *_cgroup_limits("memory", "memory.limit_in_bytes")))


def parse_memory(text: str) -> int:
    """Bytes in a size such as 8GB, 8.GB or 512 MiB; units are powers of 1024."""
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)[.\s]*([MGT])(?:I?B)?\s*", text.upper())
    if not match or float(match[1]) == 0:
        raise InputError("--memory", f"'{text}' is not a size", "Write it as in 8GB or 512MB")
    return int(float(match[1]) * 1024 ** (2 + "MGT".index(match[2])))


def map_in_order(function: Callable[[Item], Result], items: Iterable[Item], threads: int | None) -> Iterator[Result]:
    """Like `map`, on threads. Results keep the order of `items`, and few are held at once."""
    threads = threads or available_threads()
    if threads == 1:
        yield from map(function, items)
        return
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()


def side_by_side(threads: int | None, *functions: Callable[[], Any]) -> list[Any]:
    """The results of functions that do not depend on each other."""
    return list(map_in_order(call, functions, threads))


def peak_memory() -> int | None:
    """The most bytes that this process has held so far, where the system tells."""
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def keep_freed_memory() -> None:
    """Ask glibc to reuse freed arrays instead of returning them. Fresh pages are slow in virtual machines.

    Threads and Arrow share the heap, as memory that one of them frees would otherwise be lost to the rest. Python
    looks for cycles less often too, as nearly all that it would look at are modules.
    """
    gc.set_threshold(10_000)
    if platform.libc_ver()[0] == "glibc":
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        trim_threshold, most_mappings, most_arenas = -1, -4, -8
        libc = ctypes.CDLL(None)
        libc.mallopt(most_mappings, 0)
        libc.mallopt(most_arenas, 1 + available_threads() // 8)
        libc.mallopt(trim_threshold, 512 * 2**20)
