"""The raw signal around one precursor. It is read with plain numpy, so drawing it compiles no kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.raw.shape import PeakShape
from unbraid.raw.views import read_view
from unbraid.runtime.kernels import Array
from unbraid.tables.store import RunStore

SHOWN_DEVIATIONS = 8
OWN_DEVIATIONS = 2
MOBILITY_BINS = 40


class Signal(NamedTuple):
    time: Array
    chromatograms: Array  # a row for each ion
    mobility: Array
    mobilograms: Array
    apex_mz: Array  # the points of the scan nearest the apex, at the precursor's mobility
    apex_intensity: Array


def read_signal(
    store: RunStore, lanes: Sequence[int], ions: Array, ppm: float, apex: float, mobility: float, shape: PeakShape
) -> Signal:
    reach = SHOWN_DEVIATIONS * shape.seconds
    width = shape.mobility * mobility
    peaks = read_view(store, lanes, apex - reach, apex + reach)
    scan = np.repeat(np.arange(len(peaks.time)), np.diff(peaks.start))
    at_mobility = np.abs(peaks.mobility - mobility) <= (OWN_DEVIATIONS * width or np.inf)
    at_time = np.abs(peaks.time - apex)[scan] <= OWN_DEVIATIONS * shape.seconds
    edges = mobility + SHOWN_DEVIATIONS * (width or 1) * np.linspace(-1, 1, MOBILITY_BINS + 1)
    chromatograms = np.zeros((len(ions), len(peaks.time)))
    mobilograms = np.zeros((len(ions), MOBILITY_BINS))
    for row, mz in enumerate(ions):
        near = np.flatnonzero(np.abs(peaks.mz - mz) <= 1e-6 * ppm * mz)
        chromatograms[row] = np.bincount(scan[near], peaks.intensity[near] * at_mobility[near], len(peaks.time))
        binned = np.histogram(peaks.mobility[near], edges, weights=peaks.intensity[near] * at_time[near])[0]
        mobilograms[row] = np.convolve(binned, [0.25, 0.5, 0.25], "same")
    top = at_mobility & (scan == np.argmin(np.abs(peaks.time - apex)))
    return Signal(
        peaks.time, chromatograms, (edges[1:] + edges[:-1]) / 2, mobilograms, peaks.mz[top], peaks.intensity[top]
    )
