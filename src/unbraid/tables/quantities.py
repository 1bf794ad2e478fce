"""What quantify measured in one run: a row for each library entry that was looked for, or for its decoy if that won.

The metadata gives the `run`, the `library` fingerprint, the `settings`, and the `summary` that the report draws on.
With `labels` in it, `entry` counts in the library as completed with every channel. Files of the first release lack
that key, `fixed_mods`, and the further columns `channel_q` and `site_confidence`, which a DDA run lacks too.
Those before 0.2.0 lack the `allowance` for relatives that their matches were given, and those before 0.4.0 the
columns `decoy_score` and IN_WHOLE_LIST, and the fingerprint of their `store`.
"""

from pathlib import Path

import pyarrow as pa

from unbraid.tables.columns import with_columns
from unbraid.tables.parquet import TableFormat, read_table

FRAGMENTS = 12
ISOTOPES = 3
IONS = FRAGMENTS + ISOTOPES
# The further columns that judge a match with all of its run's precursors, as a library search does.
IN_WHOLE_LIST = {name: f"{name}_in_whole_list" for name in ("accepted", "q", "pep")}

QUANTITIES = TableFormat(
    "quantities",
    1,
    "quantify",
    pa.schema(
        [
            ("entry", pa.int32()),  # row in the library
            ("decoy", pa.bool_()),
            ("identified", pa.bool_()),  # by the search, in this run
            ("accepted", pa.bool_()),
            *[(name, pa.float64()) for name in ("score", "q", "pep", "match_q")],
            *[(name, pa.float64()) for name in ("peptidoform_q", "peptide_q", "protein_group_q")],
            ("time", pa.float64()),  # apex, in seconds
            ("mobility", pa.float32()),
            ("fwhm", pa.float32()),  # seconds
            ("measured_mz", pa.float64()),  # of the search's spectrum; NaN without one
            # If accepted in either way, a value for each fragment and then each isotope; NaN where not measured.
            ("area", pa.list_(pa.float32())),
            ("noise", pa.list_(pa.float32())),  # the deviation that counting and the background give the area
            ("agreement", pa.list_(pa.float32())),  # of its chromatogram with the others'
        ]
    ),
)


def read_weighed(path: Path, in_whole_list: bool, columns: list[str] | None = None) -> pa.Table:
    """A run's quantities, with its matches judged in the whole list, or else among themselves."""
    table = read_table(path, QUANTITIES, None if in_whole_list else columns)[0]
    stored = {name: own for name, own in IN_WHOLE_LIST.items() if in_whole_list and own in table.column_names}
    return with_columns(table, {name: table[own] for name, own in stored.items()})
