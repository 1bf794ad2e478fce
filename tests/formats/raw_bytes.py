"""Small Thermo .raw files, with only what the reader looks at filled in."""

import struct
from typing import NamedTuple

import numpy as np

FIELDS = [(0, 0, "=== Scan ==="), (12, 7, "Note:"), (6, 0, "Charge State:"), (11, 0, "Monoisotopic M/Z:")]
FIELDS += [(10, 0, "MS2 Isolation Width:"), (10, 0, "MS2 Isolation Offset:"), (3, 0, "FAIMS Voltage On:")]
FIELDS += [(10, 0, "FAIMS CV:")]


class Made(NamedTuple):
    reactions: tuple = ()  # of target, width and offset
    ranges: tuple = ((350.0, 1200.0),)
    name: str = ""
    dependent: bool = False
    negative: bool = False
    profile: bool = False
    trailer: tuple = (0, 0.0, 0.0, 0.0, False, 0.0)


def text(words):
    return struct.pack("<I", len(words)) + words.encode("utf-16-le")


def counted(layout, items):
    return struct.pack("<I", len(items)) + b"".join(struct.pack(layout, *item) for item in items)


def event(scan, version):
    preamble = bytearray({57: 80, 62: 120, 63: 128, 64: 128, 66: 136}[version])
    preamble[4], preamble[6], preamble[10] = not scan.negative, 1 + bool(scan.reactions), scan.dependent
    preamble[40] = 4  # an Orbitrap
    if version == 66:
        reactions = counted("<ddd24xd", [(target, width, 30, offset) for target, width, offset in scan.reactions])
    else:
        reactions = counted("<ddd8x", [(target, width, 30) for target, width, _ in scan.reactions])
    lists = counted("<dd", scan.ranges) + counted("<d", []) + counted("<d", [(1.0,)]) + counted("<dd", [])
    return preamble + reactions + lists + text(scan.name) * (version == 66)


def packet(scan):
    """Each segment has one peak, 10 Th above its start."""
    bell = np.array([0, 2, 6, 9, 6, 2, 0], "<f4").tobytes()
    profile = b"".join(struct.pack("<ddIIII", low, 0.1, 1, 999, 97, 7) + bell for low, _ in scan.ranges) * scan.profile
    centroids = b"".join(counted("<ff", [(low + 10, 9)]) for low, _ in scan.ranges) * (not scan.profile)
    head = struct.pack("<IIII16x", len(scan.ranges), len(profile) // 4, len(centroids) // 4, 0)
    return head + bytes(8 * len(scan.ranges)) + profile + centroids


def raw_bytes(scans, version=66, method=""):
    wide = version >= 64
    head = (b"\x01\xa1" + "Finnigan".encode("utf-16-le")).ljust(36, b"\0") + struct.pack("<I", version)
    head = (
        head.ljust(1420, b"\0")
        + text("a") * 15
        + text(method)
        + bytes(4)
        + text("") * 15 * (version >= 60)
        + bytes(24)
        + text("")
    )
    head += bytes(28) + struct.pack("<I", 1)
    run_at = len(head) + (800 if wide else 16)
    head += struct.pack("<792xQ", run_at) if wide else struct.pack("<12xI", run_at)
    packets = [packet(scan) for scan in scans]
    index = b"".join(
        struct.pack("<I20xd40xQ8x", offset, number / 60, offset)[: {66: 88, 64: 80}.get(version, 72)]
        for number, offset in enumerate(np.cumsum([0, *map(len, packets[:-1])]), 1)
    )
    schema = (
        bytes(6) + struct.pack("<I", len(FIELDS)) + b"".join(struct.pack("<II", *f[:2]) + text(f[2]) for f in FIELDS)
    )
    events = struct.pack("<I", len(scans)) + b"".join(event(scan, version) for scan in scans)
    trailers = b"".join(struct.pack("<7xhdff?f", *scan.trailer) for scan in scans)
    model = bytes(12) + text("") + text("Made up")
    parts = [model, b"".join(packets), schema, index, events, trailers]
    packets_at, log_at, index_at, events_at, trailers_at, _ = run_at + 7408 + 168 * wide + np.cumsum([*map(len, parts)])
    run = struct.pack("<8xII12xII4xI", 1, len(scans), index_at, packets_at, log_at).ljust(7368, b"\0")
    run += struct.pack("<III28x", events_at, trailers_at, len(scans))
    run += struct.pack("<QQ8xQ8xQQ112x", index_at, packets_at, log_at, events_at, trailers_at) * wide
    return head + run + b"".join(parts)
