"""The samplesheet: which file holds which sample, as spreadsheets and people write it."""

import csv
import difflib
import io
import logging
import re
import sys
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import dropwhile, islice, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from unbraid.errors import InputError, beyond_limit
from unbraid.formats.design import manifest
from unbraid.formats.design.sdrf import sdrf_table
from unbraid.formats.design.sheet_text import RIGHT_FILE, sheet_text, unicode_key
from unbraid.runtime.faults import pass_on_machine_fault
from unbraid.runtime.files import RUN_SUFFIXES, read_bytes, run_name
from unbraid.runtime.paths import convert_text_paths

COLUMNS = {
    "sample": "Name of the sample. Its fractions and repeated injections share it.",
    "file": "The run, as a path that is absolute or relative to the sheet. Nextflow also takes a URL.",
    "condition": "The group that the sample belongs to.",
    "replicate": "Label of the replicate.",
    "fraction": "Label of the fraction.",
    "acquisition": "How the run was acquired; when empty, the acquisition setting applies.",
    "batch": "Samples that were prepared or measured together. Comparisons allow for a level of each batch.",
    "pair": "Samples of one subject or one culture. Comparisons are made within pairs.",
    "channel": "L, M or H. A labelled run has a row for each channel, with the sample that it holds.",
    "role": "What the run is for: sample (or empty), library, qc, blank, excluded, or proteome for an unenriched run.",
}
# A sheet that was written without these in mind may use such a name for a column of its own.
LATER_COLUMNS = ("batch", "pair", "channel", "role")
ROLES = ("sample", "library", "qc", "blank", "excluded", "proteome")
UNPUBLISHED_ROLES = ("library", "excluded")
OTHER_ROLE_WORDS = {"": "sample", "samples": "sample", "lib": "library", "qualitycontrol": "qc", "blanks": "blank"}
ROLE_WORDS = {role: role for role in ROLES} | OTHER_ROLE_WORDS | {"exclude": "excluded"}
CHANNEL_WORDS = {"l": "L", "light": "L", "m": "M", "medium": "M", "h": "H", "heavy": "H"}
REQUIRED = ("sample", "file")
ACQUISITIONS = ("dia", "dda")
URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
WINDOWS_DRIVE = re.compile(r"[A-Za-z]:/")
# Budgets, which docs/limits.md states.
MOST_ROWS = 100_000
MOST_COLUMNS = 2_000
MOST_CONDITIONS = 10_000
log = logging.getLogger(__name__)


class ChannelSample(NamedTuple):
    """What one channel of a labelled run holds."""

    channel: str
    sample: str
    condition: str = ""
    batch: str = ""
    pair: str = ""
    others: tuple[tuple[str, str], ...] = ()  # the sheet's other columns, by their names in lower case


@dataclass(frozen=True)
class RunInput:
    """A run and its place in the study. What is not known is empty."""

    path: Path
    acquisition: str = ""  # overrides the setting for this run
    sample: str = ""
    condition: str = ""
    replicate: str = ""
    fraction: str = ""
    batch: str = ""
    pair: str = ""
    channels: tuple[ChannelSample, ...] = ()
    role: str = "sample"
    others: tuple[tuple[str, str], ...] = ()  # the sheet's other columns, which may be covariates

    def __post_init__(self) -> None:
        convert_text_paths(self)
        if self.role not in ROLES:
            raise InputError(self.path, f"the role '{self.role}' is not known", f"Choose from {', '.join(ROLES)}")

    @property
    def name(self) -> str:
        return run_name(self.path)

    def design(self) -> dict[str, Any]:
        design = {name: getattr(self, name) for name in ("sample", "condition", "replicate", "fraction")}
        channels = [{name: value for name, value in own._asdict().items() if name != "others"} for own in self.channels]
        more = {"batch": self.batch, "pair": self.pair, "channels": channels, "role": self.role.replace("sample", "")}
        return design | {name: value for name, value in more.items() if value}


class SheetRow(NamedTuple):
    number: int  # as a spreadsheet counts, from the top of the file
    file: str  # as written; a Path would fold the two slashes of a URL
    run: RunInput


def spelt_alike(runs: Sequence[RunInput]) -> list[RunInput]:
    """Labels that differ only in Unicode form all get the spelling of the first."""
    spellings: dict[str, str] = {}

    def respelt(owner: RunInput | ChannelSample) -> dict[str, Any]:
        labels = {name: getattr(owner, name) for name in ("sample", "condition", "batch", "pair")}
        return {
            name: spellings.setdefault(unicode_key(label), unicodedata.normalize("NFC", label))
            for name, label in labels.items()
        }

    return [
        replace(run, **respelt(run), channels=tuple(own._replace(**respelt(own)) for own in run.channels))
        for run in runs
    ]


