"""The best candidate of every spectrum, decoys included, with its error rates.

A scored file holds one run, and in its metadata the `settings` and a `summary` of how the run was scored. A psms file
adds what only the study can tell; its metadata gives the `settings` (`fdr` among them) and the summaries of its `runs`.
No row group of a psms file holds two runs.
"""

from collections.abc import Iterable

import pyarrow as pa

from unbraid.tables.candidates import CANDIDATES, PLACEMENT_FIELDS
from unbraid.tables.parquet import Metadata, TableFormat

LEVELS = ("psm", "precursor", "peptidoform", "peptide")
RATE_COLUMNS = [f"{level}_{rate}" for level in LEVELS for rate in ("q", "pep")]

RUN_FIELDS = [
    ("run", pa.string()),
    *CANDIDATES.schema,
    *PLACEMENT_FIELDS,
    ("score", pa.float64()),  # 0 at the median decoy of the run; higher is better
    *[(name, pa.float64()) for name in RATE_COLUMNS],
]

# A match that does not tell its protein, as it may be a relative's, does not count for its group's score.
SCORED = TableFormat("scored", 1, "rescore", pa.schema([*RUN_FIELDS, ("tells_protein", pa.bool_())]))

PSMS = TableFormat(
    "psms",
    1,
    "percolate",
    pa.schema(
        [
            *RUN_FIELDS,
            *[(f"global_{name}", pa.float64()) for name in RATE_COLUMNS],
            ("protein_ids", pa.string()),  # accessions of all the peptide's proteins; lists are joined by semicolons
            ("protein_group", pa.string()),
            ("group_names", pa.string()),
            ("group_genes", pa.string()),
            ("proteotypic", pa.bool_()),
            ("protein_group_q", pa.float64()),
            ("global_protein_group_q", pa.float64()),
        ]
    ),
)


def study_allowance(summaries: Iterable[Metadata]) -> float:
    """The mean of some runs' allowances for relatives, each counting by its spectra."""
    known = [(run.get("homology_allowance", 0.0), run.get("spectra", 0) + 1) for run in summaries]
    return round(sum(allowance * spectra for allowance, spectra in known) / max(sum(count for _, count in known), 1), 6)
