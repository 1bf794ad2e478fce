"""Reading a spectral library of any known format, told by its content."""

import zlib
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from unbraid.formats.libraries.bibliospec import read_blib
from unbraid.formats.libraries.dlib import read_dlib
from unbraid.formats.libraries.peptidoforms import letters_of
from unbraid.formats.libraries.sqlite_files import reading_database
from unbraid.formats.libraries.transition_list import read_transition_list
from unbraid.runtime.files import require_file
from unbraid.tables.columns import flat_column, joined
from unbraid.tables.library import LIBRARY
from unbraid.tables.parquet import METADATA_KEY, read_table, reading


def read_library(path: Path) -> pa.Table:
    """The entries of unbraid's own entries.parquet, a transition list in text or Parquet, a .blib or a .dlib."""
    require_file(path)
    with path.open("rb") as file:
        magic = file.read(16)
    if magic == b"SQLite format 3\0":
        with reading_database(path) as database:
            is_blib = database.execute("SELECT 1 FROM sqlite_master WHERE name = 'RefSpectra'").fetchone()
        entries = read_blib(path) if is_blib else read_dlib(path)
    elif magic.startswith(b"PAR1"):
        with reading(path, LIBRARY):
            is_own = METADATA_KEY.encode() in (pq.read_metadata(path).metadata or {})
        entries = read_table(path, LIBRARY)[0] if is_own else read_transition_list(path, parquet=True)
    else:
        entries = read_transition_list(path, parquet=False)
    return entries.combine_chunks()


def library_fingerprint(entries: pa.Table) -> int:
    """Tells libraries apart, so that quantities are never read against other entries than their own."""
    names = letters_of(joined(entries["modified_sequence"], entries["charge"]))[1]
    return zlib.crc32(flat_column(entries["fragment_mz"])[1].tobytes(), zlib.crc32(names.tobytes()))
