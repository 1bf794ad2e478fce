"""Named features: kernels fill records by field name, and the candidates table takes them as columns."""

import numpy as np

from unbraid.runtime.kernels import Array

Evidence = dict[str, Array]  # a value for each candidate, by the feature's name


def feature_record(*names: str) -> np.dtype:
    return np.dtype([(name, np.float32) for name in names])


def by_name(records: Array) -> Evidence:
    return {name: records[name] for name in records.dtype.names or ()}
