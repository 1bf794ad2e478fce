"""Wide tables of quantities: some columns of labels, and then a column for each run."""

from collections.abc import Sequence

import pyarrow as pa

from unbraid.runtime.kernels import Array

PROTEIN = ["Protein.Group", "Protein.Names", "Genes"]
PEPTIDE = ["Protein.Group", "Protein.Ids", "Protein.Names", "Genes", "Proteotypic", "Stripped.Sequence"]
PRECURSOR = [*PEPTIDE, "Modified.Sequence", "Precursor.Charge", "Precursor.Id"]


def matrix_table(labels: pa.Table, runs: Sequence[str], values: Array) -> pa.Table:
    """Rows without any quantity are left out. A run may have the name of a label, so columns are not keyed."""
    columns = [*labels.columns, *(pa.array(row, mask=row <= 0) for row in values)]
    return pa.Table.from_arrays(columns, [*labels.column_names, *runs]).filter(values.any(axis=0))
