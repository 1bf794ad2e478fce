"""SQLite files that are read without being touched, and written whole."""

import sqlite3
import struct
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from unbraid.errors import InputError
from unbraid.runtime.databases import connect_immutable
from unbraid.runtime.faults import pass_on_machine_fault
from unbraid.runtime.files import written_whole


@contextmanager
def reading_database(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with closing(connect_immutable(path)) as database:
            yield database
    except (sqlite3.Error, zlib.error, struct.error, ValueError, TypeError) as error:
        pass_on_machine_fault(error)
        raise InputError(path, f"it is cut off, damaged or no library ({error})", "Copy the file again") from None


def column_names(database: sqlite3.Connection, table: str) -> set[str]:
    """Empty if there is no such table."""
    return {name for (name,) in database.execute("SELECT name FROM pragma_table_info(?)", [table])}


@contextmanager
def writing_database(path: Path, schema: str) -> Iterator[sqlite3.Connection]:
    with written_whole(path) as partial, closing(sqlite3.connect(partial)) as database:
        database.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;" + schema)
        yield database
        database.commit()


def insert(database: sqlite3.Connection, table: str, **columns: object) -> None:
    """Add a row for each item of the columns that are lists; any other value is the same in every row."""
    count = max((len(values) for values in columns.values() if isinstance(values, list)), default=1)
    rows = zip(*(values if isinstance(values, list) else [values] * count for values in columns.values()), strict=True)
    database.executemany(f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})", rows)
