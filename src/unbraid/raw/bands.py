"""A block of scans cut by m/z. MS1 holds half of a run's points, and its blocks cannot be cut short in time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from unbraid.raw.noise import noise_units
from unbraid.raw.points import Points, index_points
from unbraid.runtime.kernels import Array, first_at_or_after, leaf, starts_of
from unbraid.runtime.tasks import in_order
from unbraid.tables.store import Peaks

Result = TypeVar("Result")
PEAKS_PER_BAND = 2_500_000  # a budget
BAND_BYTES = 80 * PEAKS_PER_BAND  # measured in trace4d, which needs the most
SAMPLED_PEAKS = 10_000  # that tell where the bands end; a budget
BELOW_BAND = 1.5  # Th: one isotope, and a kernel in m/z
ABOVE_BAND = 2.5  # Th: two isotopes, and a kernel


@leaf
def _find_in_scans(start: Array, mz: Array, wanted: Array, places: Array) -> None:
    for scan in range(len(start) - 1):
        for at in range(len(wanted)):
            places[scan * len(wanted) + at] = first_at_or_after(mz, start[scan], start[scan + 1], wanted[at])


@leaf
def _copy_ranges(values: Array, first: Array, start: Array, out: Array) -> None:
    for part in range(len(first) if len(values) else 0):
        source = values[first[part] :]
        target = out[start[part] : start[part + 1]]
        for at in range(len(target)):
            target[at] = source[at]


def peaks_within(peaks: Peaks, lows: Array, highs: Array) -> Peaks:
    """Those in some ranges of m/z, which ascend and do not overlap."""
    first, end = np.empty((2, len(peaks.time) * len(lows)), np.int64)
    _find_in_scans(peaks.start, peaks.mz, lows, first)
    _find_in_scans(peaks.start, peaks.mz, highs, end)
    start = starts_of(end - first)
    columns = [np.empty(start[-1] if len(column) else 0, np.float32) for column in peaks[2:]]
    for column, out in zip(peaks[2:], columns, strict=True):
        _copy_ranges(column, first, start, out)
    return type(peaks)(peaks.time, start[:: len(lows)].copy(), *columns)


@dataclass(frozen=True)
class Band:
    """The m/z from `low` to `high` of some scans. They are cut when it is used, or handed to another process."""

    scans: Peaks
    unit: Array  # the noise unit of each whole scan
    low: float
    high: float
    is_cut: bool

    def peaks(self) -> Peaks:
        """With a margin on each side."""
        if self.is_cut:
            return self.scans
        return peaks_within(self.scans, np.array([self.low - BELOW_BAND]), np.array([self.high + ABOVE_BAND]))

    def holds(self, mz: Array) -> Array:
        return (mz >= np.float64(self.low)) & (mz < np.float64(self.high))

    def __reduce__(self) -> tuple[Any, ...]:
        return Band, (self.peaks(), self.unit, self.low, self.high, True)


def bands_of(peaks: Peaks) -> list[Band]:
    """They cover all m/z, with about equally many peaks."""
    unit = noise_units(peaks.start, peaks.intensity)
    count = -(-len(peaks.mz) // PEAKS_PER_BAND)
    sample = np.sort(peaks.mz[:: 1 + len(peaks.mz) // SAMPLED_PEAKS])
    cuts = np.unique(sample[len(sample) * np.arange(1, count) // max(count, 1)]).tolist()
    return [Band(peaks, unit, low, high, not cuts) for low, high in pairwise([-np.inf, *cuts, np.inf])]


def _in_band(ppm: float, work: Callable[[Points, Array], Result], task: tuple[Band, Array]) -> Result:
    band, rows = task
    return work(index_points(band.peaks(), ppm, band.unit), rows)


def around_precursors(
    peaks: Peaks, mz: Array, ppm: float, work: Callable[[Points, Array], Result]
) -> Iterator[tuple[Array, Result]]:
    """Call work(points, rows) for the precursors of each band, with the points that hold their isotopes.

    Yields those rows of `mz` with each result. `ppm` is the width of the kernel that `work` probes with.
    """
    tasks = [(band, rows) for band in bands_of(peaks) if len(rows := np.flatnonzero(band.holds(mz)))]
    results = in_order(partial(_in_band, ppm, work), tasks, BAND_BYTES)
    return zip((rows for _, rows in tasks), results, strict=True)
