"""Telling DIA from DDA and PRM, by the isolations in the first stretch of a run."""

import math

import numpy as np

from unbraid.runtime.kernels import Array
from unbraid.tables.scan import Scan

SAME_CENTRE = 0.005  # Th
WIDE = 4.5  # Th; targeted and data-dependent windows are nearly always narrower


def detect_acquisition(sample: list[Scan]) -> str:
    """dia, dda or prm. A charge state says little, since some instruments write one on every DIA scan."""
    fragments = [scan for scan in sample if scan.level == 2]
    isolated = [scan for scan in fragments if not math.isnan(scan.precursor_mz)]
    if not isolated:
        return "dda"
    precursors = np.array([scan.precursor_mz for scan in isolated])
    windows = np.array([scan.window or (scan.precursor_mz,) * 2 for scan in isolated])
    centres, widths = windows.mean(axis=1), windows[:, 1] - windows[:, 0]
    charged = np.mean([scan.precursor_charge > 0 for scan in isolated]) > 0.5
    if charged and len(fragments) == len(sample) and np.mean(np.abs(precursors - centres) > 0.05) > 0.5:
        return "dda"  # pseudo-spectra, which name the DIA window that they came from
    kinds, first = distinct_centres(centres)
    width = float(np.median(widths))
    if len({scan.number for scan in isolated}) < 0.6 * len(isolated) and _tiles(centres[first], widths[first]):
        return "dia"  # MSX, whose windows come in random order
    if _repeats(kinds):
        return "dia" if width > WIDE or _tiles(centres[first], widths[first]) else "prm"
    steps = np.abs(np.diff(centres))
    sweeps = len(steps) > 1 and np.mean((steps > 0.3 * widths[1:]) & (steps < 1.2 * widths[1:])) > 0.7
    return "dia" if sweeps or (width > WIDE and not charged and len(isolated) < 500) else "dda"


def distinct_centres(centres: Array) -> tuple[Array, Array]:
    """A number for each centre that equal ones share, and the position of one centre of each kind, in rising m/z."""
    order = np.argsort(centres, kind="stable")
    new = np.diff(centres[order], prepend=-math.inf) > SAME_CENTRE
    kinds = np.empty(len(centres), np.int64)
    kinds[order] = np.cumsum(new) - 1
    return kinds, order[new]


def _repeats(kinds: Array) -> bool:
    """Whether isolations come round again: in the same succession, or so often that their order does not matter."""
    successions = kinds[:-1] * len(kinds) + kinds[1:]
    return bool(len(np.unique(successions)) < 0.6 * len(successions) or 10 * (kinds.max() + 1) <= len(kinds))


def _tiles(centres: Array, widths: Array) -> bool:
    """Whether windows in rising m/z cover a range, where the targets of PRM lie scattered over it."""
    steps = np.diff(centres)
    if len(steps) < 2:
        return False
    even = np.abs(np.diff(steps)) < 0.25 * steps[1:]
    if widths.max() == 0:
        return bool(np.mean(even) > 0.5)
    if len(even) >= 5 and np.mean(even) > 0.9:
        return True  # evenly spaced with gaps, as in one injection of PulseDIA
    return bool(np.mean(steps < 1.25 * widths[1:]) > 0.7 and np.mean(even) > 0.5)
