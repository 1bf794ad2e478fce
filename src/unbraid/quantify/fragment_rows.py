"""The fragments of one run's precursors, with their areas."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.quantify.long_tables import PrecursorRows
from unbraid.tables.columns import flat_column, numbers, whole
from unbraid.tables.fragment_quantities import FRAGMENT_QUANTITIES
from unbraid.tables.quantities import FRAGMENTS

FRAGMENT_FILE = "fragments.parquet"


def fragment_rows(source: PrecursorRows, run: int, rows: pa.Table) -> pa.Table:
    """`rows` are the run's, from `source`. A run's areas stand in the order of their entry's fragments."""
    study = source.study
    entry = numbers(rows["entry"])
    weighed = study.weighed(run)
    accepted = weighed.take(study.reported.rows_of(weighed))
    areas = study.areas(accepted.take(np.searchsorted(numbers(accepted["entry"]), study.rows.library_rows[entry])))
    entries = study.rows.entries
    start = flat_column(entries["fragment_mz"])[0]
    is_listed = np.arange(FRAGMENTS) < np.diff(start)[entry, None]
    row, place = np.nonzero(is_listed & np.isfinite(areas.area[:, :FRAGMENTS]))
    names = ("y", "number", "charge", "loss", "mz")
    ion = {name: whole(entries[f"fragment_{name}"]).flatten().take(start[entry[row]] + place) for name in names}
    raw, scaled = (numbers(rows[name]) for name in ("Precursor.Quantity", "Precursor.Normalised"))
    factor = np.divide(scaled, raw, out=np.zeros(len(raw)), where=raw > 0)
    area = areas.area[row, place]
    columns = {name: rows[name].take(row) for name in ("Run", "Precursor.Id", "Protein.Group")} | {
        "Fragment.Type": pc.if_else(ion["y"], "y", "b"),
        "Fragment.Series.Number": ion["number"],
        "Fragment.Charge": ion["charge"],
        "Fragment.Loss.Type": pc.if_else(pc.equal(ion["loss"], ""), "noloss", ion["loss"]),
        "Product.Mz": numbers(ion["mz"]).round(6),
        "Fragment.Quantity": area.astype(np.float32),
        "Fragment.Normalised": (area * factor[row]).astype(np.float32),
        "Fragment.Agreement": areas.agreement[row, place].astype(np.float32),
        "Fragment.Share": source.shares.share[areas.entry[row], place].astype(np.float32),
    }
    return FRAGMENT_QUANTITIES.table(columns)
