"""One file from pieces that tasks have written side by side. Their bytes are copied, and not encoded again.

A piece of a Parquet file is a Parquet file with some of its columns, for some of its rows. Pages do not tell where they
lie, so only the footer has to be written anew.
"""

import shutil
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from unbraid.runtime.files import scratch_beside, written_whole
from unbraid.runtime.tasks import SMALL_TASK_BYTES, in_order
from unbraid.tables.parquet import Metadata, TableFormat, table_writer
from unbraid.tables.thrift import I64, LIST, STRUCT, Struct, decoded, encoded

COPIED_BYTES = 2**20  # at a time; a budget
# The rest are from the Parquet format; the numbers are those of fields in its parquet.thrift.
MAGIC = b"PAR1"
LENGTH_BYTES = 4
FILE_ROWS = 3
FILE_GROUPS = 4
GROUP_CHUNKS = 1
GROUP_BYTES = 2
GROUP_ROWS = 3
GROUP_OFFSET = 5
GROUP_STORED_BYTES = 6
CHUNK_OFFSET = 2  # deprecated, and to be 0
CHUNK_COLUMN = 3
COLUMN_PATH = 3
COLUMN_BYTES = 6
COLUMN_STORED_BYTES = 7
COLUMN_DATA_OFFSET = 9
COLUMN_DICTIONARY_OFFSET = 11


def write_piece(
    path: Path, form: TableFormat, table: pa.Table, rows_per_group: int | None = None, **options: Any
) -> Path:
    """No column of `table` may be a struct."""
    with table_writer(path, form, {}, table.schema, write_page_index=False, **options) as writer:
        if len(table):
            writer.write_table(table, row_group_size=rows_per_group)
    return path


def _footer(path: Path) -> Struct:
    with path.open("rb") as file:
        end = file.seek(-LENGTH_BYTES - len(MAGIC), 2)
        length = int.from_bytes(file.read(LENGTH_BYTES), "little")
        file.seek(end - length)
        return decoded(file.read(length))


def _stored_bytes(pieces: Sequence[Path]) -> int:
    footers = map(pq.read_metadata, pieces)
    groups = [footer.row_group(group) for footer in footers for group in range(footer.num_row_groups)]
    return sum(group.column(at).total_compressed_size for group in groups for at in range(group.num_columns))


def _move_chunk(piece: Path, column: Struct, out: BinaryIO) -> Struct:
    offsets = {key: column[key][1] for key in (COLUMN_DATA_OFFSET, COLUMN_DICTIONARY_OFFSET) if key in column}
    first = min(offsets.values())
    moved = column | {key: (I64, offset - first + out.tell()) for key, offset in offsets.items()}
    with piece.open("rb") as file:
        file.seek(first)
        for left in range(column[COLUMN_STORED_BYTES][1], 0, -COPIED_BYTES):
            out.write(file.read(min(left, COPIED_BYTES)))
    return {CHUNK_OFFSET: (I64, 0), CHUNK_COLUMN: (STRUCT, moved)}


def _move_rows(path: Path, names: Sequence[str], placed: tuple[int, Sequence[Path]]) -> list[tuple[int, bytes]]:
    """Returns each row group's number of rows, and its part of the footer."""
    offset, pieces = placed
    moved = []
    with path.open("r+b") as out:
        out.seek(offset)
        for groups in zip(*(_footer(piece)[FILE_GROUPS][1][1] for piece in pieces), strict=True):
            (rows,) = {group[GROUP_ROWS][1] for group in groups}
            columns = {
                chunk[CHUNK_COLUMN][1][COLUMN_PATH][1][1][0].decode(): (piece, chunk[CHUNK_COLUMN][1])
                for piece, group in zip(pieces, groups, strict=True)
                for chunk in group[GROUP_CHUNKS][1][1]
            }
            first = out.tell()
            chunks = [_move_chunk(*columns[name], out) for name in names]
            fields = {
                GROUP_CHUNKS: (LIST, (STRUCT, chunks)),
                GROUP_BYTES: (I64, sum(column[COLUMN_BYTES][1] for _, column in columns.values())),
                GROUP_ROWS: (I64, rows),
                GROUP_OFFSET: (I64, first),
                GROUP_STORED_BYTES: (I64, out.tell() - first),
            }
            moved.append((rows, encoded(fields)))
    for piece in pieces:
        piece.unlink()
    return moved


def splice_table(
    path: Path, form: TableFormat, metadata: Metadata, pieces: Sequence[Sequence[Path]], schema: pa.Schema | None = None
) -> None:
    """Write `path` in place, and use the pieces up. Each item of `pieces` has every column, for the next rows."""
    with table_writer(path, form, metadata, schema):
        pass
    footer = _footer(path)
    path.write_bytes(MAGIC)
    *offsets, end = accumulate(map(_stored_bytes, pieces), initial=len(MAGIC))
    move = partial(_move_rows, path, (schema or form.schema).names)
    groups = [group for moved in in_order(move, list(zip(offsets, pieces, strict=True))) for group in moved]
    footer[FILE_ROWS] = I64, sum(rows for rows, _ in groups)
    footer[FILE_GROUPS] = LIST, (STRUCT, [fields for _, fields in groups])
    data = encoded(footer)
    with path.open("r+b") as out:
        out.seek(end)
        out.write(data + len(data).to_bytes(LENGTH_BYTES, "little") + MAGIC)


def _made_piece(
    folder: Path, form: TableFormat, rows_per_group: int | None, part: tuple[int, Callable[[], pa.Table]]
) -> tuple[Path, pa.Schema, int]:
    number, make = part
    table = make()
    return write_piece(folder / str(number), form, table, rows_per_group, compression="lz4"), table.schema, len(table)


def write_in_tasks(
    path: Path,
    form: TableFormat,
    metadata: Callable[[pa.Schema], Metadata],
    parts: Iterable[Callable[[], pa.Table]],
    rows_per_group: int | None = None,
    memory: int = SMALL_TASK_BYTES,
) -> int:
    """As `write_parts`, with each part made and encoded in a task. `metadata` is asked for when all are."""
    with scratch_beside(path) as folder, written_whole(path) as unfinished:
        made = in_order(partial(_made_piece, folder, form, rows_per_group), enumerate(parts), memory)
        pieces, schemas, rows = zip(*made, strict=True)
        assert all(schema == schemas[0] for schema in schemas), "the parts of a table have one schema"
        splice_table(unfinished, form, metadata(schemas[0]), [[piece] for piece in pieces], schemas[0])
    return sum(rows)


def _move_text(path: Path, placed: tuple[int, Path]) -> None:
    offset, piece = placed
    with path.open("r+b") as out, piece.open("rb") as file:
        out.seek(offset)
        shutil.copyfileobj(file, out, COPIED_BYTES)
    piece.unlink()


def splice_text(path: Path, pieces: Sequence[Path]) -> None:
    """Write `path` in place, and use the pieces up. They are on its disk."""
    *offsets, _ = accumulate(piece.stat().st_size for piece in pieces)
    pieces[0].replace(path)
    list(in_order(partial(_move_text, path), list(zip(offsets, pieces[1:], strict=True))))