def read_samplesheet(path: Path) -> list[RunInput]:
    """The runs of a sheet, each of which is known to exist on this machine."""
    runs = []
    for row in read_rows(path):
        if URL.match(row.file):
            raise _bad_row(path, row.number, f"{row.file} is a URL", "Download it, or use the Nextflow pipeline")
        file = path.parent / (row.run.path.expanduser() if row.file.startswith("~/") else row.run.path)
        try:
            file.stat()
        except OSError as error:
            pass_on_machine_fault(error)
            if WINDOWS_DRIVE.match(row.file) and sys.platform != "win32":
                raise _bad_row(path, row.number, f"{row.file} is a path of Windows", "Give its path here") from None
            remedy = "Correct the path; a relative one starts at the sheet's folder"
            raise _bad_row(path, row.number, f"{file} cannot be found ({error.strerror})", remedy) from None
        runs.append(replace(row.run, path=file))
    return runs


def read_rows(path: Path) -> list[SheetRow]:
    """The checked rows of a sheet, without a look at the files that they name."""
    header, records = _table(path)
    rows = [_row(path, number, header, cells) for number, cells in _within_limits(path, header, records)]
    rows = [row._replace(run=run) for row, run in zip(rows, spelt_alike([row.run for row in rows]), strict=True)]
    if not rows:
        raise InputError(path, "it has a header and no runs", "Add one row for each run")
    by_run: dict[str, SheetRow] = {}
    first_of_sample: dict[str, SheetRow] = {}
    for row in rows:
        # Names are compared without case, as they name files, and some file systems ignore it.
        name = row.run.name.casefold()
        by_run[name] = _joined_channels(path, by_run[name], row) if name in by_run else row
        other = first_of_sample.setdefault(row.run.sample, row) if row.run.role in ("sample", "proteome") else row
        if other.run.condition != row.run.condition:
            cause = f"sample '{row.run.sample}' has the condition '{row.run.condition}'"
            cause += f", and '{other.run.condition}' in row {other.number}"
            raise _bad_row(path, row.number, cause, "Give a sample the same condition in all its rows")
    return list(by_run.values())


def _within_limits(
    path: Path, header: list[str], records: Iterator[tuple[int, list[str]]]
) -> list[tuple[int, list[str]]]:
    listed = list(islice(records, MOST_ROWS + 1))
    if len(listed) > MOST_ROWS:
        raise beyond_limit(path, "the number of its rows", f"{MOST_ROWS:,}", "Split the study")
    conditions = {dict(zip(header, cells, strict=False)).get("condition") for _, cells in listed}
    if len(conditions - {None, ""}) > MOST_CONDITIONS:
        remedy = "Give replicates the same condition, or leave the column out"
        raise beyond_limit(path, "the number of its conditions", f"{MOST_CONDITIONS:,}", remedy)
    return listed


def _joined_channels(path: Path, first: SheetRow, row: SheetRow) -> SheetRow:
    """Only a labelled run may be listed again, for another of its channels."""
    if not (first.file == row.file and first.run.channels and row.run.channels):
        cause = f"its run is named '{row.run.name}', as is that of row {first.number}"
        raise _bad_row(path, row.number, cause, "List each file once, and rename files that share a name")
    if (channel := row.run.channels[0].channel) in [own.channel for own in first.run.channels]:
        cause = f"channel {channel} of '{row.run.name}' is listed twice"
        raise _bad_row(path, row.number, cause, "Give each channel of a file one row")
    if any(getattr(first.run, name) != getattr(row.run, name) for name in ("fraction", "acquisition", "role")):
        cause = f"its fraction, acquisition or role differs from that in row {first.number}, which has the same file"
        raise _bad_row(path, row.number, cause, "Give the channels of a file the same")
    return first._replace(run=replace(first.run, channels=first.run.channels + row.run.channels))


def _bad_row(path: Path, number: int, cause: str, remedy: str) -> InputError:
    return InputError(path, f"row {number}: {cause}", remedy)


