"""Wide tables of quantities: some columns of labels, and then a column for each run or sample."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import pyarrow as pa

from unbraid.runtime.kernels import Array
from unbraid.tables.tsv import tsv_lines

PROTEIN = ["Protein.Group", "Protein.Names", "Genes"]
PEPTIDE = ["Protein.Group", "Protein.Ids", "Protein.Names", "Genes", "Proteotypic", "Stripped.Sequence"]
PRECURSOR = [*PEPTIDE, "Modified.Sequence", "Precursor.Charge", "Precursor.Id"]


def write_matrix(path: Path, names: Sequence[str], blocks: Iterable[tuple[pa.Table, Array]]) -> int:
    """Write blocks of labels and their values, which have a row for each of `names`. Returns the number of rows.

    Rows without any quantity are left out. A run may have the name of a label, so columns are not keyed.
    """
    count = 0
    with path.open("wb") as file:
        for number, (labels, values) in enumerate(blocks):
            columns = [*labels.columns, *(pa.array(row, mask=row <= 0) for row in values)]
            table = pa.Table.from_arrays(columns, [*labels.column_names, *names]).filter(values.any(axis=0))
            file.write(tsv_lines(table, header=number == 0))
            count += len(table)
    return count
