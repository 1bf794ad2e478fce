"""Which lanes isolate a precursor, and reading a stretch of them as one stream of scans."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from unbraid.chemistry.isotopes import envelope
from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.raw.bands import BAND_BYTES
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.runtime.tasks import SMALL_TASK_BYTES, in_batches
from unbraid.tables.store import Peaks, RunStore

Result = TypeVar("Result")
POOLS_PER_DEVIATION = 1.4  # of a peak in time; empirical
PEAKS_PER_BLOCK = 5_000_000  # a budget: what one task reads
PEAKS_PER_STRETCH = 80_000_000  # a budget: those of a stretch whose results are held at once
SECONDS_PER_BLOCK = 160  # a budget, on average; few peaks can give many spectra and candidates, as on an Orbitrap
MARGINS_PER_BLOCK = 6  # whatever the budgets say, so that a block's two margins add at most a third to it
BYTES_PER_PEAK = 45  # measured: a peak as it is read and as it is indexed, with what a task makes of it
BYTES_PER_BANDED_PEAK = 16  # in MS1, of which one band at a time is indexed
# A second lane is read too if it passes this share of what the best does, and overlaps it by this share of its width.
NEARLY_AS_GOOD = 0.7
WIDE_OVERLAP = 0.2
ISOTOPES = 6  # peaks that hold 99% of a peptide under 3,500 Da


class Reading(NamedTuple):
    """Some lanes, and the rows of the precursors that they are read for."""

    lanes: tuple[int, ...]
    rows: Array


def passed_isotopes(mz: Array, charge: Array, low: Array | float, high: Array | float) -> tuple[Array, Array]:
    """The share of each precursor's ions that a window passes, and their mean number of extra neutrons.

    A window of 2 Th cuts most envelopes. Fragments then have fewer heavy isotopes than their mass suggests, and in the
    window above they have more.
    """
    charge = np.maximum(charge, 1)
    neutrons = np.arange(ISOTOPES)
    isotope_mz = mz + neutrons[:, None] * ISOTOPE_SPACING / charge
    passed = envelope(mz * charge, ISOTOPES).T * ((isotope_mz >= low) & (isotope_mz < high))
    share = passed.sum(axis=0)
    return share, (passed * neutrons[:, None]).sum(axis=0) / np.maximum(share, 1e-9)


def isolation_of(store: RunStore, lanes: Sequence[int], mz: Array) -> tuple[Array | float, Array | float]:
    """The lowest and highest m/z that is isolated together with precursors that are read from these lanes."""
    if store.scanning:
        return mz - store.scanning.window / 2, mz + store.scanning.window / 2
    return min(store.lanes[lane].low for lane in lanes), max(store.lanes[lane].high for lane in lanes)


def isolating_lanes(
    store: RunStore, mz: Array, charge: Array, time: Array, mobility: Array, faims: Array | None = None
) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Group precursors by the DIA lanes that pass them: all that pass nearly as much of the envelope as the best.

    Windows that only share a margin are not merged, as reading both for so few precursors would triple the work.
    Yields the lanes and the precursors' rows. A precursor that no lane isolates is in no group.
    """
    charge = np.where(charge > 0, charge, 2)
    shares = envelope(mz * charge, 4)
    isotope_mz = mz[:, None] + np.arange(4) * ISOTOPE_SPACING / charge[:, None]
    by_mz = np.argsort(mz, kind="stable")
    sorted_mz = mz[by_mz]
    best = np.zeros(len(mz))
    home = np.zeros(len(mz), np.int64)
    passes = {}
    lows, highs = np.array([(lane.low, lane.high) for lane in store.lanes]).T
    for index in store.lanes_of("dia"):
        lane = store.lanes[index]
        times = store.scans(index, "time")
        rows = by_mz[slice(*np.searchsorted(sorted_mz, [lane.low, lane.high]))]
        slack = 2 * (times[-1] - times[0]) / max(len(times) - 1, 1)
        inside = (time[rows] >= times[0] - slack) & (time[rows] <= times[-1] + slack)
        inside &= faims is None or faims[rows] == np.float32(lane.faims)
        rows = rows[inside & (mobility[rows] >= lane.mobility_low) & (mobility[rows] <= lane.mobility_high)]
        passes[index] = rows, (shares[rows] * (isotope_mz[rows] < lane.high)).sum(axis=1)
        better = passes[index][1] > best[rows]
        best[rows[better]] = passes[index][1][better]
        home[rows[better]] = index

    group = np.zeros(len(mz), np.int64)
    lanes_of_group = list[tuple[int, ...]]([()])
    for index, (rows, passed) in passes.items():
        lane = store.lanes[index]
        home_lane = home[rows]
        overlap = np.minimum(lane.high, highs[home_lane]) - np.maximum(lane.low, lows[home_lane])
        rows = rows[(passed >= NEARLY_AS_GOOD * best[rows]) & (overlap >= WIDE_OVERLAP * (lane.high - lane.low))]
        extended, member = np.unique(group[rows], return_inverse=True)
        group[rows] = len(lanes_of_group) + member
        lanes_of_group += [(*lanes_of_group[old], index) for old in extended]
    by_group = np.argsort(group, kind="stable")
    present, first = np.unique(group[by_group], return_index=True)
    for number, rows in zip(present, np.split(by_group, first[1:]), strict=False):
        if number:
            yield lanes_of_group[number], rows


def most_blocks(seconds: float, margin: float) -> int:
    """How many blocks that much time can be cut into, if each is read with a `margin` on both sides."""
    return max(1, int(seconds / max(MARGINS_PER_BLOCK * margin, 1e-3)))


