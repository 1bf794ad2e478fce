"""Peak bounds, as Skyline reads them under File > Import > Peak Boundaries."""

import numpy as np
import pyarrow as pa

from unbraid.formats.libraries import peptidoforms
from unbraid.tables.columns import joined, numbers
from unbraid.tables.groups import best_rows
from unbraid.tables.tsv import tsv_lines


def skyline_sequences(entries: pa.Table) -> pa.Array:
    """Spelled as in library.blib."""
    mods = peptidoforms.merged_by_residue(entries["sequence"], peptidoforms.modifications_of(entries))
    return peptidoforms.spelled(entries["sequence"], mods)


def boundary_lines(rows: pa.Table, sequences: pa.Array, *, header: bool) -> bytes:
    """`rows` are one run's, and their `precursor` counts in `sequences`.

    Skyline gives all channels of a precursor the same bounds, so those of the strongest are taken.
    """
    rows = rows.select(["Run", "Precursor.Charge", "Precursor.Quantity", "RT.Start", "RT.Stop", "precursor"])
    rows = rows.filter(numbers(rows["RT.Stop"]) > numbers(rows["RT.Start"]))
    rows = rows.take(best_rows(numbers(rows["precursor"]), numbers(rows["Precursor.Quantity"])))
    columns = {
        # Skyline drops a suffix before it compares names, and without one would cut a name at its last dot.
        "FileName": joined(rows["Run"], ".mzML"),
        "PeptideModifiedSequence": sequences.take(rows["precursor"]),
        "PrecursorCharge": rows["Precursor.Charge"],
        "MinStartTime": np.maximum(numbers(rows["RT.Start"]), 0),
        "MaxEndTime": rows["RT.Stop"],
    }
    return tsv_lines(pa.table(columns), header=header)
