"""A rough order of elution from the sequence alone."""

import numpy as np

from unbraid.runtime.kernels import Array

# The retention coefficients at pH 2 of Guo, Mant, Taneja, Parker and Hodges (1986).
RETENTION = {
    "W": 8.8, "F": 8.1, "L": 8.1, "I": 7.4, "M": 5.5, "V": 5.0, "Y": 4.5, "C": 2.6, "P": 2.0, "A": 2.0,
    "E": 1.1, "T": 0.6, "D": 0.2, "Q": 0.0, "S": -0.2, "G": -0.2, "R": -0.6, "N": -0.6, "H": -2.1, "K": -2.1,
}  # fmt: skip
RETENTION_OF_CODE = np.array([RETENTION.get(chr(code), 0.0) for code in range(256)])


def summed_retention(start: Array, letters: Array) -> Array:
    """For peptides of the letters start[i]:start[i + 1], in arbitrary units."""
    return np.add.reduceat(RETENTION_OF_CODE[letters], start[:-1])
