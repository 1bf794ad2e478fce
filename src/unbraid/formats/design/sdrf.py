"""SDRF-Proteomics, restated in the columns of a samplesheet so that both pass the same checks."""

import csv
import io
import re
from pathlib import Path

from unbraid.errors import InputError

SOURCE, DATA_FILE = "source name", "comment[data file]"
COLUMNS = ["sample", "file", "condition", "replicate", "fraction", "acquisition"]
ABSENT = ("not available", "not applicable")
ACQUISITION_TERMS = {
    "dia": r"independent|\bdia|swath|C161786|PRIDE:0000450",
    "dda": r"\bdependent|\bdda|C161785|PRIDE:0000627",
}


def _cells(path: Path, number: int, header: list[str], cells: list[str]) -> list[str]:
    """Columns may repeat, so a row is a list and no dictionary."""

    def values(start: str) -> list[str]:
        found = (cell for name, cell in zip(header, cells, strict=False) if name.startswith(start))
        return [cell for cell in found if cell and cell.lower() not in ABSENT]

    def first(name: str) -> str:
        return next(iter(values(name)), "")

    if any(cells[len(header) :]):
        cause = f"row {number}: it has {len(cells)} cells, and the header has {len(header)}"
        raise InputError(path, cause, "Give each row one cell for each column")
    for name in (SOURCE, DATA_FILE):
        if not first(name):
            raise InputError(path, f"row {number}: it has no {name}", "Fill that column in, or remove the row")
    if (label := first("comment[label]")) and not re.search(r"(?i)label.?free|MS:1002038", label):
        raise InputError(path, f"row {number}: its label is '{label}'", "Give label-free runs only")
    method = first("comment[proteomics data acquisition method]")
    acquisition = next((kind for kind, terms in ACQUISITION_TERMS.items() if re.search(f"(?i){terms}", method)), "")
    factors = (re.sub(r"(?i)^(?:.*;)?\s*NT=([^;]*).*$", r"\1", value) for value in values("factor value["))
    replicate, fraction = first("characteristics[biological replicate]"), first("comment[fraction identifier]")
    return [first(SOURCE), first(DATA_FILE), ", ".join(factors), replicate, fraction, acquisition]


def sdrf_table(path: Path, text: str) -> tuple[list[str], list[tuple[int, list[str]]]] | None:
    """A samplesheet's header and numbered rows from the `text` of `path`, or None if that is no SDRF.

    The source name is the sample, and the factor values, joined, are the condition.
    """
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
                return COLUMNS, [(number, _cells(path, number, header, cells)) for number, cells in rows[at + 1 :]]
    return None
