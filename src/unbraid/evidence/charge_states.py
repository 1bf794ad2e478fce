"""The charge states of a peptide elute together, so a confident one speaks for a faint one."""

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import PROTON
from unbraid.runtime.kernels import Array, pairs_within
from unbraid.tables.columns import numbers

HALF_CLOSE = 0.35  # deviations of time at which the favour halves; fitted on simulated runs
SHIFT_ERROR = 0.02  # Da by which two measures of one shifted peptide may differ


def other_charge(candidates: pa.Table, confident: Array, seconds: float) -> Array:
    """From 0 to 1, how closely a `confident` match of the same mass and another charge peaks with each candidate.

    A target and its decoy count as one peptide, so both get the favour.
    """
    pair, charge, time, mz = (numbers(candidates[name]) for name in ("pair", "charge", "time", "theoretical_mz"))
    mass = (mz - PROTON) * charge
    row, other = pairs_within(pair, pair, pair[confident])
    other = np.flatnonzero(confident)[other]
    fits = (charge[row] != charge[other]) & (np.abs(mass[row] - mass[other]) < SHIFT_ERROR)
    closeness = np.zeros(len(pair))
    np.maximum.at(closeness, row, fits / (1 + ((time[row] - time[other]) / (HALF_CLOSE * seconds)) ** 2))
    return closeness
