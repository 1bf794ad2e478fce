"""Acquisition schemes: what the quadrupole does at each step of a cycle."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from unbraid.formats.runs.tdf_calibration import scan_to_mobility
from unbraid.formats.runs.tdf_writer import MOBILITY_ROW
from unbraid.runtime.kernels import Array
from unbraid.simulate.sample import MZ_RANGE

MS1_RANGE = (350.0, 1250.0)
DIAGONAL_SCANS = (160, 720)
MARGIN = 0.5  # Th on each side of a window
EDGE = 0.6  # Th over which the quadrupole's transmission falls to nothing


class IsolationWindow(NamedTuple):
    low: float
    high: float
    mobility_low: float = 0.0
    mobility_high: float = 2.0

    def passes(self, mz: Array) -> Array:
        return np.clip(np.minimum(mz - self.low, self.high - mz) / EDGE + 0.5, 0, 1)


class CycleStep(NamedTuple):
    """One scan or frame. An MS1 step has no isolations, and records `survey`."""

    isolations: tuple[IsolationWindow, ...] = ()
    survey: tuple[float, float] = MS1_RANGE
    voltage: float | None = None  # of FAIMS
    choice: Literal["fixed", "all ions", "strongest"] = "fixed"


MS1 = CycleStep()
Cycle = Callable[
    [int, float], Sequence[CycleStep]
]  # the steps of a cycle, from its number and the share of the run gone by


class Scheme(NamedTuple):
    analyser: Literal["orbitrap", "scanning", "timstof", "timstof as mzML"]
    step_seconds: float
    cycle: Cycle

    def steps(self, seconds: float) -> Iterator[tuple[float, CycleStep]]:
        """Each step with its time, in whole cycles."""
        cycles = max(2, round(seconds / self.step_seconds / len(self.cycle(0, 0))))
        steps = (step for number in range(cycles) for step in self.cycle(number, number / cycles))
        return ((place * self.step_seconds, step) for place, step in enumerate(steps, 1))


def _always(*steps: CycleStep) -> Cycle:
    return lambda number, share: steps


def _between(edges: Array, margin: float = MARGIN) -> list[IsolationWindow]:
    return [IsolationWindow(low - margin, high + margin) for low, high in pairwise(edges.tolist())]


def _tiling(count: int, margin: float = MARGIN, shift: float = 0.0) -> list[IsolationWindow]:
    return _between(np.linspace(*MZ_RANGE, count + 1) + shift, margin)


def _each(windows: Sequence[IsolationWindow], voltage: float | None = None) -> list[CycleStep]:
    return [CycleStep((window,), voltage=voltage) for window in windows]


def _diapasef() -> Cycle:
    """Two windows a frame. The quadrupole jumps where the mobility of multiply charged ions lies between them."""
    windows = _tiling(20)
    frames = []
    for light, heavy in zip(windows[:10], windows[10:], strict=True):
        jump = 0.97 + 6.2e-4 * ((light.low + heavy.high) / 2 - 700)
        frames.append(CycleStep((heavy._replace(mobility_low=jump), light._replace(mobility_high=jump))))
    return _always(MS1, *frames)


def _diagonal(offset: float, width: float, scans: int = 1) -> CycleStep:
    """A frame of slices `scans` high, `offset` Th beside the line between doubly and triply charged ions."""
    edges = scan_to_mobility(MOBILITY_ROW, np.arange(DIAGONAL_SCANS[0], DIAGONAL_SCANS[1] + 1, scans))
    lows = 700 + ((edges[1:] + edges[:-1]) / 2 - 0.97) / 6.4e-4 + offset - width / 2
    rows = zip(lows.tolist(), edges[1:].tolist(), edges[:-1].tolist(), strict=True)
    return CycleStep(tuple(IsolationWindow(low, low + width, bottom, top) for low, bottom, top in rows if low > 250))


def _multiplexed(number: int, share: float) -> list[CycleStep]:
    windows = _tiling(120, 0)
    order = np.random.default_rng(number).permutation(120).reshape(-1, 4)
    return [MS1, *(CycleStep(tuple(windows[at] for at in together)) for together in order)]


def _time_dependent(number: int, share: float) -> list[CycleStep]:
    return [MS1, *_each(_tiling(30 if share < 0.5 else 24))]


def _sliding(number: int, share: float) -> list[CycleStep]:
    return [MS1, *_each(_tiling(40, shift=12 * share - 6))]


def _segmented() -> Cycle:
    windows = _each(_tiling(36))
    surveys = [(350.0, 605.0), (595.0, 805.0), (795.0, 1250.0)]
    return _always(
        *(step for at in range(3) for step in (CycleStep(survey=surveys[at]), *windows[12 * at : 12 * at + 12]))
    )


def _faims() -> Cycle:
    return _always(
        *(step for volts in (-45.0, -65.0) for step in (CycleStep(voltage=volts), *_each(_tiling(20), volts)))
    )


def _orbitrap(*steps: CycleStep) -> Scheme:
    return Scheme("orbitrap", 0.03, _always(*steps))


def _timstof(*steps: CycleStep) -> Scheme:
    return Scheme("timstof", 0.105, _always(*steps))


SCHEMES = {
    "diapasef": Scheme("timstof", 0.105, _diapasef()),
    "orbitrap": _orbitrap(MS1, *_each(_tiling(40))),
    "staggered": _orbitrap(MS1, *_each(_tiling(25, 0)), MS1, *_each(_tiling(25, 0, -12))),
    "overlapping": _orbitrap(MS1, *_each(_tiling(40, 7.5))),
    "msx": Scheme("orbitrap", 0.04, _multiplexed),
    "variable": _orbitrap(MS1, *_each(_between(MZ_RANGE[0] + 600 * np.expm1(np.linspace(0, np.log(6), 41)) / 5))),
    "time-dependent": Scheme("orbitrap", 0.03, _time_dependent),
    "sliding": Scheme("orbitrap", 0.03, _sliding),
    "gas-phase-fraction": _orbitrap(MS1, *_each(_between(np.linspace(500, 700, 51), 0))),
    "all-ion": Scheme("orbitrap", 0.3, _always(MS1, CycleStep((IsolationWindow(*MS1_RANGE),), choice="all ions"))),
    "segmented-ms1": Scheme("orbitrap", 0.03, _segmented()),
    "no-ms1": _orbitrap(*_each(_tiling(40))),
    "faims": Scheme("orbitrap", 0.03, _faims()),
    "scanning": Scheme("scanning", 0.008, _always(MS1, *_each(_tiling(150, 8.0)))),  # 20 Th, in steps of 4
    "synchro": _timstof(MS1, *(_diagonal(offset, 45) for offset in range(-90, 91, 45))),
    "midia": _timstof(MS1, *(_diagonal(offset, 54) for offset in range(-90, 91, 18))),
    "slice": _timstof(
        *(step for shift in (-15, 15) for step in (MS1, _diagonal(shift - 60, 120, 35), _diagonal(shift + 60, 120, 35)))
    ),
    "mobility-mzml": Scheme("timstof as mzML", 0.105, _diapasef()),
    "dda": _orbitrap(MS1, *[CycleStep(choice="strongest")] * 30),
}
