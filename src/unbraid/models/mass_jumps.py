"""Sudden changes of the mass error, as when a lock mass is lost. They are found before anything is identified.

An ion shows in one scan after another. So the tallest peaks of a scan are looked for in the next scan of its lane, and
their median step in ppm is near 0, except across a jump.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from unbraid.raw.points import HIGHEST_MZ
from unbraid.runtime.kernels import Array, kernel, leaf, unsigned
from unbraid.statistics.robust import MAD_TO_DEVIATION
from unbraid.tables.scan import MassJump, Scan

BIN_WIDTH = 2.0  # Th. A bin is known by its tallest point, so that one broad ion has one say.
COMPARED_BINS = 64  # a budget
LARGEST_STEP_PPM = 100.0
SAME_MOBILITY = 0.03  # of 1/K0: a little over a peak's width
FEWEST_IONS = 6
FEWEST_LANES = 3  # of a level that has so many
LEAST_SCATTER_PPM = 0.5
MEDIAN_ERROR = 1.25  # a median's standard error over a mean's, for normal values
SMALLEST_JUMP_PPM = 5.0  # smaller ones lie within the tolerances, and the calibration's curve follows them
JUMP_DEVIATIONS = 8.0  # standard errors; a run has up to a million steps, and their errors have long tails
MOST_JUMPS = 200
STEP = np.dtype([("before", "f8"), ("after", "f8"), ("ppm", "f4"), ("scatter", "f4"), ("ions", "f4")])


@leaf
def _mark_tallest(mz: Array, intensity: Array, mobility: Array, tallest: Array) -> None:
    """Fill the rows of `tallest`, which start as zeros, with the height, m/z and mobility of each bin's top."""
    last = tallest.shape[1] - 1
    for point in range(len(mz)):
        at = unsigned(min(int(mz[point] * np.float32(1 / BIN_WIDTH)), last))
        if intensity[point] > tallest[0, at]:
            tallest[0, at] = intensity[point]
            tallest[1, at] = mz[point]
            tallest[2, at] = mobility[point] if len(mobility) else 0.0


@kernel
def _recurring(before: Array, after: Array) -> tuple[Array, Array]:
    """The step in ppm, and the lesser height, of the bins whose tops are close in two scans."""
    ppm = np.empty(before.shape[1])
    height = np.empty(before.shape[1])
    count = 0
    for at in range(before.shape[1]):
        if before[0, at] > 0 and after[0, at] > 0:
            ppm[count] = 1e6 * (np.float64(after[1, at]) / before[1, at] - 1)
            height[count] = min(before[0, at], after[0, at])
            is_one_ion = abs(after[2, at] - before[2, at]) <= SAME_MOBILITY * before[2, at]
            count += is_one_ion and abs(ppm[count]) <= LARGEST_STEP_PPM
    return ppm[:count], height[:count]


def _tallest(scan: Scan) -> Array:
    tallest = np.zeros((3, int(HIGHEST_MZ / BIN_WIDTH)), np.float32)
    mobility = np.empty(0) if scan.mobility is None else scan.mobility
    mz, intensity, mobility = (np.require(own, np.float32, ["C", "W"]) for own in (scan.mz, scan.intensity, mobility))
    _mark_tallest(mz, intensity, mobility, tallest)
    return tallest


def _middle(values: Array) -> float:
    """The upper median; `np.median` takes ten times as long on so few."""
    return float(np.sort(values)[len(values) // 2])


def scan_steps(scans: Sequence[Scan]) -> Array:
    """A STEP for each of a lane's scans, after the first, that has enough ions in common with the one before."""
    steps = []
    for (earlier, later), tops in zip(pairwise(scans), pairwise(map(_tallest, scans)), strict=True):
        ppm, height = _recurring(*tops)
        if len(ppm) >= FEWEST_IONS:
            ppm = ppm[np.argsort(-height, kind="stable")[:COMPARED_BINS]]
            step = _middle(ppm)
            steps.append((earlier.time, later.time, step, MAD_TO_DEVIATION * _middle(np.abs(ppm - step)), len(ppm)))
    return np.array(steps, STEP)


def find_jumps(steps: Array, level: int) -> list[MassJump]:
    """From the steps of all lanes of one MS level, in order of time.

    A jump at time t moves all steps that span t. With w = 1 / (a step's standard error)², its size is Σ w·step / Σ w
    over those, and z = Σ w·step / √(Σ w). The time of greatest |z| is taken, if most of its steps move one way, and
    these are set aside.
    """
    if len(steps) == 0:
        return []
    scatter = np.maximum(steps["scatter"], max(float(np.median(steps["scatter"])), LEAST_SCATTER_PPM))
    weight = steps["ions"] / (MEDIAN_ERROR * scatter.astype(np.float64)) ** 2
    times, place = np.unique(np.append(steps["before"], steps["after"]), return_inverse=True)
    first, end = place.reshape(2, -1)

    def spanning(values: Array) -> Array:
        """Summed over the steps that span each gap between two of `times`."""
        return np.cumsum(np.bincount(first, values, len(times)) - np.bincount(end, values, len(times)))

    # In a sparse stretch, and beside a jump, few lanes span a gap. A few chance ions of one must not pass for all.
    fewest_lanes = min(FEWEST_LANES, np.median(spanning(np.ones(len(steps)))))
    # Nor may the first or the last cycle tell one. It would move the whole run to the masses of a few scans.
    is_inside = (times >= steps["after"].min()) & (times < steps["before"].max())
    moved = np.sign(steps["ppm"]) * (np.abs(steps["ppm"]) >= SMALLEST_JUMP_PPM / 2)
    jumps: list[MassJump] = []
    while len(jumps) < MOST_JUMPS:
        lanes = spanning(weight > 0)
        is_told = is_inside & (lanes >= fewest_lanes) & (np.abs(spanning(moved * (weight > 0))) > lanes / 2)
        moment = spanning(weight * steps["ppm"])
        total = np.maximum(spanning(weight), 1e-3)
        z = np.abs(moment) / np.sqrt(total) * (np.abs(moment) >= SMALLEST_JUMP_PPM * total) * is_told
        gap = int(np.argmax(z))
        if z[gap] < JUMP_DEVIATIONS:
            break
        jumps.append(MassJump(level, float(times[gap + 1]), round(float(moment[gap] / total[gap]), 2)))
        weight = weight * ((first > gap) | (end <= gap))
    return sorted(jumps)


def jump_warnings(jumps: Sequence[MassJump]) -> list[str]:
    """One text, if there is any jump."""
    largest = []
    for level in sorted({jump.level for jump in jumps}):
        own = [jump for jump in jumps if jump.level == level]
        jump = max(own, key=lambda jump: abs(jump.ppm))
        others = f" (the largest of {len(own)} jumps)" if len(own) > 1 else ""
        largest.append(f"by {jump.ppm:+.0f} ppm at {jump.time / 60:.2f} minutes in MS{level}{others}")
    remedy = "That is corrected here. Check the lock mass, and the instrument's calibration."
    return [f"Masses jump {', and '.join(largest)}. {remedy}"] if largest else []
