"""Raw points ordered so that any ion's chromatogram is a few short reads.

Neighbouring scans form a slab, and a slab's points are in order of m/z bin. With two scans to a slab:

    as read     scan 0: bins 7, 9    scan 1: bins 7, 8    scan 2: bin 7
    in order    slab 0: bin 7 (scans 0, 1), bin 8 (scan 1), bin 9 (scan 0)    slab 1: bin 7 (scan 2)

So an m/z range is one run of points in each slab, and those are sifted sixteen at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from unbraid.raw.logarithm import MANTISSA_BITS
from unbraid.raw.noise import noise_units
from unbraid.raw.shape import BIWEIGHT_REACH, biweight
from unbraid.runtime.kernels import Array, leaf, signed, unsigned
from unbraid.runtime.machine import WIDE, bits_between, prefetch
from unbraid.runtime.vectors import float_bits, lowest_bit
from unbraid.tables.store import CentredPeaks, Peaks

LOWEST_MZ = 50.0
HIGHEST_MZ = 6000.0
ISOTOPE_REACH = 1.0  # Th above a precursor within which its strong isotopes lie
SHARPEST = 2.0  # of the most ions; calibration and unresolved neighbours leave this much. Fitted on simulated runs.
# Budgets: the points of a slab, as long as its scans are within these powers of two; and the least points of a bin.
POINTS_PER_SLAB = 2**17
SLAB_BITS = (3, 6)
POINTS_PER_BIN = 0.7


class Points(NamedTuple):
    """Bin b of slab s holds the points bin_start[s, b]:bin_start[s, b + 1]. Columns have WIDE places to spare."""

    time: Array  # by scan
    unit: Array  # by scan
    slab_bits: int  # a slab has 2 ** slab_bits scans
    dropped_bits: int  # a bin is the upper bits of its m/z as a float32, less `first_bin`
    first_bin: int
    bin_start: Array
    scan: Array  # within its slab
    mz: Array
    intensity: Array
    mobility: Array
    isolated_low: Array
    isolated_high: Array
    are_centred: bool = False  # see CentredPeaks


class Box(NamedTuple):
    """Where the ions of one precursor are looked for."""

    first: int  # scan
    ppm: float  # width of the kernel in m/z
    mobility: float
    scale: float  # from mobility offsets to kernel widths; 0 without mobility
    precursor: float  # m/z; 0 takes every point, whatever was isolated


@leaf
def _bin(points: Points, mz: float) -> int:
    return min(max((float_bits(mz) >> points.dropped_bits) - points.first_bin, 0), points.bin_start.shape[1] - 3)


@leaf
def _gather(values: Array, order: Array, out: Array) -> None:
    for at in range(len(order) if len(values) else 0):
        out[at] = values[order[at]]


@leaf
def _sort_slabs(peaks: tuple[Array, ...], points: Points, bins: Array, order: Array) -> None:
    """A counting sort of each slab into `points`, whose `bin_start` starts as zeros. The last two are room for one."""
    start, mz, intensity, mobility, low, high = peaks
    for slab in range(len(points.bin_start)):
        first_scan = slab << points.slab_bits
        following = points.bin_start[slab]
        end_scan = min(first_scan + (1 << points.slab_bits), len(start) - 1)
        first = start[first_scan]
        size = start[end_scan] - start[first_scan]
        own_mz = mz[first:]
        scans = points.scan[first:]
        for point in range(size):
            bins[point] = _bin(points, own_mz[point])
        for point in range(size):
            following[bins[point] + unsigned(2)] += 1
        so_far = 0
        for at in range(len(following)):
            following[at] = so_far = so_far + following[at]
        for scan in range(first_scan, end_scan):
            for point in range(unsigned(start[scan] - first), unsigned(start[scan + 1] - first)):
                place = following[bins[point] + unsigned(1)]
                following[bins[point] + unsigned(1)] = place + 1
                order[place] = point
                scans[place] = scan - first_scan
        for at in range(len(following)):
            following[at] += first
        _gather(own_mz, order[:size], points.mz[first:])
        _gather(intensity[first:], order[:size], points.intensity[first:])
        _gather(mobility[first:], order[:size], points.mobility[first:])
        _gather(low[first:], order[:size], points.isolated_low[first:])
        _gather(high[first:], order[:size], points.isolated_high[first:])


def index_points(peaks: Peaks, ppm: float, unit: Array | None = None) -> Points:
    """The peaks of some scans, to be probed with kernels in m/z that are about `ppm` wide.

    `unit` has the scans' noise units, where the peaks are only a part of them.
    """
    unit = noise_units(peaks.start, peaks.intensity) if unit is None else unit
    scans = len(peaks.time)
    count = len(peaks.mz)
    slab_bits = int(np.clip(round(math.log2(POINTS_PER_SLAB * (scans + 1) / (count + 1))), *SLAB_BITS))
    sizes = np.diff(peaks.start[:: 1 << slab_bits], append=count)
    filled = np.flatnonzero(np.diff(peaks.start))
    ends = peaks.mz[peaks.start[filled]].min(initial=HIGHEST_MZ), peaks.mz[peaks.start[filled + 1] - 1].max(initial=0)
    lowest, highest = np.sort(np.clip(ends, LOWEST_MZ, HIGHEST_MZ)).astype(np.float32).view(np.int32).tolist()
    # In a sparse lane, fine bins would cost more to count through than the points do.
    width = max(2e-6 * ppm * 2**MANTISSA_BITS, POINTS_PER_BIN * (highest - lowest) / (sizes.max() + 1), 1)
    dropped_bits = math.ceil(math.log2(width))
    first_bin = lowest >> dropped_bits
    last_bin = highest >> dropped_bits
    mz, intensity, mobility = (np.empty(count + WIDE, np.float32) for _ in range(3))
    low, high = (np.empty(len(peaks.isolated_low), np.float32) for _ in range(2))
    points = Points(
        peaks.time, unit, slab_bits, dropped_bits, first_bin,
        np.zeros((-(-scans >> slab_bits), last_bin - first_bin + 3), np.uint32), np.empty(count + WIDE, np.uint8),
        mz, intensity, mobility, low, high, isinstance(peaks, CentredPeaks),
    )  # fmt: skip
    _sort_slabs(peaks[1:], points, *np.empty((2, sizes.max()), np.uint32))
    return points


@leaf
def own_share(passed: float, shut_out: float) -> float:
    """A precursor's own fragment has no signal where the quadrupole shut that precursor out."""
    return (passed / (passed + shut_out)) ** 3


