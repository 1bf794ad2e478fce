"""What msp, sptxt and mzSpecLib share: each spectrum is some lines of attributes, then a line for each peak."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.errors import InputError
from unbraid.formats.libraries.annotations import read_annotations
from unbraid.formats.libraries.entries import Batch
from unbraid.formats.libraries.fragments import SHORTEST_ION, Fragments
from unbraid.formats.libraries.text_chunks import text_chunks
from unbraid.tables.columns import numbers

LONGEST_SPECTRUM = 2**26  # characters
# Blanks or semicolons between the numbers leave room for a decimal comma; commas between them do not.
PEAK_LINES = [
    rf"^(?P<mz>{number}){between}(?P<intensity>{number})(?:{between}(?P<annotation>.*))?$"
    for number, between in (
        (r"\d+(?:[.,]\d*)?(?:[eE][+-]?\d+)?", r'"?\s*[\s;]\s*"?'),
        (r"\d+(?:\.\d*)?(?:[eE][+-]?\d+)?", r'"?\s*,\s*"?'),
    )
]


class Header(NamedTuple):
    """What a spectrum's attributes say. Unknown numbers are NaN."""

    modified_sequence: str
    charge: float
    mz: float
    retention: float
    mobility: float
    protein_group: str
    group_names: str
    group_genes: str
    peaks: float
    is_decoy: bool


def number_in(text: str | None) -> float:
    """NaN for no text. A ValueError says what is wrong with any other that is no number."""
    if not text or text.strip().lower() in ("", "na", "n/a", "nan", "none", "null"):
        return np.nan
    if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|\.\d+)([eE][+-]?\d+)?", text := text.strip(), re.ASCII):
        raise ValueError(f"'{text[:40]}' is no plain number")
    return float(text.replace(",", "."))


def _lines(text: str) -> pa.Array:
    """Without what a spreadsheet adds: padding, and quotes around cells."""
    lines = pc.utf8_trim(pc.split_pattern(pa.array([text]), "\n").flatten(), " \t,;")
    if '"' in text and pc.any(quoted := pc.starts_with(lines, '"')).as_py():
        cells = pc.replace_substring_regex(lines, r'^"((?:[^"]|"")*)"(?:[\t,;]"")*', r"\1")
        lines = pc.if_else(quoted, pc.utf8_trim(pc.replace_substring(cells, '""', '"'), " \t,;"), lines)
    return lines.filter(pc.and_(pc.not_equal(lines, ""), pc.invert(pc.starts_with(lines, "#"))))


def _peaks(path: Path, lines: pa.Array, entry: np.ndarray) -> Fragments:
    cells = pc.extract_regex(lines, PEAK_LINES[0])
    if cells.null_count:
        cells = pc.coalesce(cells, pc.extract_regex(lines, PEAK_LINES[1]))
    if cells.null_count:
        cause = f"the line '{lines.filter(cells.is_null())[0].as_py()[:60]}' is no peak"
        raise InputError(path, cause, "Write an m/z and an intensity on each peak's line, or copy the file again")
    mz, intensity = (
        numbers(pc.replace_substring(cells.field(name), ",", ".").cast(pa.float64())) for name in ("mz", "intensity")
    )
    y, number, charge, loss = read_annotations(cells.field("annotation"))
    return Fragments(entry, mz, intensity, y, number * (number >= SHORTEST_ION), charge, numbers(loss))


def _batch(path: Path, lines: pa.Array, opens: np.ndarray, read_header: Callable[[list[str]], Header]) -> Batch:
    spectrum = np.cumsum(opens) - 1
    is_peak = numbers(pc.match_substring_regex(lines, r"^\d"))
    attributes = lines.filter(~is_peak).to_pylist()
    bounds = [*np.flatnonzero(opens[~is_peak]).tolist(), len(attributes)]
    headers = []
    for number, found in enumerate(np.bincount(spectrum[is_peak], minlength=len(bounds) - 1).tolist()):
        own = attributes[bounds[number] : bounds[number + 1]]
        try:
            headers.append(read_header(own))
            if headers[-1].peaks not in (found, 0) and not np.isnan(headers[-1].peaks):
                raise ValueError(f"it has {found} of its {headers[-1].peaks:.0f} peaks, so it is cut off or damaged")
        except ValueError as error:
            raise InputError(
                path, f"in '{own[0][:80]}': {error}", "Correct that entry, or copy the file again"
            ) from None
    is_target = np.array([not header.is_decoy for header in headers])
    is_peak &= is_target[spectrum]
    targets = [header for header in headers if not header.is_decoy]
    precursors = {name: [header[at] for header in targets] for at, name in enumerate(Header._fields)}
    return Batch(precursors, _peaks(path, lines.filter(is_peak), (np.cumsum(is_target) - 1)[spectrum[is_peak]]))


def read_spectra(
    path: Path,
    opening: str,
    read_header: Callable[[list[str]], Header],
    read_preamble: Callable[[list[str]], object] = len,
) -> Iterator[Batch]:
    """`opening` is a pattern for a spectrum's first line. `read_preamble` gets the lines before the first spectrum."""
    pending = pa.array([], pa.string())
    has_begun = False
    for text in text_chunks(path):
        lines = pa.concat_arrays([pending, _lines(text)])
        opens = numbers(pc.match_substring_regex(lines, opening, ignore_case=True))
        first, last = np.flatnonzero(opens)[[0, -1]].tolist() if opens.any() else (0, 0)
        if opens.any() and not has_begun:
            has_begun = True
            read_preamble(lines[:first].to_pylist())
        if last > first:
            yield _batch(path, lines[first:last], opens[first:last], read_header)
        if (pending := lines[last:]).nbytes > LONGEST_SPECTRUM:
            raise InputError(path, f"a spectrum takes over {LONGEST_SPECTRUM >> 20} MB", "Check that it is a library")
    if has_begun:
        yield _batch(path, pending, np.arange(len(pending)) == 0, read_header)
