"""Which lanes isolate a precursor, and reading a stretch of them as one stream of scans."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.isotopes import envelope
from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.tables.store import Peaks, RunStore

# Budgets of memory: the peaks that one task reads, and those of a stretch whose results are held at once.
PEAKS_PER_BLOCK = 5_000_000
PEAKS_PER_RUN_BLOCK = 80_000_000
SECONDS_PER_BLOCK = 160  # on average; few peaks can give many spectra and candidates, as on an Orbitrap
# A second lane is read too if it passes this share of what the best does, and overlaps it by this share of its width.
NEARLY_AS_GOOD, WIDE_OVERLAP = 0.7, 0.2
ISOTOPES = 6  # peaks that hold 99% of a peptide under 3,500 Da


class Task(NamedTuple):
    lanes: tuple[int, ...]
    rows: Array


def passed_isotopes(mz: Array, charge: Array, low: Array | float, high: Array | float) -> tuple[Array, Array]:
    """The share of each precursor's ions that a window passes, and their mean number of extra neutrons.

    A window of 2 Th cuts most envelopes. Fragments then have fewer heavy isotopes than their mass suggests, and in the
    window above they have more.
    """
    charge, neutrons = np.maximum(charge, 1), np.arange(ISOTOPES)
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
    sorted_mz, best = mz[by_mz], np.zeros(len(mz))
    home, passes = np.zeros(len(mz), np.int64), {}
    lows, highs = np.array([(lane.low, lane.high) for lane in store.lanes]).T
    for index in store.lanes_of("dia"):
        lane, times = store.lanes[index], store.scans(index, "time")
        rows = by_mz[slice(*np.searchsorted(sorted_mz, [lane.low, lane.high]))]
        slack = 2 * np.ptp(times) / max(len(times) - 1, 1)
        inside = (time[rows] >= times[0] - slack) & (time[rows] <= times[-1] + slack)
        inside &= faims is None or faims[rows] == np.float32(lane.faims)
        rows = rows[inside & (mobility[rows] >= lane.mobility_low) & (mobility[rows] <= lane.mobility_high)]
        passes[index] = rows, (shares[rows] * (isotope_mz[rows] < lane.high)).sum(axis=1)
        better = passes[index][1] > best[rows]
        best[rows[better]], home[rows[better]] = passes[index][1][better], index

    group, lanes_of_group = np.zeros(len(mz), np.int64), list[tuple[int, ...]]([()])
    for index, (rows, passed) in passes.items():
        lane, home_lane = store.lanes[index], home[rows]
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


def time_blocks(store: RunStore, lanes: Sequence[int], peaks: int = PEAKS_PER_BLOCK) -> list[tuple[float, float]]:
    """Cut all time into stretches in which the lanes hold about equally many peaks, and at most about `peaks`."""
    times, counts = (np.concatenate([store.scans(lane, name) for lane in lanes]) for name in ("time", "peak_count"))
    order = np.argsort(times, kind="stable")
    so_far = np.cumsum(counts[order])
    blocks = max(1, -(-so_far[-1] // peaks), int(np.ceil(np.ptp(times) / SECONDS_PER_BLOCK)))
    cuts = np.unique(times[order][np.searchsorted(so_far, so_far[-1] * np.arange(1, blocks) / blocks)])
    return list(pairwise([-np.inf, *cuts.tolist(), np.inf]))


def run_blocks(store: RunStore) -> list[tuple[float, float]]:
    """Stretches of the run short enough that a stage can hold its results for all lanes of one at once."""
    return time_blocks(store, range(len(store.lanes)), PEAKS_PER_RUN_BLOCK)


def split_in_time(store: RunStore, lanes: tuple[int, ...], rows: Array, time: Array) -> Iterator[Task]:
    for begin, end in time_blocks(store, lanes):
        if len(inside := rows[(time[rows] >= begin) & (time[rows] < end)]):
            yield Task(lanes, inside)


def plan_tasks(
    store: RunStore, mz: Array, charge: Array, time: Array, mobility: Array, faims: Array | None = None
) -> list[Task]:
    """Share out precursors so that each task reads a bounded stretch of the lanes that isolate them."""
    groups = isolating_lanes(store, mz, charge, time, mobility, faims)
    return [task for lanes, rows in groups for task in split_in_time(store, lanes, rows, time)]


def scan_range(store: RunStore, lane: int, begin: float, end: float) -> tuple[int, int]:
    """The scans of a lane that lie between two times, and two more on each side."""
    times = store.scans(lane, "time")
    return max(int(np.searchsorted(times, begin)) - 2, 0), min(int(np.searchsorted(times, end)) + 2, len(times))


def read_view(store: RunStore, lanes: Sequence[int], begin: float, end: float) -> Peaks:
    """The scans of the lanes between two times, merged in time order."""
    parts = [store.read(lane, *scan_range(store, lane, begin, end)) for lane in lanes]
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
