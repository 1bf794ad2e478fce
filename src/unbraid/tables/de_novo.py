"""The first-ranked sequence of every spectrum that was sequenced, whatever its error rate.

The metadata gives the `settings`, and under `runs` how each run's error rate was calibrated.
"""

import pyarrow as pa

from unbraid.tables.columns import numbers
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.parquet import TableFormat
from unbraid.tables.precursors import PRECURSORS

SHARED_COLUMNS = (
    "Run", "Precursor.Id", "Modified.Sequence", "Stripped.Sequence", "Precursor.Charge", "Precursor.Mz", "RT", "IM",
    "Q.Value", "PEP", "Global.Q.Value", "CScore", "MS2.Scan",
)  # fmt: skip
PUBLISHED = ("denovo.parquet", "denovo.tsv", "denovo_gapped.tsv")
FEWEST_SETTLED = 4  # residues of a row with gaps, for it to be worth reading
SHIPPED_CALIBRATION = (
    "The de novo sequences of {run} have no q-value, as there are too few database matches to measure one on, or none. "
    "The calibration shipped with unbraid only ranks them: on real runs, a tenth or more of the whole ones were wrong."
)
SHIPPED_REMEDY = "A FASTA that explains a part of the sample gives an error rate."

DE_NOVO = TableFormat(
    "de novo",
    1,
    "de-novo",
    pa.schema(
        [
            *map(PRECURSORS.schema.field, SHARED_COLUMNS),
            ("Measured.Mz", pa.float64()),
            ("Isotope.Error", pa.int64()),
            ("Residue.Confidence", pa.list_(pa.float64())),
            ("Gapped.Sequence", pa.string()),
            ("Gaps", pa.int64()),
            ("Settled.Residues", pa.int64()),
            ("Nearest.Peptide", pa.string()),
            ("Nearest.Protein", pa.string()),
            ("Nearest.Distance", pa.int64()),
            ("Nearest.Changes", pa.string()),
        ]
    ),
)


def passing(rows: pa.Table, fdr: float) -> pa.Table:
    """The surest row of each precursor and run whose whole sequence passes or has no q-value, the surest first."""
    rows = rows.filter((numbers(rows["Gaps"]) == 0) & ~(numbers(rows["Q.Value"]) > fdr))
    return rows.take(best_rows(group_numbers(rows, ["Run", "Precursor.Id"]), -numbers(rows["PEP"]))).sort_by("PEP")


def worth_reading(rows: pa.Table) -> pa.Table:
    """Of the rows with gaps, those that settle a few residues, the most first."""
    rows = rows.filter((numbers(rows["Gaps"]) > 0) & (numbers(rows["Settled.Residues"]) >= FEWEST_SETTLED))
    return rows.sort_by([("Settled.Residues", "descending")])
