"""Writing and reading a study's adapted models."""

from pathlib import Path

import numpy as np

from unbraid.errors import InputError
from unbraid.models.intensities import Intensities
from unbraid.models.predictors import PeptideModels, shipped_models
from unbraid.models.summed import Summed
from unbraid.runtime.kernels import Array
from unbraid.tables.examples import MODELS
from unbraid.tables.parquet import Metadata, read_table, write_table


def _arrays(models: PeptideModels) -> dict[str, Array]:
    parts = {
        "intensities": models.intensities._asdict(),
        "retention": models.retention._asdict(),
        "mobility": models.mobility._asdict(),
    }
    named = {f"{part}.{name}": values for part, own in parts.items() for name, values in own.items()}
    return named | {"charge_share": models.charge_share}


def write_models(path: Path, models: PeptideModels, metadata: Metadata) -> None:
    arrays = _arrays(models)
    columns = {
        "name": list(arrays),
        "shape": [values.shape for values in arrays.values()],
        "values": [values.ravel().astype(np.float64) for values in arrays.values()],
    }
    write_table(path, MODELS, MODELS.table(columns), metadata)


def read_models(path: Path) -> PeptideModels:
    table, arrays = read_table(path, MODELS)[0], _arrays(shipped_models())
    stored = dict(zip(table["name"].to_pylist(), table["values"], strict=True))
    for name, like in arrays.items():
        if name not in stored or len(stored[name]) != like.size:
            raise InputError(path, f"its {name} does not fit the shipped models", "Run `unbraid adapt-models` again")
        arrays[name] = stored[name].values.to_numpy().astype(like.dtype).reshape(like.shape)
    return PeptideModels(
        Intensities(arrays["intensities.networks"], arrays["intensities.style"]),
        Summed(arrays["retention.networks"], arrays["retention.weights"]),
        Summed(arrays["mobility.networks"], arrays["mobility.weights"]),
        arrays["charge_share"],
    )