@leaf
def passes(low: float, high: float, precursor: float) -> bool:
    """Whether a quadrupole setting lets a precursor or its next isotopes through."""
    return (low <= precursor + ISOTOPE_REACH) & (precursor <= high)


@leaf
def slabs_of(points: Points, first: int, end: int) -> tuple[int, int]:
    """The range of slabs that hold the scans first:end."""
    return first >> points.slab_bits, ((min(end, len(points.time)) - 1) >> points.slab_bits) + 1


@leaf
def run_of(points: Points, slab: int, mz: float, ppm: float) -> tuple[int, int]:
    """The range of a slab's points that lie in the bins which a kernel in m/z reaches."""
    reach = 1.01e-6 * BIWEIGHT_REACH * ppm * mz
    lowest = unsigned(_bin(points, mz - reach))
    highest = unsigned(_bin(points, mz + reach) + 1)
    return signed(points.bin_start[unsigned(slab), lowest]), signed(points.bin_start[unsigned(slab), highest])


@leaf
def read_ahead(points: Points, mz: float, box: Box, size: int) -> None:
    """Fetch what a probe over `size` scans will read. Several probes' points then arrive together."""
    first_slab, end_slab = slabs_of(points, box.first, box.first + size)
    for slab in range(first_slab, end_slab):
        first = run_of(points, slab, mz, box.ppm)[0]
        prefetch(points.scan, first)
        prefetch(points.mz, first)
        prefetch(points.mobility, first)
        prefetch(points.intensity, first)


