"""What Windows tells of memory. The structures are MEMORYSTATUSEX and PROCESS_MEMORY_COUNTERS."""

import ctypes
from typing import Any, NamedTuple

OWN_PROCESS = ctypes.c_void_p(-1)


class _MemoryStatus(ctypes.Structure):
    _fields_ = (
        ("size", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


class _Counters(ctypes.Structure):
    _fields_ = (
        ("size", ctypes.c_uint32),
        ("page_faults", ctypes.c_uint32),
        ("peak_working_set", ctypes.c_size_t),
        ("working_set", ctypes.c_size_t),
        ("others", ctypes.c_size_t * 6),
    )


class ProcessMemory(NamedTuple):
    resident: int
    peak: int


def _call(name: str, *arguments: Any) -> None:
    system: Any = ctypes  # these names are only there on Windows
    if not getattr(system.windll.kernel32, name)(*arguments):
        raise system.WinError()


def physical_memory() -> int:
    status = _MemoryStatus(ctypes.sizeof(_MemoryStatus))
    _call("GlobalMemoryStatusEx", ctypes.byref(status))
    return int(status.physical)


def process_memory() -> ProcessMemory:
    counters = _Counters(ctypes.sizeof(_Counters))
    _call("K32GetProcessMemoryInfo", OWN_PROCESS, ctypes.byref(counters), counters.size)
    return ProcessMemory(counters.working_set, counters.peak_working_set)
