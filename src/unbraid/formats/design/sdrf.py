"""SDRF-Proteomics, restated in the columns of a samplesheet so that both pass the same checks."""

import csv
import io
import re
from collections import defaultdict
from itertools import chain, zip_longest
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from unbraid.errors import InputError

SOURCE = "source name"
DATA_FILE = "comment[data file]"
LABEL = "comment[label]"
ORGANISM = "characteristics[organism]"
ASSAY = "assay name"
FACTOR = "factor value["
FRACTION = "comment[fraction identifier]"
METHOD = "comment[proteomics data acquisition method]"
COLUMNS = ["sample", "file", "condition", "replicate", "fraction", "acquisition"]
ABSENT = ("not available", "not applicable")
ACQUISITION_TERMS = {
    "dia": r"independent|\bdia|swath|C161786|PRIDE:0000450",
    "dda": r"\bdependent|\bdda|C161785|PRIDE:0000627",
}
CHANNEL_TERMS = {
    "L": r"light|(dimethyl|mtraq)\W*[dΔ]?0\b",
    "M": r"medium|intermediate|(dimethyl|mtraq)\W*[dΔ]?4\b",
    "H": r"heavy|(dimethyl|mtraq)\W*[dΔ]?[68]\b",
}


class SdrfRow(NamedTuple):
    """Columns may repeat, so a row is a list and no dictionary."""

    number: int
    header: list[str]
    cells: list[str]

    def values(self, start: str) -> list[str]:
        found = (cell for name, cell in zip(self.header, self.cells, strict=False) if name.startswith(start))
        return [cell for cell in found if cell and cell.lower() not in ABSENT]

    def first(self, start: str) -> str:
        return next(iter(self.values(start)), "")


class Channel(NamedTuple):
    labelling: str  # silac, dimethyl, mtraq or none
    name: str  # L, M or H; empty without labels


def channel_of(path: Path, row: SdrfRow) -> Channel:
    label = row.first(LABEL) or "label free"
    if re.search(r"(?i)label.?free|MS:1002038", label):
        return Channel("none", "")
    if kind := re.search(r"(?i)silac|dimethyl|mtraq", label):
        for name, terms in CHANNEL_TERMS.items():
            if re.search(terms, label, re.IGNORECASE):
                return Channel(kind[0].lower(), name)
    remedy = "Give runs that are label-free, or with light, medium or heavy SILAC, dimethyl or mTRAQ labels"
    raise InputError(path, f"row {row.number}: its label is '{label}'", remedy)


def _term_name(cell: str) -> str:
    named = re.search(r"(?i)(?:^|;)\s*+NT=([^;]*)", cell)
    return named[1] if named else cell


def _is_mixture(rows: list[SdrfRow]) -> bool:
    """Whether rows of one file describe the parts of one sample. If not, the file was listed twice by mistake."""
    organisms, assays, sources = ({tuple(row.values(name)) for row in rows} for name in (ORGANISM, ASSAY, SOURCE))
    return len(organisms) > 1 or len(sources) == 1 or (len(assays) == 1 and assays != {()})


def _mixture(path: Path, rows: list[SdrfRow]) -> SdrfRow:
    """One row, in which the source names and factor values that differ are joined in the order of their organisms."""
    first = rows[0]
    for name in (FRACTION, METHOD):
        if len({row.first(name).lower() for row in rows} - {""}) > 1:
            cause = f"row {rows[-1].number}: the rows of {first.first(DATA_FILE)} differ in {name}"
            raise InputError(path, cause, "Give the parts of a mixture the same")
    by_organism = sorted(rows, key=lambda row: _term_name(row.first(ORGANISM)).lower())
    cells = []
    for name, *parts in zip_longest(first.header, *(row.cells for row in by_organism), fillvalue=""):
        given = [part for part in parts if part and part.lower() not in ABSENT]
        is_joined = name.startswith((SOURCE, FACTOR)) and len(set(given)) > 1
        cells.append(" + ".join(map(_term_name, given)) if is_joined else next(iter(given), ""))
    return first._replace(cells=cells)


def _mixtures_joined(path: Path, rows: list[SdrfRow]) -> list[SdrfRow]:
    """An SDRF lists the run of a mixture once for each of its parts, such as each organism."""
    by_file: defaultdict[tuple[str, str], list[SdrfRow]] = defaultdict(list)
    for row in rows:
        _check_cells(path, row)
        by_file[row.first(DATA_FILE), channel_of(path, row).name].append(row)
    joined = ([_mixture(path, own)] if own[1:] and _is_mixture(own) else own for own in by_file.values())
    return sorted(chain.from_iterable(joined), key=attrgetter("number"))


def _check_cells(path: Path, row: SdrfRow) -> None:
    if any(row.cells[len(row.header) :]):
        cause = f"row {row.number}: it has {len(row.cells)} cells, and the header has {len(row.header)}"
        raise InputError(path, cause, "Give each row one cell for each column")
    for name in (SOURCE, DATA_FILE):
        if not row.first(name):
            raise InputError(path, f"row {row.number}: it has no {name}", "Fill that column in, or remove the row")


def _cells(row: SdrfRow) -> list[str]:
    method = row.first(METHOD)
    acquisition = next((kind for kind, terms in ACQUISITION_TERMS.items() if re.search(f"(?i){terms}", method)), "")
    factors = map(_term_name, row.values(FACTOR))
    replicate = row.first("characteristics[biological replicate]")
    fraction = row.first(FRACTION)
    return [row.first(SOURCE), row.first(DATA_FILE), ", ".join(factors), replicate, fraction, acquisition]


def sdrf_rows(text: str) -> list[SdrfRow] | None:
    """None if the text is no SDRF."""
    if not re.search(r"(?i)source\s+name|data\s+file", text):
        return None
    for delimiter in "\t,;":
        try:
            records = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            rows = [(number, [cell.strip() for cell in record]) for number, record in enumerate(records, 1)]
        except csv.Error:
            continue
        rows = [(number, cells) for number, cells in rows if any(cells[1:]) or "".join(cells)[:1] not in ("", "#")]
        for at, (_, cells) in enumerate(rows):
            header = [re.sub(r" ?([\[\]]) ?", r"\1", " ".join(cell.lower().split())) for cell in cells]
            if DATA_FILE in header or (SOURCE in header and "file" not in header):
                return [SdrfRow(number, header, cells) for number, cells in rows[at + 1 :]]
    return None


def sdrf_table(path: Path, text: str) -> tuple[list[str], list[tuple[int, list[str]]]] | None:
    """A samplesheet's header and numbered rows from the `text` of `path`, or None if that is no SDRF.

    The source name is the sample, and the factor values, joined, are the condition.
    """
    if (rows := sdrf_rows(text)) is None:
        return None
    table = [(row.number, _cells(row), channel_of(path, row).name) for row in _mixtures_joined(path, rows)]
    if any(channel for _, _, channel in table):
        return [*COLUMNS, "channel"], [(number, [*cells, channel]) for number, cells, channel in table]
    return COLUMNS, [(number, cells) for number, cells, _ in table]
