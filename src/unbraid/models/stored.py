"""Storing learned models, which are named tuples of arrays, of numbers, and of other such tuples."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from unbraid.errors import InputError
from unbraid.models.predictors import PeptideModels, shipped_models
from unbraid.models.signal import SignalModel
from unbraid.runtime.kernels import Array
from unbraid.tables.examples import MODELS, RUN_MODEL
from unbraid.tables.features import fingerprint
from unbraid.tables.parquet import Metadata, TableFormat, read_table, write_table
from unbraid.tables.store import RunStore

Model = TypeVar("Model")
FAVOURED = "favoured_pairs"  # the peptides of a joined library, each as the two halves of its key
NO_PAIRS = np.empty(0, np.int64)


def _arrays(model: Any, prefix: str = "") -> Iterator[tuple[str, Array]]:
    """Each under its path, such as retention.weights."""
    for name, part in model._asdict().items():
        if hasattr(part, "_fields"):
            yield from _arrays(part, f"{prefix}{name}.")
        else:
            yield prefix + name, np.asarray(part)


def _assembled(kind: type[Model], arrays: dict[str, Array], prefix: str = "") -> Model:
    parts = []
    for name, declared in kind.__annotations__.items():
        if hasattr(declared, "_fields"):
            parts.append(_assembled(declared, arrays, f"{prefix}{name}."))
        else:
            parts.append(declared(arrays[prefix + name]) if declared in (float, bool) else arrays[prefix + name])
    return kind(*parts)


def _write(path: Path, form: TableFormat, model: Any, metadata: Metadata, **more: Array) -> None:
    names, arrays = zip(*_arrays(model), *more.items(), strict=True)
    columns = {
        "name": list(names),
        "shape": [values.shape for values in arrays],
        "values": [values.ravel().astype(np.float64) for values in arrays],
    }
    write_table(path, form, form.table(columns), metadata)


def _read(path: Path, form: TableFormat) -> tuple[dict[str, Array], Metadata]:
    table, metadata = read_table(path, form)
    rows = zip(table["name"].to_pylist(), table["shape"].to_pylist(), table["values"], strict=True)
    return {name: np.array(values.values, np.float64).reshape(shape) for name, shape, values in rows}, metadata


def write_models(path: Path, models: PeptideModels, metadata: Metadata, favoured: Array = NO_PAIRS) -> None:
    more = {FAVOURED: np.array(np.divmod(favoured, 2**32))} if len(favoured) else {}
    _write(path, MODELS, models, metadata, **more)


def read_favoured(path: Path) -> Array:
    high, low = _read(path, MODELS)[0].get(FAVOURED, np.empty((2, 0))).astype(np.int64)
    return np.asarray(high * 2**32 + low)


def _peptide_models(path: Path, form: TableFormat, prefix: str) -> PeptideModels:
    stored = _read(path, form)[0]
    for name, like in _arrays(shipped_models(), prefix):
        if name not in stored or stored[name].shape != like.shape:
            raise InputError(path, f"its {name} does not fit the shipped models", f"Run `unbraid {form.command}` again")
        stored[name] = stored[name].astype(like.dtype)
    return _assembled(PeptideModels, stored, prefix)


def read_models(path: Path) -> PeptideModels:
    return _peptide_models(path, MODELS, "")


def write_run_model(path: Path, model: Any, store: RunStore) -> None:
    """`model` has a SignalModel as its field `signal`."""
    _write(path, RUN_MODEL, model, {"run": store.run, "store": fingerprint(store)})


def read_run_predictors(path: Path) -> PeptideModels:
    return _peptide_models(path, RUN_MODEL, "predictors.models.")


def read_signal_model(path: Path, store: RunStore) -> SignalModel:
    stored, metadata = _read(path, RUN_MODEL)
    if (metadata["run"], metadata["store"]) != (store.run, fingerprint(store)):
        cause = f"this model of '{metadata['run']}' was not learned from {store.path}"
        raise InputError(path, cause, "Give the run store and the model of one run")
    return _assembled(SignalModel, stored, "signal.")
