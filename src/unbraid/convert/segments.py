"""Merging MS1 scans that each record a part of the m/z range (segments, SIM, BoxCar) into whole ones."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from unbraid.convert.lookahead import look_ahead
from unbraid.convert.stacking import stack, take
from unbraid.runtime.kernels import Array
from unbraid.tables.scan import Scan

Boxes = tuple[tuple[int, int], ...]
MAX_REPEATS = 8  # of one kind of MS1 scan in a cycle


def merge_ms1_segments(scans: Iterator[Scan]) -> Iterator[Scan]:
    """MS1 scans that all record the same range pass unchanged, however many a cycle has."""
    sample, scans = look_ahead(scans)
    surveys = [scan for scan in sample if scan.level == 1 and scan.scan_ranges]
    kinds = [_boxes(scan) for scan in surveys if scan.faims_voltage == surveys[0].faims_voltage]
    counts = Counter(kinds)
    alternate = sum(before != after for before, after in pairwise(kinds)) >= max(0.2 * len(kinds), len(counts))
    if len(counts) < 2 or not alternate or len(counts) > 0.7 * len(kinds):
        return scans
    rarest = min(count for count in counts.values() if count > 1)
    return _merged(scans, {kind: min(max(round(count / rarest), 1), MAX_REPEATS) for kind, count in counts.items()})


def _boxes(scan: Scan) -> Boxes:
    return tuple((round(low), round(high)) for low, high in scan.scan_ranges)


def _merged(scans: Iterator[Scan], per_cycle: dict[Boxes, int]) -> Iterator[Scan]:
    cycles: defaultdict[float | None, dict[Boxes, list[Scan]]] = defaultdict(dict)
    kinds_before: dict[float | None, int] = {}
    for scan in scans:
        if scan.level == 2 or not scan.scan_ranges:
            yield scan
            continue
        cycle = cycles[scan.faims_voltage]
        kind = _boxes(scan)
        if len(cycle.get(kind, ())) >= per_cycle.get(kind, 1):
            yield _whole(cycle)
            kinds_before[scan.faims_voltage] = len(cycle)
            cycle.clear()
        cycle.setdefault(kind, []).append(scan)
    for voltage, cycle in cycles.items():
        if len(cycle) >= kinds_before.get(voltage, 1):  # an unfinished last cycle would leave a hole
            yield _whole(cycle)


def _whole(cycle: dict[Boxes, list[Scan]]) -> Scan:
    """Each m/z always comes from the same kind of scan, so that its trace has no steps."""
    kinds = tuple(sorted(cycle))
    scans = [cycle[kind][len(cycle[kind]) // 2] for kind in kinds]
    edges, owner = _owners(kinds)
    whole = stack([take(scan, owner[np.searchsorted(edges, scan.mz)] == at) for at, scan in enumerate(scans)])
    whole.number = min(scan.number for scan in scans)
    whole.time = float(np.mean([scan.time for scan in scans]))
    whole.scan_ranges = ((float(edges[0]), float(edges[-1])),)
    return whole


@lru_cache(64)
def _owners(kinds: Sequence[Boxes]) -> tuple[Array, Array]:
    """Edges, and which kind owns the m/z below each and above the last.

    A box much narrower than another is the more sensitive, and wins. Boxes of a size split what they share in half.
    """
    kind, low, high = np.array([(at, *box) for at, boxes in enumerate(kinds) for box in boxes], np.float64).T
    edges = np.unique(np.concatenate([low, high, ((low[:, None] + high) / 2).ravel()]))
    mz = np.concatenate([edges[:1] - 0.25, (edges[1:] + edges[:-1]) / 2, edges[-1:] + 0.25])[:, None]
    depth = np.minimum(mz - low, high - mz)
    full = high - low > 0.8 * np.ptp(edges)
    return edges, kind[np.where(depth > 0, depth + 1e5 * ~full, depth).argmax(axis=1)].astype(np.int64)
