"""The trained weights that come with unbraid. docs/predictors.md gives their sources and their errors."""

from functools import cache
from pathlib import Path

import numpy as np

from unbraid.runtime.kernels import Array

WEIGHTS = Path(__file__).parent / "weights"


@cache
def shipped(name: str) -> Array:
    """A file of the folder `weights`, by its stem. Callers share the array, and must not change it."""
    return np.load(WEIGHTS / f"{name}.npy")
