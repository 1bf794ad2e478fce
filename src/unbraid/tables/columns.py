"""Between Arrow's columns and the flat arrays that kernels take."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.runtime.kernels import Array, starts_of


def whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def list_column(starts: Array, values: Array | pa.Array) -> pa.Array:
    """Row i holds values[starts[i]:starts[i + 1]]."""
    return pa.ListArray.from_arrays(pa.array(starts, pa.int32()), values)


def flat_column(column: pa.Array | pa.ChunkedArray) -> tuple[Array, Array]:
    """The starts and the values of a column of number lists; the inverse of `list_column`."""
    column = whole(column)
    if len(column) == 0:
        return np.zeros(1, np.int64), np.empty(0, column.type.value_type.to_pandas_dtype())
    starts = column.offsets.to_numpy().astype(np.int64)
    return starts - starts[0], numbers(column.flatten())


def numbers(column: pa.Array | pa.ChunkedArray) -> Array:
    """A column as a writable array; numba would compile each kernel a second time for a read-only one."""
    return np.require(column.to_numpy(zero_copy_only=False), requirements=["C", "W"])


def text_bytes(column: pa.Array | pa.ChunkedArray) -> Array:
    """The bytes of a column of strings, end to end."""
    column = whole(column)
    if len(column) == 0:
        return np.empty(0, np.uint8)
    offsets = np.frombuffer(column.buffers()[1], np.int32)[column.offset :][: len(column) + 1]
    return np.frombuffer(column.buffers()[2], np.uint8)[offsets[0] : offsets[-1]].copy()


def text_column(starts: Array, text: Array) -> pa.Array:
    """Row i holds the bytes text[starts[i]:starts[i + 1]]; the inverse of `text_bytes`."""
    return pa.StringArray.from_buffers(len(starts) - 1, pa.py_buffer(starts.astype(np.int32)), pa.py_buffer(text))


def with_columns(table: pa.Table, columns: Mapping[str, Any]) -> pa.Table:
    """A table with some columns replaced where they stand, and others added."""
    return pa.table(dict(zip(table.column_names, table.columns, strict=True)) | dict(columns))


def joined(*parts: pa.Array | pa.ChunkedArray | Array | str) -> pa.Array:
    """Columns of any type and constant texts, joined row by row."""
    texts = [
        part
        if isinstance(part, str)
        else whole(pa.array(part) if isinstance(part, np.ndarray) else part).cast("string")
        for part in parts
    ]
    return pc.binary_join_element_wise(*texts, "")


def joined_by_owner(owner: Array, texts: pa.Array, owners: int, separator: str = "") -> pa.Array:
    """For each owner, its texts in order. `owner` must rise."""
    return pc.binary_join(list_column(starts_of(np.bincount(owner, minlength=owners)), texts), separator)
