"""The ions that reach the analyser through an isolation window at a given time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbraid.runtime.kernels import Array
from unbraid.simulate.ions import FRAGMENT_RANGE, LEAD, TRAIL, Ions, elution, fragment_ions, intact_ions
from unbraid.simulate.sample import MOBILITY_AT_700, MOBILITY_SLOPE, Sample
from unbraid.simulate.schemes import MS1_RANGE, IsolationWindow

CACHED_STREAMS = 256
BACKGROUND_IONS = 400  # solvent and column bleed, present all through the run
BACKGROUND_FRAGMENTS = 4
SPRAY_FLICKER = 0.05
DDA_THRESHOLD = 50  # ions


@dataclass(frozen=True)
class Conditions:
    seconds: float
    fwhm: float
    load: float
    ppm: float  # scatter of a faint peak's m/z; the calibration is off by about as much


class Arrivals(NamedTuple):
    mz: Array
    mobility: Array
    ions: Array
    origin: Array  # the m/z at which they passed the quadrupole, leaving out isotopes


class Beam:
    def __init__(self, sample: Sample, conditions: Conditions, rng: np.random.Generator) -> None:
        self._sample = sample
        self._conditions = conditions
        self._apex = sample.time * conditions.seconds
        self._fwhm = sample.width * conditions.fwhm
        self._widest = self._fwhm.max()
        # Jitter puts precursors slightly out of order, so they are looked up by a time that never falls.
        self._latest = np.maximum.accumulate(self._apex)
        self._disorder = (self._latest - self._apex).max()
        self._intact = intact_ions(sample)
        self._fragments = fragment_ions(sample, rng)
        mz = rng.uniform(*MS1_RANGE, BACKGROUND_IONS)
        mobility = (MOBILITY_AT_700[0] + MOBILITY_SLOPE[0] * (mz - 700)) * rng.uniform(0.8, 1.05, len(mz))
        self._background = Arrivals(mz, mobility, rng.lognormal(np.log(25), 1.1, len(mz)), mz)
        self._background_pieces = rng.uniform(FRAGMENT_RANGE[0], mz[:, None], (len(mz), BACKGROUND_FRAGMENTS))
        self._streams: dict[IsolationWindow | None, tuple[Ions, Array, Arrivals]] = {}

    def arrivals(self, isolation: IsolationWindow | None, time: float, rng: np.random.Generator) -> Arrivals:
        """The ions of one scan, at the m/z that the drifting calibration gives them. None is MS1."""
        if isolation not in self._streams:
            if len(self._streams) >= CACHED_STREAMS:
                self._streams.clear()
            self._streams[isolation] = self._stream(isolation)
        ions, latest, background = self._streams[isolation]
        reach = [time - TRAIL * self._widest, time + LEAD * self._widest + self._disorder]
        near = slice(*np.searchsorted(latest, reach))
        precursor = ions.precursor[near]
        flow = self._sample.ions[precursor] * ions.share[near] * self._elution(precursor, time)
        expected = np.append(flow * self._conditions.load, background.ions) * rng.lognormal(0, SPRAY_FLICKER)
        count = rng.poisson(expected)
        mz = np.append(ions.mz[near], background.mz)[count > 0]
        mobility = np.append(self._sample.mobility[precursor], background.mobility)[count > 0]
        origin = np.append(self._sample.mz[precursor], background.origin)[count > 0]
        return Arrivals(self._measured(mz, time), mobility, count[count > 0], origin)

    def strongest(self, time: float, taken: set[int]) -> tuple[float, int] | None:
        """The m/z and charge that DDA would pick next, if any. The precursor joins `taken`."""
        height = self._elution(slice(None), time)
        flow = self._sample.ions * self._conditions.load * (height > 0.3) * height * (self._sample.charge > 1)
        flow[list(taken)] = 0
        if flow[best := int(flow.argmax())] < DDA_THRESHOLD:
            return None
        taken.add(best)
        return float(self._measured(self._sample.mz[best], time)), int(self._sample.charge[best])

    def _elution(self, precursor: Array | slice, time: float) -> Array:
        return elution((time - self._apex[precursor]) / self._fwhm[precursor])

    def _measured(self, mz: Array, time: float) -> Array:
        drift = 0.4 + 0.3 * np.sin(4 * time / self._conditions.seconds) + 0.3 * (mz - 700) / 700
        return mz * (1 + 1e-6 * self._conditions.ppm * drift)

    def _stream(self, isolation: IsolationWindow | None) -> tuple[Ions, Array, Arrivals]:
        if isolation is None:
            return self._intact, self._latest[self._intact.precursor], self._background
        intact = self._intact
        fragments = self._fragments
        passed = np.bincount(intact.precursor, intact.share * isolation.passes(intact.mz), len(self._sample))
        share = fragments.share * passed[fragments.precursor]
        kept = share > 1e-4
        ions = Ions(fragments.precursor[kept], fragments.mz[kept], share[kept])
        inside = isolation.passes(self._background.mz) > 0.5
        _, mobility, count, origin = (np.repeat(column[inside], BACKGROUND_FRAGMENTS) for column in self._background)
        background = Arrivals(self._background_pieces[inside].ravel(), mobility, count / BACKGROUND_FRAGMENTS, origin)
        return ions, self._latest[ions.precursor], background
