"""What the predictors are adapted with, the adapted models, and the model of a run."""

import pyarrow as pa

from unbraid.tables.parquet import TableFormat

EXAMPLES = TableFormat(
    "examples",
    1,
    "collect-examples",
    pa.schema(
        [
            ("run", pa.int32()),  # rows that share it share a time scale
            ("pair", pa.int64()),  # this and the next four are as in the candidates table
            ("sequence", pa.string()),
            ("residue_masses", pa.list_(pa.float64())),
            ("charge", pa.int8()),
            ("theoretical_mz", pa.float64()),
            ("time", pa.float64()),  # NaN where unknown
            ("mobility", pa.float64()),  # 0 where unknown
            ("fragment_intensity", pa.list_(pa.float32())),  # by slot, and -1 where unknown; empty if none is known
        ]
    ),
)

MODELS = TableFormat(
    "models",
    1,
    "adapt-models",
    pa.schema([("name", pa.string()), ("shape", pa.list_(pa.int64())), ("values", pa.list_(pa.float64()))]),
)

RUN_MODEL = TableFormat("run model", 1, "refine", MODELS.schema)
