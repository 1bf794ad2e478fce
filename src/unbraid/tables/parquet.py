"""Parquet files that declare their format, its version, and the settings that made them."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from unbraid import __version__
from unbraid.errors import InputError
from unbraid.runtime.faults import pass_on_machine_fault
from unbraid.runtime.files import require_file, written_whole
from unbraid.runtime.kernels import Array
from unbraid.runtime.tasks import in_order

METADATA_KEY = "unbraid"
ROWS_PER_TASK = 30_000  # a budget
Metadata = dict[str, Any]


@dataclass(frozen=True)
class TableFormat:
    """A kind of stored table. A file holds at least the columns of `schema`; `command` writes it.

    Files of every earlier version stay readable, so a reader of a format past version 1 must look at the version.
    """

    name: str
    version: int
    command: str
    schema: pa.Schema

    def table(self, columns: Mapping[str, Any]) -> pa.Table:
        """A table of the declared columns in their declared types, followed by any others in `columns`."""
        declared = {column.name: _as_arrow(columns[column.name]).cast(column.type) for column in self.schema}
        others = {name: _as_arrow(values) for name, values in columns.items() if name not in declared}
        return pa.table(declared | others)

    def stamp(self, metadata: Metadata) -> dict[str, str]:
        head = {"format": self.name, "format_version": self.version, "unbraid_version": __version__}
        return {METADATA_KEY: json.dumps(metadata | head)}

    def check(self, path: Path, stamp: bytes | None, schema: pa.Schema) -> Metadata:
        """The metadata in a file's stamp, once the file is known to be of this format."""
        remedy = f"Give the file that `unbraid {self.command}` writes"
        if stamp is None:
            raise InputError(path, f"unbraid did not write this file, and a {self.name} file is needed", remedy)
        metadata: Metadata = json.loads(stamp)
        if metadata["format"] != self.name:
            raise InputError(path, f"this is a {metadata['format']} file, and a {self.name} file is needed", remedy)
        if metadata["format_version"] not in range(1, self.version + 1):
            cause = f"its {self.name} format is version {metadata['format_version']}, and {self.version} is known here"
            raise InputError(path, cause, f"Use unbraid {metadata['unbraid_version']} or later")
        if missing := [name for name in self.schema.names if name not in schema.names]:
            raise InputError(path, f"it lacks the columns {', '.join(missing)}", remedy)
        return metadata


def _as_arrow(values: Any) -> pa.Array | pa.ChunkedArray:
    return values if isinstance(values, pa.Array | pa.ChunkedArray) else pa.array(values)


@contextmanager
def reading(path: Path, form: TableFormat) -> Iterator[None]:
    """Turn a failure to decode `path` into an error that names it."""
    try:
        yield
    except (pa.ArrowInvalid, OSError) as error:
        pass_on_machine_fault(error)
        if isinstance(error, PermissionError | FileNotFoundError):  # it names its own file, which may be another
            raise
        cause = f"it is cut off, damaged, or not a {form.name} file ({str(error).strip().rstrip('.')})"
        raise InputError(path, cause, f"Make it with `unbraid {form.command}`") from None


def open_table(path: Path, form: TableFormat) -> tuple[pq.ParquetFile, Metadata]:
    require_file(path)
    with reading(path, form):
        file = pq.ParquetFile(path, page_checksum_verification=True, pre_buffer=False)
    return file, form.check(path, (file.metadata.metadata or {}).get(METADATA_KEY.encode()), file.schema_arrow)


def read_metadata(path: Path, form: TableFormat) -> Metadata:
    file, metadata = open_table(path, form)
    file.close()
    return metadata


def is_format(path: Path, form: TableFormat) -> bool:
    """Whether a file declares this format, of whatever version."""
    try:
        return bool(json.loads((pq.read_metadata(path).metadata or {})[METADATA_KEY.encode()])["format"] == form.name)
    except (pa.ArrowInvalid, OSError, KeyError, ValueError) as error:
        pass_on_machine_fault(error)
        return False


