"""Library entries, one row for each precursor. Every library format is written from this table and read into it."""

import numpy as np
import pyarrow as pa

from unbraid.runtime.kernels import Array
from unbraid.tables.groups import group_numbers
from unbraid.tables.parquet import TableFormat

BASE_PEAK = 10_000.0
PROTEIN_FIELDS = ("protein_group", "protein_ids", "group_names", "group_genes")
# In a library with labile groups: the part of an entry's modifications that its fragments lack, and its residue from 1.
LABILE_COLUMNS = ("labile_mass", "labile_site")
# In a library where some times are predicted: their deviation on its scale, and 0 for the others.
RETENTION_ERROR = "retention_error"
# For each of an entry's `protein_ids`, the residues in front of it there, or -1. Earlier libraries lack it.
ALL_STARTS = "protein_starts"
PREDICTED = "fragment_predicted"  # a flag for each fragment; only entries on their way into an export have it

LIBRARY = TableFormat(
    "library",
    1,
    "build-lib",
    pa.schema(
        [
            ("modified_sequence", pa.string()),
            ("sequence", pa.string()),
            ("charge", pa.int8()),
            ("mz", pa.float64()),
            ("retention", pa.float64()),  # minutes of the reference run; any scale in a user's library
            ("mobility", pa.float64()),  # 1/K0; 0 where unknown
            *[(name, pa.string()) for name in PROTEIN_FIELDS],
            ("proteotypic", pa.bool_()),
            ("q", pa.float64()),  # these three hold for the study that made the library; 0 where unknown
            ("pep", pa.float64()),
            ("protein_q", pa.float64()),
            ("runs", pa.int32()),  # in which the search identified it
            ("listed", pa.bool_()),  # in the published formats; the rest is kept so that it can be quantified
            ("mod_site", pa.list_(pa.int16())),  # residue from 1; 0 and length + 1 are the termini
            ("mod_mass", pa.list_(pa.float64())),
            ("mod_unimod", pa.list_(pa.int32())),  # 0 for a bare mass
            ("fragment_mz", pa.list_(pa.float64())),  # the strongest first
            ("fragment_intensity", pa.list_(pa.float32())),
            ("fragment_y", pa.list_(pa.bool_())),  # y, or else b
            ("fragment_number", pa.list_(pa.int16())),
            ("fragment_charge", pa.list_(pa.int8())),
            ("fragment_loss", pa.list_(pa.string())),  # empty for none
        ]
    ),
)


def is_lone(entries: pa.Table) -> Array:
    """Whether an entry's peptide is the only one of its protein group."""
    group, peptide = (group_numbers(entries, ["protein_group", *more]) for more in ([], ["sequence"]))
    return np.bincount(group[np.unique(peptide, return_index=True)[1]])[group] == 1
