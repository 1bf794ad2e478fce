"""Mass errors, learned from the ions of precursors that are known to be there."""

from typing import NamedTuple

import numpy as np

from unbraid.quantify.assays import Assays
from unbraid.quantify.evidence import ion_fits
from unbraid.quantify.peaks import PPM
from unbraid.runtime.kernels import Array
from unbraid.statistics.curves import Curve, fit_curve
from unbraid.statistics.robust import robust_spread

BELL_PER_SCATTER, NARROWEST_PPM, UNCALIBRATED_PPM = 1.6, 2.0, 10.0
GOOD_FIT, FEWEST_IONS = 0.25, 30
LEVEL = Curve(np.zeros(1), np.zeros(1), 0.0)


class MassScale(NamedTuple):
    """The error in ppm, as a curve over m/z plus one over time, and the deviation of what that leaves."""

    by_mz: Curve = LEVEL
    by_time: Curve = LEVEL
    left: float = UNCALIBRATED_PPM / BELL_PER_SCATTER

    def bell(self, scatter: float) -> float:
        """The width in ppm under which ions are read, given the scatter of single points."""
        return max(BELL_PER_SCATTER * float(np.hypot(scatter, self.left)), NARROWEST_PPM)

    def errors(self, ions: Array, time: Array) -> Array:
        return self.by_mz(ions) + self.by_time(time)[:, None]

    def applied(self, assays: Assays, time: Array) -> Assays:
        return assays._replace(ions=assays.ions * (1 + 1e-6 * self.errors(assays.ions, time)))

    def refitted(self, assays: Assays, time: Array, measures: Array, ppm: float) -> "MassScale":
        """From what was measured under this scale and a bell of `ppm`. With too few good ions, this scale stays."""
        row, ion = np.nonzero(ion_fits(measures, ppm) > GOOD_FIT)
        if len(row) < FEWEST_IONS:
            return self
        mz, error = assays.ions[row, ion], (self.errors(assays.ions, time) + measures[..., PPM])[row, ion]
        by_mz = fit_curve(mz, error, extend=False, most_knots=4)
        by_time = fit_curve(time[row], error - by_mz(mz), extend=False, most_knots=6)
        return MassScale(by_mz, by_time, robust_spread(error - by_mz(mz) - by_time(time[row]))[1])
