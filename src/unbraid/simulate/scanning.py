"""What a time-of-flight analyser records behind a scanning quadrupole, as in Scanning SWATH."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from unbraid.formats.runs.mzml_writer import write_mzml
from unbraid.runtime.kernels import Array
from unbraid.runtime.progress import track
from unbraid.simulate.beam import Beam, Conditions
from unbraid.simulate.ions import FRAGMENT_RANGE, unresolved
from unbraid.simulate.schemes import MS1_RANGE, CycleStep, Scheme
from unbraid.tables.scan import Scan

GAIN = 30.0
RESOLUTION = 30_000
STRAY_IONS = {1: 300, 2: 15}  # in a step, by MS level


def record_scanning(path: Path, scheme: Scheme, beam: Beam, conditions: Conditions, rng: np.random.Generator) -> None:
    """Each step is labelled as a narrow bin, and holds the ions of all steps whose window covered that bin."""
    steps = list(scheme.steps(conditions.seconds))

    def scans() -> Iterator[Scan]:
        numbered = enumerate(track(steps, f"Simulating {path.name}", len(steps)), 1)
        for is_sweep, members in groupby(numbered, lambda member: bool(member[1][1].isolations)):
            part = [(number, time, step) for number, (time, step) in members]
            ions = [_ions(beam, step, time, conditions.ppm, rng) for _, time, step in part]
            if is_sweep:
                yield from _bins(part, ions)
            else:
                yield Scan(part[0][0], 1, part[0][1], *_summed(ions), scan_ranges=(MS1_RANGE,))

    write_mzml(path, scans(), len(steps), path.stem)


def _ions(beam: Beam, step: CycleStep, time: float, ppm: float, rng: np.random.Generator) -> tuple[Array, Array]:
    isolation = step.isolations[0] if step.isolations else None
    mz, _, count, _ = beam.arrivals(isolation, time, rng)
    stray = rng.uniform(*(FRAGMENT_RANGE if isolation else MS1_RANGE), STRAY_IONS[2 if isolation else 1])
    mz = np.append(mz, stray)
    count = np.append(count, np.ones(len(stray)))
    return mz * (1 + 1e-6 * ppm * rng.normal(0, np.sqrt(0.02 + 1 / count))), rng.gamma(4 * count, 1 / 4)


def _bins(sweep: Sequence[tuple[int, float, CycleStep]], ions: Sequence[tuple[Array, Array]]) -> Iterator[Scan]:
    low, high = np.array([step.isolations[0][:2] for _, _, step in sweep]).T
    centres = (low + high) / 2
    half = (low[1] - low[0]) / 2
    for (number, time, _), centre in zip(sweep, centres.tolist(), strict=True):
        peaks = _summed([ions[at] for at in np.flatnonzero((low < centre) & (centre < high)).tolist()])
        yield Scan(number, 2, time, *peaks, window=(centre - half, centre + half), precursor_mz=centre)


def _summed(ions: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    mz, count = map(np.concatenate, zip(*ions, strict=True))
    order = np.argsort(mz)
    mz, count = unresolved(mz[order], count[order], mz[order] / RESOLUTION)
    return mz.astype(np.float32), (GAIN * count).astype(np.float32)
