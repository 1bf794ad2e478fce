"""Where things lie in a Thermo .raw file of version 57 to 66. The vendor publishes nothing on it.

The positions are those that the opentfraw project documents. Every fault of a file is a ValueError here.

    file header, sequence row, file info -> a run header for each detector -> scan index, events, trailers, packets
"""

import os
import struct
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from unbraid.runtime.kernels import Array

PREAMBLE_BYTES = {57: 80, 60: 80, 62: 120, 63: 128, 64: 128, 66: 136}  # of a scan event, by file version
VERSION_AT = 36
FILE_HEADER_BYTES = 1356
INJECTION_BYTES = 64
AUTOSAMPLER_BYTES = 24
RUN_HEADER_TAIL = 592 + 13 * 520 + 16  # after the sample's facts, thirteen file names and two numbers
MOST_DETECTORS = 64
LONGEST_TEXT = 2**20
MOST_SCANS = 50_000_000


class Cursor:
    """Reads little-endian values from an open file, and never past its end."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.size = file.seek(0, os.SEEK_END)

    @property
    def position(self) -> int:
        return self._file.tell()

    def at(self, position: int) -> "Cursor":
        if not 0 <= position <= self.size:
            raise ValueError("it points past its own end")
        self._file.seek(position)
        return self

    def skip(self, count: int) -> "Cursor":
        return self.at(self.position + count)

    def take(self, count: int) -> bytes:
        if not 0 <= count <= self.size or len(data := self._file.read(count)) < count:
            raise ValueError("it ends too soon")
        return data

    def values(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(f"<{layout}", self.take(struct.calcsize(f"<{layout}")))

    def count(self, most: int) -> int:
        if (count := int.from_bytes(self.take(4), "little")) > most:
            raise ValueError(f"it gives a count of {count:,} where at most {most:,} can be")
        return count

    def text(self) -> str:
        return self.take(2 * self.count(LONGEST_TEXT)).decode("utf-16-le", "replace").partition("\0")[0]

    def records(self, fields: dict[str, tuple[str, int]], size: int, count: int) -> dict[str, Array]:
        """Some fields, each a type and an offset, of `count` records of `size` bytes. The rest is not kept."""
        types = [kind for kind, _ in fields.values()]
        offsets = [offset for _, offset in fields.values()]
        record = np.dtype({"names": list(fields), "formats": types, "offsets": offsets, "itemsize": size})
        if size * count > self.size - self.position:
            raise ValueError("it ends too soon")
        columns = {name: np.empty(count, record[name]) for name in fields}
        step = max(1, 2**22 // size)
        for first in range(0, count, step):
            part = np.frombuffer(self.take(size * min(step, count - first)), record)
            for name, column in columns.items():
                column[first : first + step] = part[name]
        return columns


class RunHeader(NamedTuple):
    """The last five are addresses in the file."""

    version: int
    first_scan: int
    scans: int
    events: int  # how many scans have one; none do in a triple quadrupole's SRM
    model: str
    index_at: int
    packets_at: int
    error_log_at: int
    events_at: int
    trailers_at: int


def _run_header_addresses(cursor: Cursor, version: int) -> list[int]:
    cursor.at(FILE_HEADER_BYTES + INJECTION_BYTES)
    for _ in range(16):  # the sequence row: names, comments and paths
        cursor.text()
    cursor.skip(4)
    for _ in range(15 if version >= 60 else 0):
        cursor.text()
    cursor.skip(AUTOSAMPLER_BYTES).text()
    detectors = cursor.skip(28).count(MOST_DETECTORS)  # after the date and a data address
    # Each detector has a type, a number and an address; from version 64 a second table has 64-bit addresses.
    if version >= 64:
        return list(cursor.skip(16 + 760 + 8).values("8xQ" * detectors))
    return list(cursor.skip(4).values("8xI" * detectors))


def _run_header(cursor: Cursor, version: int, address: int) -> RunHeader:
    first, last, index_at, packets_at, error_log_at = cursor.at(address).values("8xII12xII4xI")
    events_at, trailers_at, events = cursor.at(address + RUN_HEADER_TAIL).values("III28x")
    if version >= 64:
        index_at, packets_at, error_log_at, events_at, trailers_at = cursor.values("QQ8xQ8xQQ112x")
    try:
        names = [cursor.skip(12).text(), cursor.text()]
    except ValueError:  # the model is only shown
        names = [""]
    model = next((name for name in reversed(names) if name and name.isprintable()), "")
    scans = max(last - first + 1, 0)
    return RunHeader(version, first, scans, events, model, index_at, packets_at, error_log_at, events_at, trailers_at)


def file_version(cursor: Cursor) -> int:
    return int(cursor.at(VERSION_AT).values("I")[0])


def mass_spectrometer(cursor: Cursor, version: int) -> RunHeader | None:
    """The detector whose scans have events. A file may hold UV or pressure traces beside it."""
    addresses = _run_header_addresses(cursor, version)
    if not any(addresses):
        raise ValueError("it has no run header, as when it is copied during acquisition")
    headers = (_run_header(cursor, version, address) for address in addresses if address)
    return next((header for header in headers if 0 < header.scans <= min(header.events, MOST_SCANS)), None)


def scan_index(cursor: Cursor, run: RunHeader) -> dict[str, Array]:
    """For each scan: its minutes, and where its packet starts after `packets_at`."""
    fields = {"minutes": ("<f8", 24), "offset": ("<u8", 72) if run.version >= 64 else ("<u4", 0)}
    return cursor.at(run.index_at).records(fields, {66: 88, 64: 80}.get(run.version, 72), run.scans)
