"""Tab-separated tables in which users' text stays text."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.runtime.files import written_whole
from unbraid.tables.columns import numbers, text_bytes

ROWS_PER_BATCH = 65_536


def cell_text(column: pa.Array) -> pa.Array:
    """Each value as one cell: lists are joined by semicolons, flags are 0 or 1, and a missing value is empty."""
    if pa.types.is_list(column.type):
        column = pc.binary_join(column, ";")
    elif pa.types.is_boolean(column.type):
        column = column.cast(pa.int8())
    elif pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
    text = column.cast(pa.string()).fill_null("")
    if _is_number(column) or _is_printable_ascii(text):
        return text
    return pc.replace_substring_regex(text, r"[\p{Cc}\p{Zl}\p{Zp}]", " ")


def joined_lines(cells: list[pa.Array]) -> bytes:
    ended = pc.binary_join_element_wise(cells[-1], "", "\n")
    return text_bytes(pc.binary_join_element_wise(*cells[:-1], ended, "\t")).tobytes()


def _is_printable_ascii(text: pa.Array) -> bool:
    """Nearly every column is, and this is many times quicker to see than to search it for a pattern."""
    letters = text_bytes(text)
    return bool(letters.min(initial=ord(" ")) >= ord(" ") and letters.max(initial=0) <= ord("~"))


def _may_start_formula(text: pa.Array) -> bool:
    length = numbers(pc.binary_length(text))
    first_letters = text_bytes(text)[(np.cumsum(length) - length)[length > 0]]
    return bool(np.isin(first_letters, list(b' =+-@"')).any())


def _is_number(column: pa.Array) -> bool:
    return pa.types.is_integer(column.type) or pa.types.is_floating(column.type)


def inert_text(column: pa.Array) -> pa.Array:
    # A leading double quote would open a quoted cell, which can hide a formula or swallow the lines after it.
    text = cell_text(column)
    if _is_number(column) or not _may_start_formula(text):
        return text
    inert = pc.replace_substring_regex(text, r'^( *[=+\-@"])', r"'\1")
    return pc.if_else(pc.equal(text, "-"), text, inert)  # a protein's end, which no spreadsheet takes for a formula


def tsv_lines(table: pa.Table, *, header: bool) -> bytes:
    """A part of a table that is too long to hold at once, in the form that `write_tsv` gives."""
    return b"".join(_blocks(table, header))


def _blocks(table: pa.Table, header: bool) -> Iterator[bytes]:
    if header:
        yield joined_lines([inert_text(pa.array([name])) for name in table.column_names])
    for batch in table.to_batches(ROWS_PER_BATCH):
        yield joined_lines([inert_text(column) for column in batch.columns])


def write_tsv(path: Path, table: pa.Table) -> None:
    """Write UTF-8 with no quoting. Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    with written_whole(path) as partial, partial.open("wb") as file:
        file.writelines(_blocks(table, header=True))
