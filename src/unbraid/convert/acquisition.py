"""Telling DIA from DDA and PRM, by the isolations in the first stretch of a run."""

import math

import numpy as np

from unbraid.runtime.kernels import Array
from unbraid.tables.scan import Scan

SAME_CENTRE = 0.005  # Th
WIDE = 10.0  # Th; targeted windows are narrower, and so are data-dependent ones outside single-cell methods
SAME_GAP = 0.05  # Th
USUAL_MARGIN = 1.1  # Th; neighbouring DIA windows abut, or overlap by up to 1 Th


def detect_acquisition(sample: list[Scan]) -> str:
    """dia, dda or prm. A charge state says little, since some instruments write one on every DIA scan."""
    fragments = [scan for scan in sample if scan.level == 2]
    isolated = [scan for scan in fragments if not math.isnan(scan.precursor_mz)]
    if not isolated:
        return "dda"
    precursors = np.array([scan.precursor_mz for scan in isolated])
    windows = np.array([scan.window or (scan.precursor_mz,) * 2 for scan in isolated])
    centres = windows.mean(axis=1)
    widths = windows[:, 1] - windows[:, 0]
    charged = np.mean([scan.precursor_charge > 0 for scan in isolated]) > 0.5
    if charged and len(fragments) == len(sample) and np.mean(np.abs(precursors - centres) > 0.05) > 0.5:
        return "dda"  # pseudo-spectra, which name the DIA window that they came from
    kinds, first = distinct_centres(centres)
    width = float(np.median(widths))
    if len({scan.number for scan in isolated}) < 0.6 * len(isolated) and _tiles(centres[first], widths[first]):
        return "dia"  # MSX, whose windows come in random order
    chosen = np.mean([scan.is_dependent for scan in isolated]) > 0.5
    planned = _tiles(centres[first], widths[first]) or _in_step(centres[first], widths[first])
    if _repeats(kinds):
        return "dia" if planned or (width >= WIDE and not chosen) else "dda" if chosen else "prm"
    # The windows slide with time, or the run is too short for them to come round.
    steps = np.abs(np.diff(centres))
    sweeps = len(steps) > 3 and np.mean((steps > 0.3 * widths[1:]) & (steps < 1.2 * widths[1:])) > 0.7
    return "dia" if not chosen and (sweeps or _in_step(centres[first], widths[first])) else "dda"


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
        # A few targets are evenly spaced by chance, but not exactly so.
        return bool(np.mean(even) > 0.5 if len(even) >= 5 else np.ptp(steps) < SAME_GAP)
    if len(even) >= 5 and np.mean(even) > 0.9:
        return True  # evenly spaced with gaps, as in one injection of PulseDIA
    return bool(np.mean(steps < 1.25 * widths[1:]) > 0.7 and np.mean(even) > 0.5)


def _in_step(centres: Array, widths: Array) -> bool:
    """Whether half the windows, in rising m/z, meet their neighbour in one and the same way, as a method's do."""
    gaps = np.sort(np.diff(centres) - (widths[1:] + widths[:-1]) / 2)
    if len(gaps) == 0 or widths.min() == 0:
        return False
    alike = np.searchsorted(gaps, gaps + SAME_GAP) - np.arange(len(gaps))
    usual = gaps[alike.argmax()]
    # A few can agree by chance, and the light and heavy forms of targets always lie the same way apart.
    meet = -USUAL_MARGIN < usual < SAME_GAP and (alike.max() >= 3 or widths.min() >= WIDE / 2)
    overlap = alike.max() >= 3 and usual < 0 and alike.max() > 0.6 * len(gaps)
    return bool((meet and alike.max() >= 0.5 * len(gaps) + (widths.min() < WIDE / 2)) or overlap)