def time_blocks(
    store: RunStore,
    lanes: Sequence[int],
    margin: float,
    peaks: int = PEAKS_PER_BLOCK,
    span: tuple[float, float] = (-np.inf, np.inf),
) -> list[tuple[float, float]]:
    """Cut all time so that the lanes hold about equally many peaks of the `span` in each block, and about `peaks`."""
    scans = [slice(*scan_range(store, lane, *span)) for lane in lanes]
    times, counts = (
        np.concatenate([store.scans(lane, name)[own] for lane, own in zip(lanes, scans, strict=True)])
        for name in ("time", "peak_count")
    )
    if len(times) == 0:
        return [(-np.inf, np.inf)]
    order = np.argsort(times, kind="stable")
    so_far = np.cumsum(counts[order])
    seconds = float(np.ptp(times.clip(*span)))
    blocks = min(max(1, -(-so_far[-1] // peaks), math.ceil(seconds / SECONDS_PER_BLOCK)), most_blocks(seconds, margin))
    cuts = np.unique(times[order][np.searchsorted(so_far, so_far[-1] * np.arange(1, blocks) / blocks)])
    return list(pairwise([-np.inf, *cuts.tolist(), np.inf]))


def run_stretches(store: RunStore, margin: float) -> list[tuple[float, float]]:
    """Stretches of the run short enough that a stage can hold its results for all lanes of one at once."""
    return time_blocks(store, range(len(store.lanes)), margin, PEAKS_PER_STRETCH)


def split_in_time(
    store: RunStore, lanes: tuple[int, ...], rows: Array, time: Array, margin: float
) -> Iterator[Reading]:
    """`margin` is the seconds that will be read on each side of a row's time."""
    own = time[rows]
    for begin, end in time_blocks(store, lanes, margin, span=(own.min(), own.max())) if len(rows) else ():
        if len(inside := rows[(own >= begin) & (own < end)]):
            yield Reading(lanes, inside)


def plan_readings(
    store: RunStore, margin: float, mz: Array, charge: Array, time: Array, mobility: Array, faims: Array | None = None
) -> list[Reading]:
    """Share out precursors so that each reading is of a bounded stretch of the lanes that isolate them."""
    groups = isolating_lanes(store, mz, charge, time, mobility, faims)
    return [reading for lanes, rows in groups for reading in split_in_time(store, lanes, rows, time, margin)]


def bytes_to_read(store: RunStore, lanes: Sequence[int], begin: float, end: float) -> int:
    """The memory that a task needs to work on the lanes between two times."""
    needed = SMALL_TASK_BYTES
    for lane in lanes:
        peaks = int(store.scans(lane, "peak_count")[slice(*scan_range(store, lane, begin, end))].sum())
        banded = BYTES_PER_BANDED_PEAK * peaks + BAND_BYTES if store.lanes[lane].kind == "ms1" else math.inf
        needed += int(min(BYTES_PER_PEAK * peaks, banded))
    return needed


def each_reading(
    work: Callable[[Reading], Result], readings: Sequence[Reading], store: RunStore, time: Array, margin: float
) -> Iterator[tuple[Reading, Result]]:
    """Do the readings as tasks. `time` and `margin` are those that they were planned with."""

    def memory(reading: Reading) -> int:
        own = time[reading.rows]
        return bytes_to_read(store, reading.lanes, own.min() - margin, own.max() + margin)

    return zip(readings, in_batches(work, readings, memory), strict=True)


def scan_range(store: RunStore, lane: int, begin: float, end: float) -> tuple[int, int]:
    """The scans of a lane that lie between two times, and two more on each side."""
    times = store.scans(lane, "time")
    return max(int(np.searchsorted(times, begin)) - 2, 0), min(int(np.searchsorted(times, end)) + 2, len(times))


def _read_pooled(store: RunStore, lane: int, begin: float, end: float, deviation: float) -> Peaks:
    """Pools begin at the same scans whatever is read, and keep the mean height of their scans."""
    first, last = scan_range(store, lane, begin, end)
    times = store.scans(lane, "time")
    size = round(deviation / (POOLS_PER_DEVIATION * cycle_seconds(times))) if deviation and store.has_mobility else 1
    if size <= 1 or len(times) < size:
        return store.read(lane, first, last)
    pools = max(first // size - 2, 0), min(-(-last // size) + 2, len(times) // size)
    peaks = store.read(lane, size * pools[0], size * pools[1], by_mz=False)
    time = peaks.time.reshape(-1, size).mean(axis=1)
    return peaks._replace(time=time, start=peaks.start[::size].copy(), intensity=peaks.intensity / np.float32(size))


def read_view(store: RunStore, lanes: Sequence[int], begin: float, end: float, deviation: float = 0.0) -> Peaks:
    """The scans of the lanes between two times, merged in time order.

    A timsTOF that samples a peak finely has few ions in each scan, and their counting noise passes for a bad shape. So
    where the `deviation` of a peak in seconds is given, such scans are pooled. A pool's points are not in order of m/z.
    """
    parts = [_read_pooled(store, lane, begin, end, deviation) for lane in lanes]
    if len(parts) == 1:
        return parts[0]
    time = np.concatenate([part.time for part in parts])
    counts = np.concatenate([np.diff(part.start) for part in parts])
    order = np.argsort(time, kind="stable")
    points = gather_ranges(starts_of(counts)[order], counts[order])
    columns = (np.concatenate([part[column] for part in parts]) for column in range(2, len(Peaks._fields)))
    return Peaks(time[order], starts_of(counts[order]), *(part[points] if len(part) else part for part in columns))


def cycle_seconds(time: Array) -> float:
    """The mean time from one scan to the next, leaving out long pauses."""
    steps = np.diff(time)
    steps = steps[steps <= 3 * np.quantile(steps, 0.75)] if len(steps) else steps
    return float(steps.mean()) if len(steps) and steps.mean() > 0 else 1.0
