"""Copies of one run's files under other names, which stand in for the runs of a study."""

from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from unbraid.tables.columns import with_columns
from unbraid.tables.parquet import TableFormat, open_table, table_writer


def copy_names(run: str, count: int) -> list[str]:
    """The first keeps the name, as the run's store has it."""
    return [run, *(f"{run}-{number:04}" for number in range(2, count + 1))]


def write_copies(path: Path, form: TableFormat, copies: Sequence[Path]) -> None:
    """Of a run's examples, scored matches or quantities, each named as its file. The row groups stay as they are."""
    file, metadata = open_table(path, form)
    with file:
        parts = [file.read_row_group(part).replace_schema_metadata() for part in range(file.num_row_groups)]
        compression = file.metadata.row_group(0).column(0).compression.lower().replace("uncompressed", "none")
    for copy in copies:
        (metadata if "run" in metadata else metadata["summary"])["run"] = copy.stem
        with table_writer(copy, form, metadata, parts[0].schema, compression=compression) as writer:
            for part in parts:
                is_named = "run" in part.column_names and part["run"].type == pa.string()
                writer.write_table(with_columns(part, {"run": pa.repeat(copy.stem, len(part))}) if is_named else part)
