"""AnnData's file, by the on-disk specification of anndata 0.8 and later.

The anndata package is not used to write it, as it would bring zarr and an upper bound on pandas into the merge.
"""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from unbraid.formats.design.contrasts import Injection
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers, whole
from unbraid.tables.tsv import cell_text

INDEX = "_index"


def _marked(element: Any, encoding: str, version: str) -> Any:
    element.attrs["encoding-type"] = encoding
    element.attrs["encoding-version"] = version
    return element


def _write_frame(group: Any, table: pa.Table, text_type: Any) -> None:
    names = table.column_names[1:]
    _marked(group, "dataframe", "0.2.0")
    group.attrs["_index"] = INDEX
    group.attrs["column-order"] = np.array(names, text_type)
    for name, column in zip([INDEX, *names], table.columns, strict=True):
        if pa.types.is_string(column.type):
            text = numbers(cell_text(whole(column)))
            _marked(group.create_dataset(name, data=text, dtype=text_type), "string-array", "0.2.0")
        else:
            _marked(group.create_dataset(name, data=numbers(column)), "array", "0.2.0")


def observations(injections: Sequence[Injection], failed: Array) -> pa.Table:
    """Their names, their places in the design, and the samplesheet's other columns as text."""
    columns: dict[str, Any] = {INDEX: [own.name for own in injections]}
    columns |= {name: [getattr(own, name) for own in injections] for name in Injection._fields if name != "others"}
    columns["failed"] = failed.astype(bool)
    others = [dict(own.others) for own in injections]
    for name in dict.fromkeys(name for own in others for name in own):
        # HDF5 takes a slash or a lone dot for a path.
        columns.setdefault(re.sub(r"/|^\.?$", "_", name), [own.get(name, "") for own in others])
    return pa.table(columns)


def write_h5ad(path: Path, observations: pa.Table, variables: pa.Table, values: Array) -> None:
    """The first column of each table names its rows. In `values`, 0 is missing; a variable with none is left out."""
    import h5py  # only the merge's image has it, and quantify's imports this module too

    held = values.any(axis=0)
    values = values[:, held].astype(np.float32)
    values[values <= 0] = np.nan
    content = io.BytesIO()  # HDF5 crashes the process when its own write meets a full disk
    with h5py.File(content, "w") as file:
        _marked(file, "anndata", "0.1.0")
        _marked(file.create_dataset("X", data=values), "array", "0.2.0")
        _write_frame(file.create_group("obs"), observations, h5py.string_dtype())
        _write_frame(file.create_group("var"), variables.filter(held), h5py.string_dtype())
    path.write_bytes(content.getbuffer())
