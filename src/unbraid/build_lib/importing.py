"""The import-library stage: a user's library as the entries that quantify reads."""

from pathlib import Path

from unbraid.formats.libraries.readers import read_library
from unbraid.runtime.files import refuse_overwrite
from unbraid.tables.columns import flat_column
from unbraid.tables.library import LIBRARY
from unbraid.tables.parquet import write_table


def import_library(library: Path, out: Path) -> dict[str, int]:
    """Check a user's TSV, Parquet, .blib or .dlib once, and write the entries file that quantify reads quickly."""
    refuse_overwrite([out], [library])
    entries = read_library(library)
    write_table(out, LIBRARY, entries, {"source": library.name})
    return {"precursors": len(entries), "fragments": len(flat_column(entries["fragment_mz"])[1])}
