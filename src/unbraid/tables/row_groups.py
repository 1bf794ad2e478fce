"""A study's table, of which each task reads a row group."""

from itertools import accumulate
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from unbraid.runtime.parcels import Shared
from unbraid.runtime.tasks import SMALL_TASK_BYTES
from unbraid.tables.parquet import TableFormat, open_table, reading


class RowGroups(Shared):
    """The footer grows with the study, so it is read once. Group i has the rows starts[i]:starts[i + 1]."""

    def __init__(self, path: Path, form: TableFormat) -> None:
        self.path = path
        self._form = form
        file, self.metadata = open_table(path, form)
        with file:
            self._footer = file.metadata
            self.schema = file.schema_arrow.remove_metadata()
        sizes = [self._footer.row_group(group).num_rows for group in range(self._footer.num_row_groups)]
        self.starts = list(accumulate(sizes, initial=0))
        self.filled = [group for group, size in enumerate(sizes) if size]
        self._most_rows = max(sizes, default=0)

    def memory(self, row_bytes: int) -> int:
        """What a task needs that takes so many bytes for each row of its group."""
        return max(SMALL_TASK_BYTES, row_bytes * self._most_rows)

    def read(self, group: int, columns: list[str] | None = None) -> pa.Table:
        options = {"metadata": self._footer, "page_checksum_verification": True, "pre_buffer": False}
        with reading(self.path, self._form), pq.ParquetFile(self.path, **options) as file:
            return file.read_row_group(group, columns, use_threads=False).replace_schema_metadata()
