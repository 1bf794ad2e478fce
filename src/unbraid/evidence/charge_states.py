"""The charge states of a peptide elute together, so a clear one speaks for a faint one."""

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import PROTON
from unbraid.runtime.kernels import Array, gather_ranges
from unbraid.tables.columns import numbers

SAME_APEX, SAME_MASS = 0.35, 0.02  # deviations of time; Da


def other_charge(candidates: pa.Table, clear: Array, seconds: float) -> Array:
    """From 0 to 1, how closely a `clear` match of the same mass and another charge peaks with each candidate.

    A target and its decoy count as one peptide, so both get the favour.
    """
    pair, charge, time, mz = (numbers(candidates[name]) for name in ("pair", "charge", "time", "theoretical_mz"))
    mass, known = (mz - PROTON) * charge, np.flatnonzero(clear)[np.argsort(pair[clear], kind="stable")]
    first, end = (np.searchsorted(pair[known], pair, side) for side in ("left", "right"))
    row, other = np.repeat(np.arange(len(pair)), end - first), known[gather_ranges(first, end - first)]
    fits = (charge[row] != charge[other]) & (np.abs(mass[row] - mass[other]) < SAME_MASS)
    closeness = np.zeros(len(pair))
    np.maximum.at(closeness, row, fits / (1 + ((time[row] - time[other]) / (SAME_APEX * seconds)) ** 2))
    return closeness
