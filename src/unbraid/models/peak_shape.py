"""Measuring a run's peak widths and mass scatter, so that a user sets no tolerance."""

import logging
import math
from functools import partial

import numpy as np

from unbraid.raw.bands import BAND_BYTES, PEAKS_PER_BAND, peaks_within
from unbraid.raw.maxima import Seeds, find_maxima
from unbraid.raw.points import Box, Points, index_points, probe
from unbraid.raw.scanning import faint_points
from unbraid.raw.shape import PeakShape, mobility_scale
from unbraid.raw.views import cycle_seconds
from unbraid.runtime.kernels import Array, kernel, signed
from unbraid.runtime.tasks import in_order
from unbraid.statistics.robust import FWHM_TO_DEVIATION
from unbraid.tables.store import Peaks, RunStore

WIDEST_PPM = 200
STEPS_PER_PPM = 4
NARROWEST_PPM = 1.5
FALLBACK_PPM = 7.0
TRAP_SCALE = 20  # of the steps in an ion trap, whose masses scatter by hundreds of ppm
TRAP_FALLBACK_PPM = 240.0  # measured in a Stellar's DIA scans
LEAST_UNDECLARED_PPM = 90.0  # on that scale, the faint background of a real timsTOF run measures 74
FEWEST_REPEATS = 30
CLEAR_EXCESS = 8.0  # in deviations of the count of chance neighbours
MOST_OVER_LEVELLED = 1.2  # levelling takes some faint ions away too: 1.15 on a real timsTOF run that is not crowded
FIRST_MOBILITY_WIDTH = 0.008
SAMPLE_PEAKS = 2_000_000
SAMPLE_LANES = 8
SAMPLE_FEATURES = 400
CLEAR_FEATURES = 2500  # the sample is spread over this many of the strongest, as the very highest overload the column
FEWEST_SCANS = 30  # of a sample, so that it holds whole peaks
MOST_SCANS = 400  # a budget
STRIPE_WIDTH = 5.0  # Th; far more than any kernel in m/z reaches
log = logging.getLogger(__name__)


