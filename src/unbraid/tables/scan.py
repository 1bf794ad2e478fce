"""One spectrum as every reader hands it over, whatever the file's format."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from unbraid.runtime.kernels import Array


class Scanning(NamedTuple):
    """A scanning quadrupole, as measured from a run. The first three are in Th."""

    window: float  # what it passes at any moment
    step: float  # from one bin to the next
    offset: float  # by which the bins' labels were too high
    profile: Sequence[float] = ()  # a fragment's usual share of its top, in the bins around its centre


class MassJump(NamedTuple):
    """From a time on, the masses of one MS level were measured this much higher than before."""

    level: int
    time: float  # seconds
    ppm: float


@dataclass(slots=True)
class Scan:
    """Centroided peaks in rising m/z, as float32 arrays. A diaPASEF frame gives one scan for each isolation window."""

    number: int  # the file's own scan or frame number
    level: int
    time: float  # seconds
    mz: Array
    intensity: Array
    mobility: Array | None = None  # 1/K0 of each peak
    window: tuple[float, float] | None = None  # isolated m/z range
    mobility_range: tuple[float, float] | None = None  # 1/K0 range over which that window applies
    precursor_mz: float = math.nan
    precursor_charge: int = 0
    precursor_mobility: float = math.nan
    precursor_intensity: float = 0.0
    scan_ranges: tuple[tuple[float, float], ...] = ()  # m/z that the analyser recorded; BoxCar has several
    faims_voltage: float | None = None
    # Where the quadrupole moves inside a scan, as in a pseudo-window: the m/z range isolated when each peak arrived.
    isolated_low: Array | None = None
    isolated_high: Array | None = None
    borrowed_peaks: int = 0  # further ones of a pseudo-window, which the scans of lower ones hold
    slices: Array | None = None  # of a whole diagonal frame: low and high m/z, then low and high 1/K0, in each row
    other_windows: tuple[tuple[float, float], ...] = ()  # isolated together with `window`, in MSX
    collision_energy: float = 0.0
    is_dependent: bool = False  # the file says that the instrument chose the precursor
    has_drift_time: bool = False
    function: int = 0  # Waters' number for a stream of scans
