"""Recognising a scanning quadrupole, as in Scanning SWATH and ZT Scan DIA, and measuring its true window.

Such a file looks like one of narrow windows. But each scan is a bin that a far wider window slid over, so a fragment
rises and falls over several bins. Its area over its height is the window's width, where narrow windows give their own:

    bin, 2 Th        1   2   3   4   5   6   7   8   9
    narrow windows   .   .   .   .  50  10   .   .   .      60 / 50 * 2 Th = 2.4 Th
    scanning        10  20  30  40  50  40  30  20  10     250 / 50 * 2 Th = 10 Th
"""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from unbraid.convert.bin_chains import bin_centre, link_bins
from unbraid.convert.stacking import PEAK_HALF_WIDTH
from unbraid.runtime.kernels import Array, gather_ranges
from unbraid.tables.scan import Scan, Scanning

WIDEST_BIN = 8.0  # Th; published methods have some 250 bins of 1 to 5 Th
FEWEST_BINS = 20  # in a sweep
EVEN_STEPS = 0.9  # the share of the steps that must be the usual one
STEP_SLACK = 0.1  # within this share of it
# A window must span this many bins, and exceed one by more Th than an isotope envelope could make it.
FEWEST_BINS_PER_WINDOW = 2.5
ENVELOPE = 2.0
SAMPLE_SWEEPS = 2  # a budget; the first sweep is seldom whole
SAMPLE_SCANS = 6000  # a budget
LONGEST_CHAIN = 64  # bins; an m/z that is in more has many precursors, or did not pass the quadrupole
# The highest chains, which are measured.
CLEAR_SHARE = 0.05
FEWEST_CLEAR = 20
UNMIXED = 0.3  # the quantile of their widths that is taken, as a second precursor can only widen one
OUTLINE = np.dtype([(name, "f8") for name in ("mz", "centre", "area", "top")])
FEWEST_SURVIVORS = 10  # unfragmented precursors
SURVIVOR_EXCESS = 3  # how many times chance they must be
SHOWN_WINDOWS = 1.5  # on each side of the usual profile, which the report draws


class Bins(NamedTuple):
    step: float  # Th from one to the next
    direction: int  # 1 if they rise in m/z, and -1 if they fall


def is_bin(scan: Scan) -> bool:
    return scan.level == 2 and scan.precursor_mz > 0


def even_bins(sample: list[Scan]) -> Bins | None:
    """The bins, if the MS2 scans step evenly through narrow ranges that abut."""
    scans = [scan for scan in sample if is_bin(scan)]
    if len(scans) < FEWEST_BINS or scans[0].mobility is not None or len({scan.faims_voltage for scan in scans}) > 1:
        return None
    steps = np.diff([bin_centre(scan) for scan in scans])
    step = float(np.median(steps))
    width = np.median([scan.window[1] - scan.window[0] if scan.window else abs(step) for scan in scans])
    is_even = np.mean(np.abs(steps - step) <= STEP_SLACK * abs(step)) >= EVEN_STEPS
    abuts = abs(width - abs(step)) <= STEP_SLACK * abs(step)
    return Bins(abs(step), int(np.sign(step))) if is_even and abuts and 0 < abs(step) <= WIDEST_BIN else None


def in_sweeps(scans: Iterable[Scan], direction: int) -> Iterator[Scan | list[Scan]]:
    """The bins of each sweep as a list. Other scans pass one by one."""
    sweep: list[Scan] = []
    for scan in scans:
        if not is_bin(scan):
            yield scan
            continue
        if sweep and direction * (bin_centre(scan) - bin_centre(sweep[-1])) <= 0:
            yield sweep
            sweep = []
        sweep.append(scan)
    if sweep:
        yield sweep


def _outline(sweep: list[Scan], step: float) -> Array:
    """A record of OUTLINE for each chain of a sweep."""
    start, first, height, moment = link_bins(sweep, step)
    length = np.diff(start)
    chains = np.zeros(len(first), OUTLINE)
    if len(first):
        centres = np.array([bin_centre(scan) for scan in sweep])[gather_ranges(first, length)]
        chains["area"] = np.add.reduceat(height, start[:-1])
        chains["top"] = np.maximum.reduceat(height, start[:-1])
        for name, weighted in (("mz", moment), ("centre", height * centres)):
            chains[name] = np.add.reduceat(weighted, start[:-1]) / chains["area"]
    return chains[length < min(len(sweep), LONGEST_CHAIN)]


def measure_scanning(scans: Iterable[Scan], bins: Bins) -> Scanning | None:
    """From the fullest of the first few sweeps of `scans`. None if the bins are windows in their own right."""
    parts = (part for part in in_sweeps(islice(scans, SAMPLE_SCANS), bins.direction) if isinstance(part, list))
    sweep = max(islice(parts, SAMPLE_SWEEPS), key=lambda sweep: sum(len(scan.mz) for scan in sweep), default=[])
    if len(sweep) < FEWEST_BINS or len(chains := _outline(sweep, bins.step)) < FEWEST_CLEAR:
        return None
    chains = chains[np.argsort(-chains["top"], kind="stable")]
    clear = chains[: max(int(CLEAR_SHARE * len(chains)), FEWEST_CLEAR)]
    window = bins.step * float(np.quantile(clear["area"] / clear["top"], UNMIXED))
    if window < max(FEWEST_BINS_PER_WINDOW * bins.step, bins.step + ENVELOPE):
        return None
    offset = _offset((chains["centre"] - chains["mz"])[: len(chains) // 2], window, bins.step)
    profile = _usual_profile(sweep, clear, bins.step, round(SHOWN_WINDOWS * window / bins.step))
    return Scanning(round(window, 1), round(bins.step, 3), round(offset, 2), profile)


def _usual_profile(sweep: list[Scan], clear: Array, step: float, reach: int) -> list[float]:
    """The median share of their tops that some chains have, from `reach` bins below their centres to as far above."""
    shares = np.zeros((len(clear), 2 * reach + 1))
    for scan in sweep:
        place = np.rint((bin_centre(scan) - clear["centre"]) / step).astype(np.int64)
        near = np.flatnonzero(np.abs(place) <= reach)
        first, end = (np.searchsorted(scan.mz, clear["mz"][near] * (1 + side * PEAK_HALF_WIDTH)) for side in (-1, 1))
        so_far = np.append(0, np.cumsum(scan.intensity, dtype=np.float64))
        shares[near, place[near] + reach] = (so_far[end] - so_far[first]) / clear["top"][near]
    return [round(float(share), 3) for share in np.median(shares, axis=0)]


def _offset(misses: Array, window: float, step: float) -> float:
    """How far the bins' labels are off, by the precursors that survive fragmentation; 0 where too few do.

    `misses` holds each chain's centre less its own m/z. Those of survivors pile up, and those of fragments do not.
    """
    misses = np.sort(misses[np.abs(misses) < window])
    alike = np.searchsorted(misses, misses + step) - np.arange(len(misses))
    if alike.max(initial=0) < FEWEST_SURVIVORS + SURVIVOR_EXCESS * len(misses) * step / (2 * window):
        return 0.0
    return float(np.median(misses[alike.argmax() :][: alike.max()]))