def _records(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The numbered rows that are neither empty nor a comment."""
    number = 0
    try:
        for number, record in enumerate(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 1):
            cells = [cell.strip() for cell in record]
            if any(cells) and not (cells[0].startswith("#") and not any(cells[1:])):
                yield number, cells
    except csv.Error as error:
        raise _bad_row(path, number + 1, f"it cannot be read ({error})", "Save the sheet as CSV") from None


def _text(path: Path) -> str:
    text = sheet_text(path)
    data = read_bytes(path)
    if not text.isascii() and b"\0" not in data and data.decode(errors="ignore").encode() != data:
        log.warning("%s is not UTF-8, and is read as Latin-1. If its names look wrong, save it as CSV UTF-8.", path)
    return text


def _table(path: Path) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """The header, and the rows below it. The delimiter is the one that makes a row name the required columns."""
    text = _text(path)
    if not text.strip():
        raise InputError(path, "the file is empty", "Write the header sample,file and one row for each run")
    if sdrf := sdrf_table(path, text):
        return sdrf[0], iter(sdrf[1])
    partial = None
    for delimiter in ",;\t":
        records = _records(path, text, delimiter)
        for number, cells in records:
            names = [cell.lower() for cell in cells]
            missing = [name for name in REQUIRED if name not in names]
            if not missing:
                _check_header(path, number, names)
                return names[:MOST_COLUMNS], records
            if len(missing) < len(REQUIRED) and not partial:
                partial = number, f"the header has no column '{missing[0]}'"
    if listed := _manifest_rows(path, text):
        return manifest.COLUMNS, iter(manifest.manifest_table(path, listed))
    remedy = "Name the columns sample and file, with commas, semicolons or tabs between them"
    raise _bad_row(path, *partial, remedy) if partial else InputError(path, "no row is a header", remedy)


def _manifest_rows(path: Path, text: str) -> list[tuple[int, list[str]]]:
    """Empty if this is no manifest. The delimiter is the one that parts a row into the most cells."""
    found = []
    for delimiter in "\t,;":
        records = dropwhile(lambda record: not manifest.begins_manifest(record[1]), _records(path, text, delimiter))
        found.append(list(islice(records, MOST_ROWS + 1)))
    return max(
        (rows for rows in found if manifest.is_manifest(path, rows)), key=lambda rows: len(rows[0][1]), default=[]
    )


def _check_header(path: Path, number: int, names: list[str]) -> None:
    if max(at for at, name in enumerate(names) if name) >= MOST_COLUMNS:
        raise beyond_limit(path, "the number of its columns", f"{MOST_COLUMNS:,}", RIGHT_FILE)
    absent = [name for name in COLUMNS if name not in names]
    for name in names:
        if name in COLUMNS and names.count(name) > 1:
            raise _bad_row(path, number, f"there are two columns '{name}'", "Keep one of the two")
        # Other columns are the user's own, but a misspelt one would silently lose the design.
        close = difflib.get_close_matches(name, absent, 1, 0.85)
        if close and close[0] in LATER_COLUMNS:
            log.warning("%s: the column '%s' is not used. Name it %s if that is meant.", path, name, close[0])
        elif close:
            raise _bad_row(path, number, f"the column '{name}' is not known", f"Name it {close[0]} if that is meant")


def _role(path: Path, number: int, cell: str) -> str:
    """A sheet may have had a column of that name for its own ends, but a misspelt role would put a blank in a test."""
    word = re.sub(r"[\W_]", "", cell.casefold())
    if word in ROLE_WORDS or word in ("na", "nan", "null"):
        return ROLE_WORDS.get(word, "sample")
    if close := difflib.get_close_matches(word, ROLES, 1, 0.7):
        raise _bad_row(path, number, f"the role '{cell}' is not known", f"Write {close[0]} if that is meant")
    log.warning(
        "%s: row %d: the role '%s' is none of %s, so the run is a sample.", path, number, cell, ", ".join(ROLES)
    )
    return "sample"


def _row(path: Path, number: int, header: list[str], cells: list[str]) -> SheetRow:
    if any(cells[len(header) :]):
        cause = f"it has {len(cells)} cells, and the header has {len(header)}"
        raise _bad_row(path, number, cause, "Put a cell that holds the delimiter in double quotes")
    values = {name: cell for name, cell in zip(header, cells, strict=False) if name in COLUMNS}
    for name, cell in zip(header, cells, strict=False):
        # A note may span lines, but not so that an unclosed quote swallows the runs below it.
        swallows = "\n" in cell and any(suffix in cell.partition("\n")[2].lower() for suffix in RUN_SUFFIXES)
        if swallows or (name in COLUMNS and re.search(r"[\x00-\x1f]", cell)):
            cause = f"its {name or 'unnamed'} cell holds a line break or another control character"
            raise _bad_row(path, number, cause, "Remove it, and check that every quote is closed")
    for name in REQUIRED:
        if not values.get(name):
            raise _bad_row(path, number, f"its {name} is empty", "Fill it in, or remove the row")
    acquisition = values.pop("acquisition", "")
    if acquisition.lower() not in ("", *ACQUISITIONS):
        cause = f"the acquisition '{acquisition}' is not known"
        raise _bad_row(path, number, cause, "Write dia or dda, or leave it empty")
    for name in values.keys() & {"replicate", "fraction", "batch", "pair"}:
        values[name] = re.sub(r"^(\d+)[.,]0+$", r"\1", values[name])  # a column of numbers with gaps is saved as 1.0
    file = values.pop("file").replace("\\", "/")
    labels = {name: " ".join(value.split()) for name, value in values.items()}  # also mends no-break spaces
    role = _role(path, number, labels.pop("role", ""))
    named = ((" ".join(name.split()), cell) for name, cell in zip_longest(header, cells[: len(header)], fillvalue=""))
    others = tuple((name, " ".join(cell.split())) for name, cell in named if name and name not in COLUMNS)
    word = labels.pop("channel", "")
    channels = list[ChannelSample]()
    if channel := CHANNEL_WORDS.get(word.lower()):
        own = {name: labels.get(name, "") for name in ("sample", "condition", "batch", "pair")}
        channels.append(ChannelSample(channel, others=others, **own))
    elif word:
        log.warning("%s: row %d: the channel '%s' is not L, M or H, and is not used.", path, number, word)
    run = RunInput(Path(file), acquisition.lower(), channels=tuple(channels), role=role, others=others, **labels)
    return SheetRow(number, file, run)
