"""Reading a spectral library of any known format, told by its content."""

import re
import zlib
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from unbraid.errors import InputError
from unbraid.formats.libraries.bibliospec import read_blib
from unbraid.formats.libraries.dlib import read_dlib
from unbraid.formats.libraries.entries import Batch, Imported, entries_of
from unbraid.formats.libraries.msp import read_msp
from unbraid.formats.libraries.mzspeclib_reader import read_mzspeclib
from unbraid.formats.libraries.peptidoforms import letters_of
from unbraid.formats.libraries.pqp import pqp_blocks
from unbraid.formats.libraries.sqlite_files import column_names, reading_database
from unbraid.formats.libraries.text_chunks import text_chunks
from unbraid.formats.libraries.times import Predictor
from unbraid.formats.libraries.transition_columns import parquet_blocks, text_blocks
from unbraid.formats.libraries.transitions import read_transitions
from unbraid.runtime.files import require_file
from unbraid.tables.columns import flat_column, joined
from unbraid.tables.library import LIBRARY
from unbraid.tables.parquet import METADATA_KEY, read_table, reading

SQLITE = b"SQLite format 3\0"
PARQUET = b"PAR1"
HEAD_CHARACTERS = 2**20  # SpectraST lists every file that it imported before the first spectrum
# Formats that are not read, by suffix: what each is, and how to get one that is.
OTHER_FORMATS = {
    ".speclib": ("DIA-NN's own binary library", "Have DIA-NN save it as Parquet or TSV"),
    ".splib": ("SpectraST's binary library", "Give the .sptxt that lies beside it"),
    ".kit": ("Spectronaut's own library", "Export it from Spectronaut as a table"),
    ".traml": ("TraML", "Convert it to .pqp or TSV with TargetedFileConverter of OpenMS"),
    ".json": ("JSON", "Give mzSpecLib in its text form, which `mzspeclib convert` writes"),
}


def _magic(path: Path) -> bytes:
    require_file(path)
    with path.open("rb") as file:
        return file.read(len(SQLITE))


def is_own_library(path: Path) -> bool:
    """Whether unbraid stored this file, as build-lib and import-library do."""
    if not _magic(path).startswith(PARQUET):
        return False
    with reading(path, LIBRARY):
        return METADATA_KEY.encode() in (pq.read_metadata(path).metadata or {})


def _batches(path: Path) -> Iterator[Batch]:
    if (magic := _magic(path)) == SQLITE:
        with reading_database(path) as database:
            is_blib, is_pqp = (column_names(database, table) for table in ("RefSpectra", "TRANSITION"))
        return read_blib(path) if is_blib else read_transitions(path, pqp_blocks(path)) if is_pqp else read_dlib(path)
    if magic.startswith(PARQUET):
        return read_transitions(path, parquet_blocks(path))
    if path.suffix.lower() in OTHER_FORMATS:
        what, remedy = OTHER_FORMATS[path.suffix.lower()]
        raise InputError(path, f"this is {what}, which is not read", remedy)
    head = next(text_chunks(path), "")[:HEAD_CHARACTERS]
    if re.search(r'(?im)^[ \t"]*<(mzSpecLib|Spectrum=)', head):
        return read_mzspeclib(path)
    if re.search(r'(?im)^[ \t"]*name *:', head) and re.search(r'(?im)^[ \t"]*(num *peaks|comments?) *:', head):
        return read_msp(path)
    return read_transitions(path, text_blocks(path))


def read_foreign_library(path: Path, predict_times: Predictor | None = None) -> Imported:
    """Any format that docs/libraries.md lists, with each entry's masses checked."""
    return entries_of(path, _batches(path), predict_times)


def read_library(path: Path) -> pa.Table:
    """The entries of unbraid's own entries.parquet, or of another tool's library."""
    entries = read_table(path, LIBRARY)[0] if is_own_library(path) else read_foreign_library(path).entries
    return entries.combine_chunks()


def library_fingerprint(entries: pa.Table) -> int:
    """Tells libraries apart, so that quantities are never read against other entries than their own."""
    names = letters_of(joined(entries["modified_sequence"], entries["charge"]))[1]
    return zlib.crc32(flat_column(entries["fragment_mz"])[1].data, zlib.crc32(names.data))
