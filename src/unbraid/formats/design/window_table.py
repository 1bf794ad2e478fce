"""Reading a user's table of isolation windows, however a spreadsheet saved it."""

import csv
import re
from pathlib import Path

import numpy as np

from unbraid.errors import InputError
from unbraid.runtime.files import read_text
from unbraid.runtime.kernels import Array

ROLES = {
    "width": r"width|wideness",
    "low": r"start|begin|low|min|from",
    "high": r"end|stop|high|upper|max|^to\b",
    "centre": r"cent(er|re)|target|m/?z|mass",
}
OTHER_AXES = re.compile(r"scan|mobility|k0|time|energy|\b(im|rt|ce|t)\b")
NUMBER = re.compile(r"\d+([.,]\d*)?([eE][+-]?\d+)?")
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # a spreadsheet's error values begin alike
MOST_BYTES = 2**21  # a budget, which docs/limits.md states
FORM = "Give a table with the columns start and end, or centre and width, in m/z"


def read_windows(path: Path) -> Array:
    """Distinct rows of low and high m/z."""
    lines = [line for line in read_text(path, MOST_BYTES).split("\n") if re.search(r"\w", line)]
    try:
        rows = _cells(lines)
    except csv.Error as error:
        raise InputError(path, f"this is not a table ({error})", FORM) from None
    first = next((at for at, row in enumerate(rows) if _holds_numbers(row)), None)
    if first is None:
        raise InputError(path, "it holds no row of numbers", FORM)
    while first and _is_spoilt(rows[first - 1], rows[first]):
        first -= 1
    named = _roles(rows[first - 1] if first else [])
    rows = [row for row in rows[first:] if not COMMENT.match(row[0])]
    pair = next((pair for pair in (("low", "high"), ("centre", "width")) if named.keys() >= set(pair)), None)
    columns = [named[role] for role in pair] if pair else [at for at, cell in enumerate(rows[0]) if cell]
    if len(columns) != 2:
        raise InputError(path, "it has several columns, and no header that says which hold the windows", FORM)
    for row in rows:
        if len(row) <= max(columns) or not all(NUMBER.fullmatch(row[at]) for at in columns):
            raise InputError(path, f"the row '{' '.join(row)}' lacks one of its two numbers", FORM)
    left, right = np.array([[float(row[at].replace(",", ".")) for at in columns] for row in rows]).T
    if pair == ("centre", "width") or (pair is None and (right < left / 2).all()):
        left, right = left - right / 2, left + right / 2
    if not ((left > 10) & (left < right) & (right < 1e5)).all():
        raise InputError(path, "a window ends before it starts, or lies at no plausible m/z", FORM)
    return np.unique(np.column_stack([left, right]), axis=0)


def _cells(lines: list[str]) -> list[list[str]]:
    """The last row of numbers shows the separator, since a title may hold any sign."""
    last = next((line.strip(" ") for line in reversed(lines) if not COMMENT.match(line)), "")
    separator = next((sign for sign in "\t;" if sign in last), None)
    if separator is None and ("," not in last or re.search(r"\d +\d", last)):
        return [line.split() for line in lines]
    return [
        [cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator or ",", skipinitialspace=True)
    ]


def _roles(header: list[str]) -> dict[str, int]:
    columns: dict[str, int] = {}
    for at, cell in enumerate(header):
        name = cell.lower().replace("_", " ")
        role = next((role for role, pattern in ROLES.items() if re.search(pattern, name)), None)
        if role and not OTHER_AXES.search(name):
            columns.setdefault(role, at)
    return columns


def _is_spoilt(row: list[str], below: list[str]) -> bool:
    """Whether a row is one of the table's with a bad cell, which must not be passed over as a header or a title."""
    return len(row) == len(below) and not COMMENT.match(row[0]) and any(map(NUMBER.fullmatch, row))


def _holds_numbers(row: list[str]) -> bool:
    """A title may have a number among its words, but a row of the table is mostly numbers."""
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in row)
    return not COMMENT.match(row[0]) and 2 * numbers > sum(map(bool, row))