@kernel
def _add_mass_steps(peaks: Peaks, histogram: Array, scale: float, lag: int) -> None:
    """Count, by size, the ppm steps from sampled points to their neighbours `lag` scans on. Each counts once."""
    _, start, mz, _, mobility = peaks[:5]
    steps = np.empty(256, np.int64)
    for scan in range(len(start) - 1):
        later = (scan + lag) % (len(start) - 1)
        if later == scan or later < lag == 1:
            continue
        following = mz[start[later] : start[later + 1]]
        for point in range(start[scan], start[scan + 1], 1 + len(mz) // 100_000):
            count = 0
            for at in range(np.searchsorted(following, mz[point] * (1 - 1e-6 * scale * WIDEST_PPM)), len(following)):
                step = int(abs(np.float64(following[at]) / mz[point] - 1) * 1e6 * STEPS_PER_PPM / scale)
                if (following[at] > mz[point] and step >= len(histogram)) or count == len(steps):
                    break
                close = abs(mobility[start[later] + at] - mobility[point]) <= FIRST_MOBILITY_WIDTH * mobility[point]
                if close and step < len(histogram):
                    steps[count] = step
                    count += 1
            for step in steps[: count if count < len(steps) else 0]:
                histogram[step] += 1 / count


def _mass_steps(scale: float, is_distant: bool, peaks: Peaks) -> Array:
    histogram = np.zeros(WIDEST_PPM * STEPS_PER_PPM)
    _add_mass_steps(peaks, histogram, scale, max(len(peaks.time) // 2, 2) if is_distant else 1)
    return histogram


def _histogram(samples: list[Peaks], scale: float, *, is_distant: bool = False) -> Array:
    return sum(in_order(partial(_mass_steps, scale, is_distant), samples), np.zeros(WIDEST_PPM * STEPS_PER_PPM))


def _deviation(histogram: Array) -> tuple[float | None, bool]:
    """Of the steps, from the peak that an ion's repeats raise over the chance neighbours; and whether that is clear."""
    ppm = (np.arange(len(histogram)) + 0.5) / STEPS_PER_PPM
    deviation = 8.0
    for _ in range(30):
        inside = ppm < 3 * deviation
        chance = histogram[~inside & (ppm < 4 * deviation)].mean()
        excess = histogram[inside] - chance
        if excess.sum() < FEWEST_REPEATS:
            return None, False
        # The mean absolute step, as a normal deviation: faint points count, and the tails do not rule.
        deviation = float(np.clip(math.sqrt(math.pi / 2) * (excess @ ppm[inside]) / excess.sum(), 2, WIDEST_PPM / 4))
    return deviation, deviation < WIDEST_PPM / 4 and excess.sum() > CLEAR_EXCESS * math.sqrt(abs(chance) * len(excess))


def _levelled(histogram: Array, distant: Array) -> Array:
    """With a flat background in place of the one that `distant` scans show too.

    Chance neighbours gather near the masses that peptides can have. In a crowded run that hump passes for the scatter.
    """
    outer = slice(len(histogram) // 2, None)
    background = distant * histogram[outer].sum() / max(distant[outer].sum(), 1e-9)
    return histogram - background + background.mean()


def _trap_deviation(samples: list[Peaks], is_declared: bool) -> float | None:
    """Noise gathers near whole masses just as widely. But it does so between distant scans too, where ions do not."""
    histogram = _histogram(samples, float(TRAP_SCALE))
    if (deviation := _deviation(histogram)[0]) is None:
        return None
    if not is_declared and TRAP_SCALE * deviation / math.sqrt(2) < LEAST_UNDECLARED_PPM:
        return None
    inside = slice(round(deviation * STEPS_PER_PPM))
    chance = 0.0 if is_declared else _histogram(samples, float(TRAP_SCALE), is_distant=True)[inside].sum()
    return TRAP_SCALE * deviation if histogram[inside].sum() - chance > CLEAR_EXCESS * math.sqrt(chance) else None


def mass_scatter(samples: list[Peaks], in_ion_trap: bool = False) -> float | None:
    """The deviation of one point's m/z. `in_ion_trap` is what the file says; what the points show clearly wins."""
    histogram = _histogram(samples, 1.0)
    deviation, is_clear = _deviation(histogram)
    if any(own.mobility.any() for own in samples):  # single ions are recorded, and no ion trap measures 1/K0
        levelled, is_clear = _deviation(_levelled(histogram, _histogram(samples, 1.0, is_distant=True)))
        if deviation and levelled and is_clear:
            deviation = min(deviation, MOST_OVER_LEVELLED * levelled)
    elif not is_clear:
        deviation = _trap_deviation(samples, in_ion_trap) or (None if in_ion_trap else deviation)
    return deviation and max(deviation / math.sqrt(2), NARROWEST_PPM)


@kernel
def half_height_width(place: Array, height: Array, apex: int) -> float:
    """The full width at half height of the peak at `apex`; NaN if it is no apex or does not fall that far."""
    width = 0.0
    half = 0.5 * height[apex]
    for direction in (-1, 1):
        at = apex
        while height[at] > half:
            at += direction
            if not 0 <= at < len(height) or height[at] > 1.1 * height[apex]:
                return np.nan
        if at == apex:
            return np.nan
        share = (half - height[at]) / (height[at - direction] - height[at])
        width += direction * (place[at] + share * (place[at - direction] - place[at]))
    return width


@kernel
def _widths(points: Points, seeds: Seeds, ppm: float, has_mobility: bool) -> Array:
    widths = np.full((2, len(seeds.scan)), np.nan)
    everywhere = np.ones(len(points.time))
    trace = np.empty(len(points.time))
    offsets = np.arange(-24, 25) * 0.002
    mobilogram = np.empty(49)
    for seed in range(len(seeds.scan)):
        mz = np.float64(seeds.mz[seed])
        mobility = np.float64(seeds.mobility[seed])
        scan = signed(seeds.scan[seed])
        scale = mobility_scale(mobility, 2 * FIRST_MOBILITY_WIDTH)
        probe(points, mz, Box(0, 2 * ppm, mobility, scale, 0.0), everywhere, trace)
        widths[0, seed] = half_height_width(points.time, trace, scan)
        if has_mobility:
            scale = mobility_scale(mobility, 0.002)
            for at, offset in enumerate(offsets):
                box = Box(scan, 2 * ppm, mobility * (1 + offset), scale, 0.0)
                mobilogram[at] = probe(points, mz, box, everywhere[:1], trace[:1])[0]
            widths[1, seed] = half_height_width(offsets, mobilogram, 24)
    return widths


def _peak_widths(ppm: float, has_mobility: bool, peaks: Peaks) -> Array:
    """Full widths in time and in mobility of strong features; NaN where one cannot be told."""
    seeds = find_maxima(peaks, ppm, 1.5, FIRST_MOBILITY_WIDTH * has_mobility, 30.0 if has_mobility else 1.0)
    clear = np.argsort(-seeds.intensity, kind="stable")[: min(CLEAR_FEATURES, len(seeds.scan) // 3 + 1)]
    return _widths(index_points(peaks, ppm), seeds.take(clear[:: 1 + len(clear) // SAMPLE_FEATURES]), ppm, has_mobility)


def _sample(store: RunStore, lanes: list[int], stretches: int) -> list[Peaks]:
    """Stretches of scans from lanes across the m/z range, around quantiles of each lane's peaks in time."""
    samples = []
    for lane in lanes[len(lanes) // SAMPLE_LANES // 2 :: -(-len(lanes) // SAMPLE_LANES) or 1]:
        so_far = np.cumsum(store.scans(lane, "peak_count"))
        budget = SAMPLE_PEAKS // min(len(lanes), SAMPLE_LANES)
        scans = int(np.clip(budget * len(so_far) // max(so_far[-1], 1), FEWEST_SCANS, MOST_SCANS))
        # Of a short and dense lane, two samples would be all.
        parts = min(stretches, max(1, len(so_far) // max(scans, 2 * FEWEST_SCANS)))
        for middle in np.searchsorted(so_far, so_far[-1] * (np.arange(parts) + 1) / (parts + 1)):
            first = max(0, min(middle - scans // 2, len(so_far) - scans))
            samples.append((lane, first, first + scans))
    return [_thinned(store.read(*sample)) for sample in samples]


def _thinned(peaks: Peaks) -> Peaks:
    """Of scans that hold far more than a sample needs, stripes of m/z.

    They lie all over the range. In one band, a digitiser's steps are all alike in ppm, and pass for the scatter.
    """
    excess = len(peaks.mz) / PEAKS_PER_BAND
    if excess <= 2:
        return peaks
    lows = np.arange(0, peaks.mz.max(), STRIPE_WIDTH * excess, dtype=np.float64)
    return peaks_within(peaks, lows, lows + STRIPE_WIDTH)


def _scatters(store: RunStore, *samples: list[Peaks]) -> list[float]:
    """Of MS1 and of MS2. A level in which it cannot be measured takes that of the other, if their analyser is one."""
    in_trap = [level in store.metadata.get("ion_trap", ()) for level in (1, 2)]
    measured = [mass_scatter(own, is_trap) for own, is_trap in zip(samples, in_trap, strict=True)]
    shared = in_trap[0] == in_trap[1] and (measured[0] or measured[1])
    scatters = [
        own or shared or (TRAP_FALLBACK_PPM if is_trap else FALLBACK_PPM)
        for own, is_trap in zip(measured, in_trap, strict=True)
    ]
    facts = [
        f"{'by' if own else 'by an assumed'} {scatter:.1f} ppm in MS{level}"
        for level, own, scatter, sample in zip((1, 2), measured, scatters, samples, strict=True)
        if sample
    ]
    if not shared and any(sample and not own for sample, own in zip(samples, measured, strict=True)):
        log.warning("%s: too few ions recur to measure it, so points scatter %s", store.run, " and ".join(facts))
    elif facts:
        log.info("%s: points scatter %s", store.run, " and ".join(facts))
    return scatters


def measure_shape(store: RunStore) -> PeakShape:
    if "joined" in store.metadata:  # its points are pooled by cell, which hides their scatter, so join-runs tells it
        return PeakShape(**store.metadata["joined"]["shape"])
    ms1 = _sample(store, store.lanes_of("ms1"), 2)
    ms2 = _sample(store, store.lanes_of("dia"), 1)
    ms1_ppm, ms2_ppm = _scatters(store, ms1, [*map(faint_points, ms2)] if store.scanning else ms2)
    widths_in = partial(_peak_widths, ms1_ppm if ms1 else ms2_ppm, store.has_mobility)
    widths = np.hstack([np.empty((2, 0)), *in_order(widths_in, ms1 or ms2, 2 * BAND_BYTES)])
    in_time, in_mobility = (FWHM_TO_DEVIATION * row[np.isfinite(row)] for row in widths)
    cycle = cycle_seconds((ms1 or ms2)[0].time) if ms1 or ms2 else 1.0
    if len(in_time) < 5 and (ms1 or ms2):
        log.warning("%s: too few clear peaks to measure their width; assuming three cycles", store.run)
    seconds = float(np.median(in_time)) if len(in_time) >= 5 else 3 * FWHM_TO_DEVIATION * cycle
    mobility = float(np.median(in_mobility)) if len(in_mobility) >= 5 else FIRST_MOBILITY_WIDTH
    return PeakShape(round(seconds, 3), round(mobility * store.has_mobility, 5), round(ms1_ppm, 2), round(ms2_ppm, 2))
