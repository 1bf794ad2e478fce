"""How the width of peaks changes along a run."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.models.peak_shape import half_height_width
from unbraid.raw.profiles import Chromatograms, smoothed_chromatograms
from unbraid.raw.shape import PeakShape
from unbraid.runtime.kernels import Array, kernel, signed
from unbraid.statistics.curves import fit_curve
from unbraid.statistics.robust import FWHM_TO_DEVIATION
from unbraid.tables.columns import numbers
from unbraid.tables.store import RunStore

# Noise makes a peak look narrow. Widths come from the clearest third, within these signal-to-noise ratios.
FAINTEST_PEAK = 8.0
CLEAR_PEAK = 30.0
CLEAREST_SHARE = 1 / 3
OVERLOADED_SHARE = 0.1  # the highest peaks overload the column, and are broader than the rest
FEWEST_PEAKS = 60
MOST_KNOTS = 16
# Times the run's one width, beyond which trace4d's chromatograms cannot be trusted.
NARROWEST = 0.4
WIDEST = 2.0


class PeakWidths(NamedTuple):
    times: Array
    seconds: Array

    def at(self, time: Array) -> Array:
        """The deviation, in seconds, of a peak that elutes at each time."""
        return np.interp(time, self.times, self.seconds)


@kernel
def _full_widths(chromatograms: Chromatograms) -> Array:
    times, first, start, values, _ = chromatograms
    widths = np.full(len(first), np.nan)
    for feature in range(len(first)):
        heights = values[start[feature] : start[feature + 1]]
        if len(heights):
            widths[feature] = half_height_width(times[first[feature] :], heights, signed(np.argmax(heights)))
    return widths


def measure_widths(precursors: pa.Table, store: RunStore, shape: PeakShape) -> PeakWidths:
    """From the multiply charged precursors, as those are peptides even in the void and the wash."""
    ratio = numbers(precursors["signal_to_noise"]) * (numbers(precursors["charge"]) > 1)
    ratios = ratio[ratio > FAINTEST_PEAK]
    floor = min(np.quantile(ratios, 1 - CLEAREST_SHARE), CLEAR_PEAK) if len(ratios) else np.inf
    clear = precursors.filter(ratio >= floor)
    if clear.num_rows >= FEWEST_PEAKS:
        chromatograms = smoothed_chromatograms(clear, store, shape)
        variances = (FWHM_TO_DEVIATION * _full_widths(chromatograms)) ** 2 - chromatograms.blur
        height = numbers(clear["intensity"])
        usable = (variances > 0) & (height <= np.quantile(height, 1 - OVERLOADED_SHARE))
        if usable.sum() >= FEWEST_PEAKS:
            curve = fit_curve(numbers(clear["time"])[usable], np.log(variances[usable]) / 2, most_knots=MOST_KNOTS)
            return PeakWidths(curve.knots, np.exp(curve.values).clip(NARROWEST * shape.seconds, WIDEST * shape.seconds))
    return PeakWidths(np.zeros(1), np.full(1, shape.seconds))
