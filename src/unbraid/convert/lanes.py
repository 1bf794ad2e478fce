"""Sorting scans into lanes by their isolation, whatever their place in the cycle."""

import math
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from unbraid.errors import InputError
from unbraid.formats.runs.source import Source
from unbraid.runtime.kernels import Array
from unbraid.tables.scan import Scan
from unbraid.tables.store import Lane

MZ_TOLERANCE = 0.1  # Th, and at most a twentieth of the window
MOBILITY_TOLERANCE = 0.01
MAX_LANES = 20_000
FLEETING_SCANS = 30  # a lane with fewer cuts too many elution peaks in two

Bounds = tuple[float, float, float, float]  # m/z, then 1/K0


class WindowsSlide(Exception):
    """The run's windows move so often that it needs pseudo-windows."""


class LaneSorter:
    """Finds each scan's lane, adding to `lanes` as needed, and refuses scans that a lane would misrepresent."""

    def __init__(self, source: Source, sample: list[Scan], lanes: list[Lane]) -> None:
        self._source = source
        self._dia = source.acquisition == "dia"
        self._lanes = lanes
        self._plain: dict[Lane, int] = {}
        self._nearby: defaultdict[tuple[float, int], list[tuple[Bounds, int]]] = defaultdict(list)
        self._first_time: dict[int, float] = {}
        self._last_time: dict[int, float] = {}
        self._scan_counts: Counter[int] = Counter()
        self._pseudo = any(scan.isolated_low is not None for scan in sample)
        # Lanes are numbered MS1 first and then by m/z, wherever in its cycle the run begins.
        usable = (scan for scan in sample if scan.level == 1 or scan.precursor_mz > 0)
        for scan in sorted(usable, key=lambda scan: (scan.level, scan.window or (), scan.faims_voltage or 0)):
            self._find(scan)

    def lane_of(self, scan: Scan) -> int | None:
        """None for a scan that is left out; it is counted in the source."""
        if scan.level == 2:
            if len(scan.mz) == 0 and not (self._dia and scan.precursor_mz > 0):
                self._source.skipped["empty"] += 1
                return None
            if not scan.precursor_mz > 0:
                self._source.skipped["no_precursor"] += 1
                return None
        lane = self._find(scan)
        if self._dia and scan.time <= self._last_time.get(lane, -math.inf):
            cause = f"scan {scan.number} is no later than the one before it in the same window"
            remedy = "Convert the run again, with its scan times and in the order of acquisition"
            raise InputError(self._source.path, cause, remedy)
        self._first_time.setdefault(lane, scan.time)
        self._last_time[lane] = scan.time
        self._scan_counts[lane] += 1
        if scan.mobility is not None:
            self._widen(lane, scan, scan.mobility)
        return lane

    def finish(self) -> None:
        """Settle what only the whole run can tell."""
        if not self._pseudo and self._windows_slide():
            raise WindowsSlide
        if len({lane.faims for lane in self._lanes if lane.kind != "dda"}) == 1:
            self._lanes[:] = [replace(lane, faims=0.0) for lane in self._lanes]

    def describe(self) -> str:
        lanes = self._lanes
        windows = sorted({(lane.low, lane.high) for lane in lanes if lane.kind == "dia"})
        extras = "with MS1" if any(lane.kind == "ms1" for lane in lanes) else "without MS1"
        if len(voltages := {lane.faims for lane in lanes if lane.kind != "dda"}) > 1:
            extras += f", {len(voltages)} FAIMS voltages"
        has_mobility = any(lane.mobility_high > 0 for lane in lanes)
        if not windows:
            return f"{'ddaPASEF' if has_mobility else 'DDA'} {extras}"
        low, high = np.array(windows).T
        span = f"over m/z {low.min():.1f} to {high.max():.1f}"
        if len(windows) == 1:
            return f"{'all-ion fragmentation' if high[0] - low[0] > 300 else 'DIA'} {extras}, one window {span}"
        widths = " to ".join(dict.fromkeys(f"{width:.1f}" for width in ((high - low).min(), (high - low).max())))
        overlapping = np.median((high[:-1] - low[1:]) / (high - low)[1:]) > 0.3
        kind = "diagonal PASEF" if self._source.sliced else "diaPASEF" if has_mobility else "DIA"
        if scanning := self._source.scanning:
            extras += f", a window of {scanning.window:.1f} Th in bins of {scanning.step:.1f} Th"
            kind = "scanning DIA"
        noun = "pseudo-windows" if self._pseudo else "overlapping windows" if overlapping else "windows"
        return f"{kind} {extras}, {len(windows):,} {noun} of {widths} Th {span}"

    def _windows_slide(self) -> bool:
        """Whether many scans lie in lanes that come and go, in a run of enough cycles to tell."""
        used = [index for index in self._scan_counts if self._lanes[index].kind == "dia"]
        if not used:
            return False
        low, high, count, first, last = np.array(
            [
                (lane.low, lane.high, self._scan_counts[index], self._first_time[index], self._last_time[index])
                for index, lane in zip(used, map(self._lanes.__getitem__, used), strict=True)
            ]
        ).T
        cycles = (count * (high - low)).sum() / (high.max() - low.min())
        rare = (last - first < (last.max() - first.min()) / 4) | (count < cycles / 4)
        fleeting = rare & (count < FLEETING_SCANS)
        return bool(cycles >= 6 and count[fleeting].sum() > 0.2 * count.sum())

    def _find(self, scan: Scan) -> int:
        voltage = round(scan.faims_voltage or 0.0, 1)
        if scan.level == 1 or not self._dia:
            lane = Lane("ms1", faims=voltage) if scan.level == 1 else Lane("dda")
            if lane not in self._plain:
                self._plain[lane] = self._add(lane)
            return self._plain[lane]
        if scan.window is None:
            cause = f"scan {scan.number} does not say how wide its isolation window is"
            raise InputError(self._source.path, cause, "Give the windows in a table, with --windows")
        low, high = scan.window
        bottom, top = (scan.isolated_low is None and scan.mobility_range) or (0.0, 0.0)
        tolerance = min(MZ_TOLERANCE, (high - low) / 20)
        cell = int(low / MZ_TOLERANCE)
        for near in (cell, cell - 1, cell + 1):
            for known, index in self._nearby.get((voltage, near), ()):
                same_mz = abs(known[0] - low) <= tolerance and abs(known[1] - high) <= tolerance
                if same_mz and max(abs(known[2] - bottom), abs(known[3] - top)) <= MOBILITY_TOLERANCE:
                    return index
        index = self._add(Lane("dia", low, high, faims=voltage))
        self._nearby[voltage, cell].append(((low, high, bottom, top), index))
        return index

    def _add(self, lane: Lane) -> int:
        if len(self._lanes) >= MAX_LANES:
            if lane.kind == "dia" and not self._pseudo:
                raise WindowsSlide
            raise self._source.too_large("the number of its windows and FAIMS voltages", f"{MAX_LANES:,}")
        self._lanes.append(lane)
        return len(self._lanes) - 1

    def _widen(self, index: int, scan: Scan, mobility: Array) -> None:
        """A lane's mobility range spans those of its scans, which move with the calibration."""
        if scan.mobility_range is None and len(mobility) == 0:
            return
        low, high = scan.mobility_range or (float(mobility.min()), float(mobility.max()))
        lane = self._lanes[index]
        if lane.mobility_high > 0:
            low = min(low, lane.mobility_low)
            high = max(high, lane.mobility_high)
        if (low, high) != (lane.mobility_low, lane.mobility_high):
            self._lanes[index] = replace(lane, mobility_low=low, mobility_high=high)
