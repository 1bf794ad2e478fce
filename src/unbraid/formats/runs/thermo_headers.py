"""A Thermo scan's two headers: its event, which says what was asked for, and its trailer, what the instrument chose."""

import re
from typing import NamedTuple

import numpy as np

from unbraid.formats.runs.thermo_layout import PREAMBLE_BYTES, Cursor, RunHeader
from unbraid.runtime.kernels import Array

# In an event's preamble.
POLARITY_AT = 4
LEVEL_AT = 6
DEPENDENT_AT = 10
ANALYSER_AT = 40
ION_TRAP = 0
ACTIVATIONS = {0: "cid", 2: "ecd", 4: "etd", 5: "hcd", 7: "cid"}  # the vendor's numbers; 7 is supplemental activation
MOST_LISTED = 1000  # reactions, ranges or other items in one event
# A trailer's fields by their type code.
NUMBER_TYPES = {
    1: "i1",
    2: "u1",
    3: "u1",
    4: "u1",
    5: "u1",
    6: "<i2",
    7: "<u2",
    8: "<i4",
    9: "<u4",
    10: "<f4",
    11: "<f8",
}
CHARACTER_BYTES = {0: 0, 12: 1, 13: 2}  # a heading, text, and wide text
TRAILER_FIELDS = {
    "Charge State:": "charge",
    "Monoisotopic M/Z:": "monoisotopic",
    "MS2 Isolation Width:": "width",
    "MS2 Isolation Offset:": "offset",
    "FAIMS CV:": "voltage",
    "FAIMS Voltage On:": "voltage_on",
}
SEARCHED_BYTES = 2**24
MOST_FIELDS = 1000
LONGEST_LABEL = 200


class Reaction(NamedTuple):
    target: float  # m/z
    width: float
    energy: float
    flags: int  # bit 0 says that the energy is valid, and the next eight bits are the activation
    offset: float = 0.0  # of the window's centre from the target

    @property
    def activation(self) -> str:
        return ACTIVATIONS.get(self.flags >> 1 & 0xFF, "")


class Event(NamedTuple):
    negative: bool
    level: int
    dependent: bool  # the instrument chose its precursor
    in_ion_trap: bool
    reactions: list[Reaction]
    ranges: list[tuple[float, float]]  # recorded m/z
    calibration: tuple[float, ...]  # turns a profile's frequencies into m/z


def read_event(cursor: Cursor, version: int) -> Event:
    """The event at the cursor, which is left at the next one. Each gives its own length, by counted lists."""
    preamble = cursor.take(PREAMBLE_BYTES[version])
    if preamble[POLARITY_AT] > 2:  # negative, positive or unknown
        raise ValueError("its scan events are out of step")
    count = cursor.count(MOST_LISTED)
    if version >= 66:
        reactions = [Reaction(*cursor.values("dddI20xd")) for _ in range(count)]
    else:
        reactions = [Reaction(*cursor.values("dddI4x")) for _ in range(count)]
    ranges = [cursor.values("dd") for _ in range(cursor.count(MOST_LISTED))]
    calibration = cursor.values(f"{cursor.count(MOST_LISTED)}d")
    for size in (8, 16, 2) if version >= 66 else (8, 16):  # energies in the source, their ranges, and a name
        cursor.take(size * cursor.count(MOST_LISTED))
    negative = preamble[POLARITY_AT] == 0
    dependent = preamble[DEPENDENT_AT] == 1
    return Event(
        negative, preamble[LEVEL_AT], dependent, preamble[ANALYSER_AT] == ION_TRAP, reactions, ranges, calibration
    )


def event_addresses(cursor: Cursor, run: RunHeader) -> Array:
    """Walking through all events also shows that they are understood: the last must end where the trailers begin."""
    if run.events * PREAMBLE_BYTES[run.version] > cursor.size:
        raise ValueError("it ends too soon")
    addresses = np.empty(run.events, np.int64)
    cursor.at(run.events_at + 4)
    for number in range(run.events):
        addresses[number] = cursor.position
        read_event(cursor, run.version)
    if run.events_at < run.trailers_at < cursor.position:
        raise ValueError("its scan events are out of step")
    return addresses


def _schema(cursor: Cursor) -> tuple[dict[str, tuple[str, int]], int]:
    """The wanted fields of the description at the cursor, and the size of a trailer."""
    fields = {}
    size = 0
    for _ in range(cursor.count(MOST_FIELDS)):
        code = cursor.count(max(CHARACTER_BYTES))
        length = cursor.count(2**16)
        label = cursor.take(2 * cursor.count(LONGEST_LABEL)).decode("utf-16-le", "replace").strip()
        if code in NUMBER_TYPES and label in TRAILER_FIELDS:
            fields[TRAILER_FIELDS[label]] = NUMBER_TYPES[code], size
        size += np.dtype(NUMBER_TYPES[code]).itemsize if code in NUMBER_TYPES else length * CHARACTER_BYTES[code]
    return fields, size


def _schema_around(cursor: Cursor, run: RunHeader, text: bytes, label: str) -> tuple[dict[str, tuple[str, int]], int]:
    """That which holds the first `label` in the `text` behind the error log; empty if there is none."""
    place = text.find(label.encode("utf-16-le"))
    first = max(place - MOST_FIELDS * 100, 0)
    # A count of fields, a type code, and then a length and the length of a label that both fit in two bytes.
    for start in re.finditer(rb"(?s)(?=..\0\0[\0-\x0d]\0\0\0..\0\0.\0\0\0)", text[first : max(place, 0)]):
        try:
            fields, size = _schema(cursor.at(run.error_log_at + first + start.start()))
        except ValueError:
            continue
        if TRAILER_FIELDS[label] in fields:
            return fields, size
    return {}, 0


def read_trailers(cursor: Cursor, run: RunHeader) -> dict[str, Array]:
    """The fields of TRAILER_FIELDS that this instrument writes, for each scan; empty if they are not found.

    Their description lies at no fixed place behind the error log. It is known by a count and then that many fields,
    with a wanted one among them.
    """
    text = cursor.at(run.error_log_at).take(min(SEARCHED_BYTES, cursor.size - run.error_log_at))
    for label in TRAILER_FIELDS:
        fields, size = _schema_around(cursor, run, text, label)
        if fields:
            return cursor.at(run.trailers_at).records(fields, size, run.scans)
    return {}
