"""The areas of single fragments: a row for each run, reported precursor and measured fragment."""

import pyarrow as pa

from unbraid.tables.parquet import TableFormat

FRAGMENT_QUANTITIES = TableFormat(
    "fragment quantities",
    1,
    "merge-quantities",
    pa.schema(
        [
            *[(name, pa.string()) for name in ("Run", "Precursor.Id", "Protein.Group", "Fragment.Type")],
            *[(name, pa.int64()) for name in ("Fragment.Series.Number", "Fragment.Charge")],
            ("Fragment.Loss.Type", pa.string()),
            ("Product.Mz", pa.float64()),
            *[(f"Fragment.{name}", pa.float32()) for name in ("Quantity", "Normalised", "Agreement", "Share")],
        ]
    ),
)
