"""Mass errors, learned from the ions of precursors that are known to be there."""

from typing import NamedTuple

import numpy as np

from unbraid.runtime.kernels import Array
from unbraid.statistics.curves import Curve, fit_curve
from unbraid.statistics.robust import robust_spread

KERNEL_PER_SCATTER, NARROWEST_PPM, UNCALIBRATED_PPM = 1.6, 2.0, 10.0
GOOD_FIT, FEWEST_IONS = 0.25, 30
LEVEL = Curve(np.zeros(1), np.zeros(1), 0.0)


class MassScale(NamedTuple):
    """The error in ppm, as a curve over m/z plus one over time, and the deviation of what that leaves."""

    by_mz: Curve = LEVEL
    by_time: Curve = LEVEL
    left: float = UNCALIBRATED_PPM / KERNEL_PER_SCATTER

    def kernel_ppm(self, scatter: float) -> float:
        """The width in ppm under which ions are read, given the scatter of single points."""
        return max(KERNEL_PER_SCATTER * float(np.hypot(scatter, self.left)), NARROWEST_PPM)

    def errors(self, ions: Array, time: Array) -> Array:
        return self.by_mz(ions) + self.by_time(time)[:, None]

    def applied(self, ions: Array, time: Array) -> Array:
        """Where ions are measured, given their true m/z with a row for each precursor, and its time in seconds."""
        return ions * (1 + 1e-6 * self.errors(ions, time))

    def refitted(self, ions: Array, time: Array, ppm_left: Array, fit: Array) -> "MassScale":
        """From the errors that this scale left in ions of a good `fit`. With too few of those, this scale stays."""
        row, ion = np.nonzero(fit > GOOD_FIT)
        if len(row) < FEWEST_IONS:
            return self
        mz, error = ions[row, ion], (self.errors(ions, time) + ppm_left)[row, ion]
        by_mz = fit_curve(mz, error, extend=False, most_knots=4)
        by_time = fit_curve(time[row], error - by_mz(mz), extend=False, most_knots=6)
        return MassScale(by_mz, by_time, robust_spread(error - by_mz(mz) - by_time(time[row]))[1])
