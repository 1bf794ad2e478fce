"""Precursors whose ions are known from a library, and the readings that take them to the raw points."""

from typing import NamedTuple

import numpy as np

from unbraid.chemistry.isotopes import envelope
from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.models.mass_error import Calibration
from unbraid.raw.views import Reading, plan_readings, split_in_time
from unbraid.runtime.kernels import Array
from unbraid.tables.quantities import ISOTOPES
from unbraid.tables.store import RunStore


class Assays(NamedTuple):
    """A row for each precursor."""

    mz: Array
    charge: Array
    fold: Array  # of the mass calibration
    ions: Array  # m/z; 0 in a column that holds no ion
    shares: Array  # of the expected signal; a row sums to 1

    def take(self, rows: Array) -> "Assays":
        return Assays(*(column[rows] for column in self))

    def isotopes(self) -> "Assays":
        ions = self.mz[:, None] + np.arange(ISOTOPES) * ISOTOPE_SPACING / self.charge[:, None]
        shares = envelope(self.mz * self.charge, ISOTOPES).astype(np.float64)
        return self._replace(ions=ions, shares=shares / shares.sum(axis=1, keepdims=True))

    def calibrated(self, calibration: Calibration, time: Array) -> Array:
        """The m/z at which the ions are measured."""
        width = self.ions.shape[1]
        ppm = calibration.ppm(self.ions.ravel(), time.repeat(width), self.fold.repeat(width))
        return self.ions * (1 + 1e-6 * ppm.reshape(self.ions.shape))


class Places(NamedTuple):
    """Where precursors are expected."""

    time: Array  # seconds
    reach: Array  # seconds on either side
    mobility: Array  # 1/K0; 0 without mobility
    slack: Array  # deviation of the mobility, relative to it

    def take(self, rows: Array) -> "Places":
        return Places(*(column[rows] for column in self))


def fragment_readings(store: RunStore, assays: Assays, time: Array, mobility: Array, margin: float) -> list[Reading]:
    """With FAIMS, a precursor is read at each voltage."""
    where = margin, assays.mz, assays.charge, time, mobility
    voltages = sorted({store.lanes[lane].faims for lane in store.lanes_of("dia")})
    if len(voltages) < 2:
        return plan_readings(store, *where)
    return [reading for volts in voltages for reading in plan_readings(store, *where, np.full(len(time), volts))]


def isotope_readings(store: RunStore, time: Array, margin: float) -> list[Reading]:
    """With FAIMS, each voltage has an MS1 lane, and a precursor is read in all."""
    lanes = [lane for lane in store.lanes_of("ms1") if len(store.scans(lane, "time"))]
    return [reading for lane in lanes for reading in split_in_time(store, (lane,), np.arange(len(time)), time, margin)]
