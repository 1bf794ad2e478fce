"""Putting the peaks of several scans into one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unbraid.runtime.kernels import Array, kernel
from unbraid.tables.scan import Scan
from unbraid.tables.store import PEAK_COLUMNS

PEAK_HALF_WIDTH = 25e-6  # of m/z, at a resolution of about 40,000


def stack(scans: Sequence[Scan]) -> Scan:
    """All peaks in rising m/z, under the first scan's header. A column that any scan lacks is left out."""
    order = np.argsort(np.concatenate([scan.mz for scan in scans]), kind="stable")
    stacked = replace(scans[0])
    for name in PEAK_COLUMNS:
        parts = [getattr(scan, name) for scan in scans]
        setattr(stacked, name, None if any(part is None for part in parts) else np.concatenate(parts)[order])
    return stacked


def take(scan: Scan, rows: Array) -> Scan:
    return replace(scan, **{name: part[rows] for name in PEAK_COLUMNS if (part := getattr(scan, name)) is not None})


def as_slice(scan: Scan) -> Scan:
    """A scan of one window, in the form of a diagonal frame."""
    low, high = scan.window or (scan.precursor_mz,) * 2
    isolated_low, isolated_high = (np.full(len(scan.mz), bound, np.float32) for bound in (low, high))
    mobility_range = scan.mobility_range or (0.0, 0.0)
    if scan.mobility_range is None and scan.mobility is not None and len(scan.mobility):
        mobility_range = (float(scan.mobility.min()), float(scan.mobility.max()))
    slices = np.array([[low, high, *mobility_range]])
    return replace(scan, isolated_low=isolated_low, isolated_high=isolated_high, slices=slices)


def summed_into_peaks(scan: Scan) -> Scan:
    """The points of a stack of time-of-flight spectra as one peak for each ion, without mobility."""
    mz, intensity = _centroids(scan.mz, scan.intensity)
    order = np.argsort(mz, kind="stable")
    return replace(scan, mz=mz[order], intensity=intensity[order], mobility=None, mobility_range=None)


@kernel
def _centroids(mz: Array, intensity: Array) -> tuple[Array, Array]:
    """Points in the densest places first take all free points within a peak's width of them."""
    first = np.searchsorted(mz, mz * np.float32(1 - PEAK_HALF_WIDTH))
    end = np.searchsorted(mz, mz * np.float32(1 + PEAK_HALF_WIDTH), side="right")
    density = np.zeros(len(mz))
    for seed in range(len(mz)):
        for point in range(first[seed], end[seed]):
            density[seed] += intensity[point] * (1 - abs(mz[point] / mz[seed] - 1) / PEAK_HALF_WIDTH)
    centres = np.empty(len(mz), np.float32)
    sums = np.empty(len(mz), np.float32)
    count = 0
    free = intensity > 0
    for seed in np.argsort(-density):
        if free[seed]:
            moment = total = 0.0
            for point in range(first[seed], end[seed]):
                if free[point]:
                    moment += np.float64(mz[point]) * intensity[point]
                    total += intensity[point]
                    free[point] = False
            centres[count] = moment / total
            sums[count] = total
            count += 1
    return centres[:count], sums[:count]
