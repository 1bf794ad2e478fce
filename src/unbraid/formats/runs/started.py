"""When a run was acquired, where its file says so."""

import re
import struct
from datetime import UTC, datetime, timedelta

from unbraid.formats.runs.source import Source
from unbraid.runtime.files import open_binary

HEAD_BYTES = 2**20  # in which an mzML's run begins
RUN_STAMP = re.compile(rb"""<run\s[^>]*?startTimeStamp\s*=\s*["']([^"']{1,64})""")
THERMO_MAGIC = b"\x01\xa1"
THERMO_STAMP = 40  # the byte at which its header has the tenths of microseconds since 1601


def _stamp(source: Source) -> datetime | None:
    if source.started or not source.path.is_file():
        return datetime.fromisoformat(source.started)
    with open_binary(source.path) as file:
        head = file.read(HEAD_BYTES)
    if head.startswith(THERMO_MAGIC) and (ticks := struct.unpack_from("<Q", head, THERMO_STAMP)[0]):
        return datetime(1601, 1, 1, tzinfo=UTC) + timedelta(microseconds=ticks // 10)
    found = RUN_STAMP.search(head)
    return datetime.fromisoformat(found[1].decode()) if found else None


def started(source: Source) -> str | None:
    """In UTC, so that texts sort as their times do. A time without a zone is taken as UTC."""
    try:
        stamp = _stamp(source)
        return stamp.replace(tzinfo=stamp.tzinfo or UTC).astimezone(UTC).isoformat("T", "seconds") if stamp else None
    except (ValueError, OverflowError):
        return None
