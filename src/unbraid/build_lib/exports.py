"""The library in other programs' formats. No later stage reads them."""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from unbraid.build_lib.completing import exported_entries
from unbraid.formats.libraries.bibliospec import write_blib
from unbraid.formats.libraries.dlib import write_dlib
from unbraid.formats.libraries.mzspeclib import write_mzspeclib
from unbraid.formats.libraries.transition_list import write_library_parquet, write_library_tsv
from unbraid.runtime.files import refuse_overwrite, written_whole
from unbraid.runtime.tasks import SMALL_TASK_BYTES, in_order, workers
from unbraid.settings import LibrarySettings
from unbraid.tables.library import LIBRARY
from unbraid.tables.parquet import open_table, read_table

WRITERS = {
    "library.tsv": write_library_tsv,
    "library.dlib": write_dlib,
    "library.mzSpecLib.txt": write_mzspeclib,
    "library.parquet": write_library_parquet,
}
BLIB = "library.blib"
EXPORTS = (BLIB, *WRITERS)
ENTRY_BYTES = 5_000  # while one format is written; measured on a simulated study


def _export(entries: Path, paths: Mapping[str, Path], name: str) -> None:
    table, metadata = read_table(entries, LIBRARY)
    listed = exported_entries(table, LibrarySettings(**metadata.get("settings", {})))
    del table
    if name == BLIB:
        write_blib(paths[name], listed, metadata.get("fdr", 0.0))
    else:
        WRITERS[name](paths[name], listed)


def write_exports(entries: Path, paths: Mapping[str, Path]) -> None:
    """Write each of EXPORTS to its place in `paths`."""
    with open_table(entries, LIBRARY)[0] as file:
        memory = SMALL_TASK_BYTES + ENTRY_BYTES * file.metadata.num_rows
    list(in_order(partial(_export, entries, paths), EXPORTS, memory))


def export_library(entries: Path, out: Path, *, threads: int | None = None) -> dict[str, int]:
    """The second half of `build_lib`: write EXPORTS into the folder `out`. Returns their number."""
    refuse_overwrite([out / name for name in EXPORTS], [entries])
    with workers(threads), ExitStack() as publishing:
        write_exports(entries, {name: publishing.enter_context(written_whole(out / name)) for name in EXPORTS})
    return {"formats": len(EXPORTS)}