def read_table(path: Path, form: TableFormat, columns: list[str] | None = None) -> tuple[pa.Table, Metadata]:
    file, metadata = open_table(path, form)
    with file, reading(path, form):
        return file.read(columns, use_threads=False).replace_schema_metadata(), metadata


@contextmanager
def table_writer(
    path: Path, form: TableFormat, metadata: Metadata, schema: pa.Schema | None = None, **options: Any
) -> Iterator[pq.ParquetWriter]:
    """Write a table in parts. `metadata` is stored as it stands when the block ends."""
    schema = schema or form.schema
    text_columns = [column.name for column in schema if column.type == pa.string()]
    options = {"compression": "zstd", "use_dictionary": text_columns, "write_page_checksum": True} | options
    if options["compression"] != "zstd":  # a work file, in which only a spectrum is ever looked up
        options.setdefault("write_statistics", [name for name in schema.names if name == "spectrum"])
    with written_whole(path) as unfinished, pq.ParquetWriter(unfinished, schema, **options) as writer:
        yield writer
        writer.add_key_value_metadata(form.stamp(metadata))


def write_table(path: Path, form: TableFormat, table: pa.Table, metadata: Metadata) -> None:
    with table_writer(path, form, metadata, table.schema) as writer:
        writer.write_table(table)


def write_parts(
    path: Path, form: TableFormat, metadata: Metadata, parts: Iterator[pa.Table], rows_per_group: int | None = None
) -> int:
    """Write a work file from at least one part, holding one at a time. Returns the number of rows."""
    part = next(parts)
    rows = 0
    with table_writer(path, form, metadata, part.schema, compression="lz4") as writer:
        while part is not None:
            writer.write_table(part, row_group_size=rows_per_group)
            rows += part.num_rows
            del part
            part = next(parts, None)
    return rows


def _masks_by_group(file: pq.ParquetFile, wanted: Array) -> list[tuple[int, Array]]:
    sizes = np.array([file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)], np.int64)
    return [(group, mask) for group, mask in enumerate(np.split(wanted, np.cumsum(sizes)[:-1])) if mask.any()]


def _rows_of_groups(file: pq.ParquetFile, columns: list[str] | None, masks: Sequence[tuple[int, Array]]) -> pa.Table:
    parts = [file.schema_arrow.empty_table().select(columns or file.schema_arrow.names)]
    for group, mask in masks:
        table = file.read_row_group(group, columns, use_threads=False)
        parts.append(table if mask.all() else table.filter(mask))
    return pa.concat_tables(parts).combine_chunks().replace_schema_metadata()


def read_rows(file: pq.ParquetFile, wanted: Array, columns: list[str] | None = None) -> pa.Table:
    """The rows of a mask, reading only the row groups that hold one."""
    return _rows_of_groups(file, columns, _masks_by_group(file, wanted))


def _read_groups(
    path: Path, form: TableFormat, columns: list[str] | None, masks: Sequence[tuple[int, Array]]
) -> pa.Table:
    with open_table(path, form)[0] as file, reading(path, form):
        return _rows_of_groups(file, columns, masks)


def gather_rows(
    path: Path, form: TableFormat, wanted: Array, columns: list[str] | None = None, rows_per_task: int = ROWS_PER_TASK
) -> pa.Table:
    """`read_rows` in tasks, each of which goes through about `rows_per_task`. The result is in chunks."""
    with open_table(path, form)[0] as file:
        masks = _masks_by_group(file, wanted)
    size = max(1, len(masks) * rows_per_task // max(sum(len(mask) for _, mask in masks), 1))
    shares = [masks[first : first + size] for first in range(0, max(len(masks), 1), size)]
    return pa.concat_tables(in_order(partial(_read_groups, path, form, columns), shares))
