"""Naming labile groups. No b or y ion shows where one was, so all the sites that could have it are equally likely."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.runtime.kernels import Array, starts_of
from unbraid.statistics.tempering import TEMPERINGS
from unbraid.tables.candidates import SITE_CURVES
from unbraid.tables.columns import list_column, numbers, whole, with_columns

GROUP_COLUMNS = ["group_name", "group_unimod", "group_sites"]  # from refine, if it has sought derived forms


def is_labile(candidates: pa.Table) -> Array:
    if "group_name" not in candidates.column_names:
        return np.zeros(len(candidates), bool)
    return numbers(pc.not_equal(candidates["group_name"], ""))


def named_groups(labile: pa.Table) -> pa.Table:
    """Of targets with one labile group each."""
    record = numbers(labile["group_unimod"])
    text = whole(labile["modified_sequence"])
    for number, mass in set(zip(record.tolist(), numbers(labile["mass_shift"]).tolist(), strict=True)):
        if number:
            text = pc.replace_substring(text, f"[{mass:+.4f}]", f"(UniMod:{number})")
    probability = (1 / numbers(labile["group_sites"])).astype(np.float32)
    start = starts_of(np.ones(len(labile), np.int64))
    columns = {
        "modified_sequence": text,
        "shift_name": labile["group_name"],
        "shift_unimod": record,
        "site_confidence": probability,
        "mod_sites": list_column(start, numbers(labile["shift_site"])),
        "mod_names": list_column(start, whole(labile["group_name"])),
        "mod_probabilities": list_column(start, probability),
        SITE_CURVES: list_column(len(TEMPERINGS) * start, probability.repeat(len(TEMPERINGS))),
    }
    return with_columns(labile, columns)
