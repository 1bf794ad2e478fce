"""What an Orbitrap records of the ions that reach it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from unbraid.formats.runs.mzml_writer import write_mzml
from unbraid.runtime.kernels import Array
from unbraid.runtime.progress import track
from unbraid.simulate.beam import Beam, Conditions
from unbraid.simulate.ions import FRAGMENT_RANGE, unresolved
from unbraid.simulate.schemes import MS1_RANGE, CycleStep, IsolationWindow, Scheme
from unbraid.tables.scan import Scan

GAIN = 400.0
NOISE = 1.2  # in ions
THRESHOLD = 4.0  # in ions
RESOLUTION = {1: 120_000, 2: 30_000}  # at m/z 200, by MS level
NOISE_PEAKS = {1: 400, 2: 120}
FAIMS_SIGMA = 11.0  # volts
DDA_WIDTH = 1.6


def record_orbitrap(path: Path, scheme: Scheme, beam: Beam, conditions: Conditions, rng: np.random.Generator) -> None:
    steps = list(_decided(scheme, beam, conditions.seconds))

    def scans() -> Iterator[Scan]:
        for number, (time, step, pick) in enumerate(track(steps, f"Simulating {path.name}", len(steps)), 1):
            peaks = _peaks(beam, step, time, conditions.ppm, rng)
            scan = Scan(number, 2 if step.isolations else 1, time, *peaks, faims_voltage=step.voltage)
            if not step.isolations:
                scan.scan_ranges = (step.survey,)
            elif step.choice != "all ions":
                first, *others = ((isolation.low, isolation.high) for isolation in step.isolations)
                scan.window = first
                scan.other_windows = tuple(others)
                scan.precursor_mz, scan.precursor_charge = pick or (sum(first) / 2, 0)
            yield scan

    write_mzml(path, scans(), len(steps), path.stem)


def _decided(scheme: Scheme, beam: Beam, seconds: float) -> Iterator[tuple[float, CycleStep, tuple[float, int] | None]]:
    """The steps, each data-dependent one with the precursor that it picks; one that finds none is left out."""
    taken: set[int] = set()
    for time, step in scheme.steps(seconds):
        if step.choice != "strongest":
            yield time, step, None
        elif pick := beam.strongest(time, taken):
            yield time, CycleStep((IsolationWindow(pick[0] - DDA_WIDTH / 2, pick[0] + DDA_WIDTH / 2),)), pick


def _peaks(beam: Beam, step: CycleStep, time: float, ppm: float, rng: np.random.Generator) -> tuple[Array, Array]:
    level = 2 if step.isolations else 1
    parts = [beam.arrivals(isolation, time, rng) for isolation in step.isolations or [None]]
    mz, mobility, count, _ = (np.concatenate(column) for column in zip(*parts, strict=True))
    if step.voltage is not None:
        best_voltage = np.clip(-55 + 120 * (mobility - 0.95), -75, -35)
        count = rng.binomial(count, np.exp(-0.5 * ((step.voltage - best_voltage) / FAIMS_SIGMA) ** 2))
        mz = mz[count > 0]
        count = count[count > 0]
    noise = rng.uniform(*(FRAGMENT_RANGE if level == 2 else MS1_RANGE), rng.poisson(NOISE_PEAKS[level]))
    mz = np.append(mz, noise)
    count = np.append(count, THRESHOLD + rng.exponential(NOISE, len(noise)))
    order = np.argsort(mz)
    mz, count = unresolved(mz[order], count[order], mz[order] ** 1.5 / np.sqrt(200) / RESOLUTION[level])
    count = count + rng.normal(0, NOISE, len(count))
    mz = mz[count > THRESHOLD]
    count = count[count > THRESHOLD]
    mz *= 1 + 1e-6 * ppm * rng.normal(0, np.sqrt(0.05 + THRESHOLD / count))
    order = np.argsort(mz)
    if level == 1:
        order = order[slice(*np.searchsorted(mz[order], step.survey))]
    return mz[order].astype(np.float32), np.float32(GAIN) * count[order].astype(np.float32)
