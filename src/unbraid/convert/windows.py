"""Giving each DIA scan one isolation window: split from MSX, taken from a table, or inferred."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from unbraid.convert.acquisition import distinct_centres
from unbraid.errors import InputError
from unbraid.formats.runs.source import Source
from unbraid.runtime.kernels import Array
from unbraid.tables.scan import Scan

OFF_CENTRE = 0.25  # of a window's width, between its centre and a scan's
log = logging.getLogger(__name__)


def split_multiplexed(source: Source, scans: Iterator[Scan]) -> Iterator[Scan]:
    """An MSX scan once for each of its windows."""
    for scan in scans:
        others = scan.other_windows
        scan.other_windows = ()
        source.msx |= bool(others)
        copies = [
            replace(scan, window=(low, high) if high > low else None, precursor_mz=(low + high) / 2, precursor_charge=0)
            for low, high in others
        ]
        yield scan
        yield from copies


def fits(table: Array, sample: list[Scan]) -> bool:
    """Whether each MS2 scan lies at the centre of one of the table's windows."""
    return all(_window_at(table, centre) for centre in {_centre(scan) for scan in sample if _is_isolated(scan)})


def infer_windows(source: Source, sample: list[Scan]) -> Array:
    """Windows whose widths are lost, with bounds that reach halfway to each neighbour."""
    acquired = np.array([scan.precursor_mz for scan in sample if _is_isolated(scan)])
    order, first = distinct_centres(acquired)
    if len(first) < 2:
        raise InputError(source.path, "the width of its window is lost", "Give it in a table, with --windows")
    log.warning("%s: the widths of its windows are lost, and are inferred; --windows gives the true ones", source.path)
    # In a staggered scheme the scan that follows is two centres away, and windows are twice as wide as their spacing.
    reach = 2 if np.mean(np.abs(np.diff(order)) == 2) > 0.7 else 1
    centres = acquired[first]
    halves = np.pad(np.diff(centres), 1, "edge") * reach / 2
    return np.column_stack([centres - halves[:-1], centres + halves[1:], centres])


def assign_windows(source: Source, scans: Iterator[Scan], table: Array) -> Iterator[Scan]:
    """`table` has rows of low and high m/z, and may have a third column for centres that are not in the middle."""
    window_at = lru_cache(2**16)(lambda centre: _window_at(table, centre))
    for scan in scans:
        if _is_isolated(scan):
            if (window := window_at(centre := _centre(scan))) is None:
                cause = f"scan {scan.number} isolates m/z {centre:.2f}, which is the centre of no known window"
                raise InputError(source.path, cause, "Give --windows a table with all windows of this run's method")
            scan.window = window
        yield scan


def _is_isolated(scan: Scan) -> bool:
    return scan.level == 2 and scan.precursor_mz > 0


def _centre(scan: Scan) -> float:
    return sum(scan.window) / 2 if scan.window else scan.precursor_mz


def _window_at(table: Array, centre: float) -> tuple[float, float] | None:
    distance = np.abs((table[:, 2] if table.shape[1] > 2 else table.mean(axis=1)) - centre)
    low, high = table[distance.argmin(), :2].tolist()
    return (low, high) if distance.min() <= OFF_CENTRE * (high - low) else None
