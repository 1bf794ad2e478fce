"""Putting the peaks of several scans into one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unbraid.runtime.kernels import Array
from unbraid.tables.scan import Scan
from unbraid.tables.store import PEAK_COLUMNS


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
