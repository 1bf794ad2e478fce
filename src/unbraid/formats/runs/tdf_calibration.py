"""The calibrations of a TDF file: TOF index to m/z, and mobility scan to 1/K0. Each takes its table's row."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from unbraid.runtime.kernels import Array

Row = Mapping[str, Any]


def is_known(mz_row: Row, mobility_row: Row) -> bool:
    known_mz = mz_row["ModelType"] == 2 or (mz_row["ModelType"] == 1 and not mz_row["C3"])
    return known_mz and mobility_row["ModelType"] == 2


def tof_to_mz(row: Row, t1: float, t2: float, tof: Array) -> Array:
    """Solves time = C0 + b sqrt(u) + C2 u for u, which is nearly m/z. b follows the frame's two temperatures."""
    drift = 1 + 1e-6 * (row["dC1"] * (row["T1"] - t1) + row["dC2"] * (row["T2"] - t2))
    b = 1e6 / np.sqrt(row["C1"] * drift)
    # Every peak of a run passes through here, so these steps work in place.
    flight = np.multiply(tof, float(row["DigitizerTimebase"]), out=np.empty(np.shape(tof)))
    flight += row["DigitizerDelay"] - row["C0"]
    u = np.multiply(flight, 4 * row["C2"], out=np.empty_like(flight))
    u += b * b
    np.sqrt(u, out=u)
    u += b
    flight *= 2
    np.square(np.divide(flight, u, out=u), out=u)
    if row["ModelType"] == 1:
        return np.subtract(u, row["C4"] or 0.0, out=u)
    inside = np.clip(u, row["C5"], row["C6"])
    correction = np.zeros_like(u)
    for power in reversed(range(int(row["C7"]))):
        correction *= inside
        correction += row[f"C{8 + power}"]
    outside = u != inside  # where the correction fades out
    correction[outside] *= np.exp(-np.square((u - inside)[outside]))
    return np.subtract(u, correction, out=u)


def scan_to_mobility(row: Row, scan: Array) -> Array:
    voltage = row["C2"] + (row["C3"] - row["C2"]) * (scan - row["C0"] - row["C4"]) / row["C1"]
    return 1 / (row["C6"] + row["C7"] / voltage)
