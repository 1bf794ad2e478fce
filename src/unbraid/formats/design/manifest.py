"""FragPipe's manifest, restated in the columns of a samplesheet. It has no header, and these cells in each row:

path    experiment    bioreplicate    data type
"""

import logging
import re
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from unbraid.errors import InputError
from unbraid.formats.design.sheet_text import NO_VALUE, unicode_key
from unbraid.runtime.files import ARCHIVE_SUFFIXES, RUN_SUFFIXES, run_name

COLUMNS = ["sample", "file", "condition", "replicate", "acquisition", "role"]
# The acquisition and the role of each data type. Beside DIA runs, FragPipe uses DDA runs only for its library.
DATA_TYPES = {
    "DIA": ("dia", "sample"),
    "DIA-Quant": ("dia", "sample"),
    "DIA-Lib": ("dia", "library"),
    "GPF-DIA": ("dia", "library"),
    "DDA": ("dda", ""),
    "DDA+": ("dda", ""),
}
FORM = "Give the path, the experiment, the bioreplicate and the data type"
log = logging.getLogger(__name__)


class _Row(NamedTuple):
    number: int
    file: str
    experiment: str
    replicate: str
    acquisition: str
    role: str


def _letters(text: str) -> str:
    return re.sub(r"[^a-z0-9+]", "", text.lower())


KINDS = {_letters(name): kind for name, kind in DATA_TYPES.items()}


def _names_run(cell: str) -> bool:
    return cell.lower().rstrip("/\\").removesuffix(".gz").endswith((*RUN_SUFFIXES, *ARCHIVE_SUFFIXES))


def _has_type(cells: list[str]) -> bool:
    return any(_letters(cell) in KINDS for cell in cells[3:5])


def begins_manifest(cells: list[str]) -> bool:
    """As a title above it does not."""
    return _has_type(cells) or _names_run(cells[0])


def is_manifest(path: Path, records: list[tuple[int, list[str]]]) -> bool:
    """Old ones have no data types, and are known by their suffix."""
    return any(_has_type(cells) or path.suffix.lower() == ".fp-manifest" for _, cells in records)


def _row(path: Path, number: int, cells: list[str]) -> _Row:
    file, experiment, replicate, data_type = [*cells, "", "", ""][:4]
    if any(cells[4:]):
        cause = f"row {number}: it has {len(cells)} cells, and a FragPipe manifest has 4"
        raise InputError(path, cause, FORM)
    if data_type and _letters(data_type) not in KINDS:
        cause = f"row {number}: the data type '{data_type}' is not known"
        raise InputError(path, cause, f"Choose from {', '.join(DATA_TYPES)}")
    if not (data_type or _names_run(file)):
        raise InputError(path, f"row {number}: '{file}' is no run, and has no data type", FORM)
    replicate = "" if replicate.lower() in NO_VALUE else unicode_key(replicate)
    if not (number_found := re.fullmatch(r"(\d*)(?:[.,]0+)?", replicate)):
        cause = f"row {number}: the bioreplicate '{replicate}' is not a whole number"
        raise InputError(path, cause, FORM)
    return _Row(number, file, experiment, number_found[1], *KINDS.get(_letters(data_type), ("", "sample")))


def _moved(path: Path, file: str) -> str:
    """A manifest holds the absolute paths of the computer that wrote it, and often travels with its runs."""
    written = PureWindowsPath(file)
    if written.root and not Path(file).exists() and (path.parent / written.name).exists():
        return written.name
    return file


def manifest_table(path: Path, records: Iterable[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Rows of COLUMNS. The experiment is the condition, and its runs with one bioreplicate are one sample."""
    rows = [_row(path, number, cells) for number, cells in records]
    has_dia = any((row.acquisition, row.role) == ("dia", "sample") for row in rows)
    files = [_moved(path, row.file) for row in rows]
    if moved := [row.file for row, file in zip(rows, files, strict=True) if file != row.file]:
        message = "%s: %d of its paths, such as %s, do not exist here, so the files of those names beside it are used."
        log.warning(message, path, len(moved), moved[0])
    table = []
    for row, file in zip(rows, files, strict=True):
        own_name = run_name(Path(PureWindowsPath(file).name))
        sample = f"{row.experiment or 'exp'}_{row.replicate}" if row.replicate else own_name
        role = row.role or ("library" if has_dia else "sample")
        table.append((row.number, [sample, file, row.experiment, row.replicate, row.acquisition, role]))
    return table
