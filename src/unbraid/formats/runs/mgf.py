"""Reading Mascot generic format."""

import math
import re
from collections.abc import Iterator

import numpy as np

from unbraid.formats.runs.source import Source, charge_of, finite
from unbraid.runtime.files import open_binary
from unbraid.runtime.kernels import Array
from unbraid.tables.scan import Scan

BEGIN = b"BEGIN IONS"
END = b"END IONS"
CHUNK_BYTES = 2**20
MAX_SPECTRUM_BYTES = 2**28
PARAMETER = re.compile(rb"^[ \t]*(\w[\w/.\[\]-]*)[ \t]*=(.*)", re.MULTILINE)
COMMENT = re.compile(rb"^[ \t]*[#;!/].*", re.MULTILINE)
NUMBER = re.compile(r"\d+\.?\d*(?:[eE][+-]?\d+)?")
NUMBER_IN_TITLE = re.compile(r"\bscan=(\d+)|\.(\d+)\.\d+(?:\.\d*)?(?:\s|$)")
MOBILITY_KEYS = ("ION_MOBILITY", "1/K0", "INVERSE_REDUCED_ION_MOBILITY")


def read_mgf(source: Source) -> Iterator[Scan]:
    source.acquisition = "dda"
    source.start = 0.0
    defaults: dict[str, str] | None = None
    for position, (before, body) in enumerate(_blocks(source), 1):
        if defaults is None:
            defaults = {key: value for key, value in _parameters(before).items() if key == "CHARGE"}
        try:
            scan = _scan(source, body, defaults)
        except ValueError as error:
            raise source.damaged(f"spectrum {position}: {error}") from None
        if scan:
            yield scan


def _blocks(source: Source) -> Iterator[tuple[bytes, bytes]]:
    """The text in front of each spectrum, and the text inside it."""
    rest = b""
    with open_binary(source.path) as file:
        while chunk := file.read(CHUNK_BYTES):
            *blocks, rest = (rest + chunk.replace(b"\r", b"\n")).split(END)
            for block in blocks:
                before, *bodies = block.split(BEGIN)
                if len(bodies) != 1:
                    raise source.damaged("BEGIN IONS and END IONS do not pair up")
                yield before.removeprefix(b"\xef\xbb\xbf"), bodies[0]
            if len(rest) > MAX_SPECTRUM_BYTES:
                raise source.damaged("a spectrum has no END IONS")
    if BEGIN in rest or (rest.strip() and BEGIN.startswith(rest.strip())):
        raise source.damaged("the last spectrum has no END IONS")


def _parameters(text: bytes) -> dict[str, str]:
    return {key.decode().upper(): value.decode("latin-1").strip() for key, value in PARAMETER.findall(text)}


def _peaks(text: bytes) -> Array:
    """Rows of m/z and intensity. A peak may have a charge or a label after them, or no intensity."""
    lines = text.strip().split(b"\n")
    words = text.split()
    if len(words) == 2 * len(lines) and len(lines[0].split()) == 2 and not COMMENT.search(text):
        return np.array(words, np.float64).reshape(-1, 2)
    rows = [[*row, b"1"][:2] for line in lines if (row := line.split()) and not COMMENT.match(line)]
    return np.array(rows, np.float64).reshape(-1, 2)


def _scan(source: Source, body: bytes, defaults: dict[str, str]) -> Scan | None:
    head_end = body.find(b"\n", body.rfind(b"=")) if b"=" in body else 0
    head, tail = (body, b"") if head_end < 0 else (body[:head_end], body[head_end:])
    parameters = defaults | _parameters(head)
    own_number = re.match(r"(\d+)", parameters.get("SCANS", "")) or NUMBER_IN_TITLE.search(parameters.get("TITLE", ""))
    number = source.unique_number(int(own_number[own_number.lastindex or 0]) if own_number else None)
    if source.skips(2, parameters.get("CHARGE", "").endswith("-")):
        return None
    time = NUMBER.search(parameters.get("RTINSECONDS", ""))
    peaks = _peaks(PARAMETER.sub(b"", head).strip() + tail)
    scan = Scan(number, 2, finite(time[0]) if time else 0.0, *source.peaks(peaks[:, 0], peaks[:, 1]))
    precursor = parameters.get("PEPMASS", "").replace(",", " ").split() or ["0"]
    scan.precursor_mz = finite(precursor[0]) or math.nan
    scan.precursor_intensity = finite(precursor[1]) if len(precursor) > 1 else 0.0
    scan.precursor_charge = charge_of(precursor[2] if len(precursor) > 2 else parameters.get("CHARGE"))
    if mobility := next((parameters[key] for key in MOBILITY_KEYS if parameters.get(key)), None):
        scan.precursor_mobility = finite(mobility.split()[-1])  # Bruker puts the m/z in front
    return scan
