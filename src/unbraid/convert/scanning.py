"""Scanning SWATH and ZT Scan DIA: each fragment's profile over the bins becomes one point of a pseudo-window."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import cast

import numpy as np

from unbraid.convert.bin_chains import bin_centre, link_bins
from unbraid.convert.bin_profiles import split_chains
from unbraid.convert.pseudo_windows import members
from unbraid.convert.stacking import take
from unbraid.convert.sweeps import in_sweeps
from unbraid.raw.noise import noise_units
from unbraid.raw.points import ISOTOPE_REACH
from unbraid.raw.scanning import DEVIATIONS, centre_deviation
from unbraid.runtime.kernels import Array
from unbraid.runtime.tasks import in_order
from unbraid.tables.scan import Scan, Scanning

BOUNDS_PER_TH = 16  # bounds are rounded, as few distinct values take far less room in the store
LANE_WIDTH = 0.6  # in windows; narrower ones mix less, and hold each point more often


def _stacked(scanning: Scanning, part: Scan | list[Scan]) -> list[Scan]:
    return list(_pseudo_scans(part, scanning)) if isinstance(part, list) else [part]


def stack_sweeps(scans: Iterator[Scan], scanning: Scanning, direction: int) -> Iterator[Scan]:
    return chain.from_iterable(in_order(partial(_stacked, scanning), in_sweeps(scans, direction)))


def _points(sweep: list[Scan], scanning: Scanning) -> Scan:
    """A sweep's profiles as one scan, each with the range that its precursor must lie in."""
    window, step, offset, _ = scanning
    centres = np.array([bin_centre(scan) for scan in sweep]) - offset
    mz, height, centre, variance = split_chains(link_bins(sweep, step), round(window / step))
    centre = np.interp(centre, np.arange(len(sweep)), centres)
    ions = height / noise_units(np.array([0, len(height)]), height)[0]
    # Ions that passed in only a part of the window, however many, leave the rest of it open.
    left_open = (window + step) / 2 - step * np.sqrt(3 * variance)
    reach = np.maximum(DEVIATIONS * centre_deviation(window, ions), left_open).clip(0, window / 2 + step / 4)
    # The ends of the sweep cut a profile short, which draws its centre inwards.
    below, above = (
        (window - inside).clip(0, window) / 2 for inside in (centre - centres.min(), centres.max() - centre)
    )
    low, high = (
        (np.rint(bound * BOUNDS_PER_TH) / BOUNDS_PER_TH).astype(np.float32)
        for bound in (centre - reach - below, centre + reach + above)
    )
    return replace(sweep[0], mz=mz, intensity=height, isolated_low=low, isolated_high=high)


def _pseudo_scans(sweep: list[Scan], scanning: Scanning) -> Iterator[Scan]:
    """A pseudo-window takes every profile whose precursor may lie in it."""
    bins = sorted(sweep, key=bin_centre)
    centres = np.array([bin_centre(scan) for scan in bins]) - scanning.offset
    points = _points(sweep, scanning)
    width = float(round(LANE_WIDTH * scanning.window))
    edges = width * np.arange(centres[0] // width, centres[-1] // width + 2)
    low = cast(Array, points.isolated_low)
    high = cast(Array, points.isolated_high)
    start, rows, _ = members(low - np.float32(ISOTOPE_REACH), high, edges, False)
    for lane, nearest in enumerate(np.searchsorted(centres, edges[:-1] + width / 2).clip(0, len(bins) - 1)):
        scan = take(points, rows[start[lane] : start[lane + 1]])
        scan.number = bins[nearest].number
        scan.time = bins[nearest].time
        scan.window = (float(edges[lane]), float(edges[lane + 1]))
        scan.precursor_mz = float(edges[lane]) + width / 2
        yield scan
