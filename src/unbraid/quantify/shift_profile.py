"""How much of each mass shift there is in each run and condition."""

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.formats.design.contrasts import Injection
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers
from unbraid.tables.groups import group_numbers

DIGITS = 6


def shift_profile(
    known: pa.Table, matrix: Iterable[Array], in_source: Array, injections: Sequence[Injection]
) -> pa.Table:
    """A row for each shift and injection, and one with the means of each condition. The commonest shift is first.

    `known` and `in_source` have a row for each column of the `matrix` of injections by precursors.
    """
    mass = np.nan_to_num(numbers(known["Mass.Shift"])).round(4)
    member = np.flatnonzero(mass)
    names = pc.replace_substring_regex(known["Mass.Shift.Name"].take(member), r"^[+-][\d.]+$| \| .*", "")
    shifts = pa.table({"Name": names, "Mass": mass[member]})
    shift = group_numbers(shifts, shifts.column_names)
    sizes = np.bincount(shift)
    values = np.zeros((4, len(injections), len(sizes)))
    for own, row in zip(values.transpose(1, 0, 2), matrix, strict=True):
        quantity = row[member].astype(np.float64)
        own[:3] = [
            np.bincount(shift, weights, len(sizes))
            for weights in (quantity > 0, (quantity > 0) * in_source[member], quantity)
        ]
        own[3] = own[2] / max(row.sum(dtype=np.float64), 1e-30)
    conditions = np.array([own.condition for own in injections])
    named = [name for name in dict.fromkeys(conditions.tolist()) if name]
    values = np.concatenate([values, *(values[:, conditions == name].mean(axis=1, keepdims=True) for name in named)], 1)
    order = np.lexsort((mass[member][np.unique(shift, return_index=True)[1]], -sizes))
    places = values.shape[1]
    table = shifts.take(np.unique(shift, return_index=True)[1][order].repeat(places))
    labels = {"Condition": [*conditions.tolist(), *named], "Run": [own.name for own in injections] + [""] * len(named)}
    for title, texts in labels.items():
        table = table.append_column(title, pa.array(texts * len(order), pa.string()))
    for title, own in zip(("Precursors", "In.Source", "Quantity", "Share"), values, strict=True):
        table = table.append_column(title, pa.array(np.char.mod(f"%.{DIGITS}g", own.T[order].ravel()).astype(float)))
    return table