@leaf
def sharpness(intensity: float, unit: float) -> float:
    """How many times better a centred point's m/z is known than a lone ion's, as it is the mean of its ions'."""
    ions = max(intensity / unit, 1.0)
    return math.sqrt(ions / (1 + (ions - 1) / SHARPEST**2))


@leaf
def probe(points: Points, mz: float, box: Box, weights: Array, trace: Array) -> tuple[float, float, float, int]:
    """Integrate one ion into `trace`, a scan at a time, under the box's kernels in m/z and in mobility.

    Returns the trace's sum under the time `weights`; under those weights, the mean offsets in m/z and in mobility, both
    in kernel widths; and the number of points that carried weight. In a pseudo-window, points that arrived while the
    quadrupole shut the box's precursor out belong to another: they are left out, and lower the sum. Centred points
    are only left out, as each has all the ions of its own precursor.
    """
    size = len(trace)
    for step in range(size):
        trace[step] = 0.0
    per_mz = 1e6 / (box.ppm * mz)
    total = 0.0
    foreign = 0.0
    mz_sum = 0.0
    mobility_sum = 0.0
    count = 0
    moving = len(points.isolated_low) > 0 and box.precursor > 0
    mz_reach = 1.01 * BIWEIGHT_REACH / per_mz
    mobility_reach = BIWEIGHT_REACH / max(box.scale, 1e-9)
    first_slab, end_slab = slabs_of(points, box.first, box.first + size)
    for slab in range(first_slab, end_slab if size else 0):
        first, end = run_of(points, slab, mz, box.ppm)
        lead = (slab << points.slab_bits) - box.first
        for chunk in range(first, end, WIDE):
            inside = (1 << min(end - chunk, WIDE)) - 1
            inside &= bits_between(points.scan, chunk, max(-lead, 0), min(size - 1 - lead, 255))
            inside &= bits_between(points.mz, chunk, mz - mz_reach, mz + mz_reach)
            inside &= bits_between(points.mobility, chunk, box.mobility - mobility_reach, box.mobility + mobility_reach)
            while inside:
                point = unsigned(chunk + lowest_bit(inside))
                inside = inside & (inside - 1)
                step = unsigned(points.scan[point] + lead)
                height = points.intensity[point]
                mz_offset = sharpened = (points.mz[point] - mz) * per_mz
                mobility_offset = (points.mobility[point] - box.mobility) * box.scale
                if points.are_centred:
                    sharpened *= sharpness(height, points.unit[unsigned(box.first) + step])
                height *= biweight(sharpened) * biweight(mobility_offset)
                if moving:
                    passed = passes(points.isolated_low[point], points.isolated_high[point], box.precursor)
                    foreign = foreign + height * weights[step] * (1 - passed)
                    height = height * passed
                trace[step] += height
                height *= weights[step]
                total = total + height
                count = count + (height > 0)
                mz_sum = mz_sum + height * mz_offset
                mobility_sum = mobility_sum + height * mobility_offset
    if total <= 0:
        return 0.0, 0.0, 0.0, 0
    return (
        total * (1.0 if points.are_centred else own_share(total, foreign)),
        mz_sum / total,
        mobility_sum / total,
        count,
    )


@leaf
def correlation_of(size: int, x: float, y: float, xx: float, yy: float, xy: float) -> float:
    """From the sums of two traces, of their squares and of their products; 0 where either is flat."""
    first_spread = size * xx - x * x
    second_spread = size * yy - y * y
    if first_spread <= 1e-9 * x * x or second_spread <= 1e-9 * y * y:
        return 0.0
    return (size * xy - x * y) / math.sqrt(first_spread * second_spread)


@leaf
def pearson(first: Array, second: Array) -> float:
    """The correlation of two traces; 0 where either is flat."""
    size = len(first)
    x = 0.0
    y = 0.0
    xx = 0.0
    yy = 0.0
    xy = 0.0
    for at in range(size):
        a = first[at]
        b = second[at]
        x = x + a
        y = y + b
        xx = xx + a * a
        yy = yy + b * b
        xy = xy + a * b
    return correlation_of(size, x, y, xx, yy, xy)
