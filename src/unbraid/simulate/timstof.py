"""What a timsTOF records of the ions that reach it."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from unbraid.formats.runs import tdf_writer
from unbraid.formats.runs.mzml_writer import write_mzml
from unbraid.formats.runs.pasef import FramePeaks, Window, frame_scans
from unbraid.formats.runs.tdf_calibration import scan_to_mobility, tof_to_mz
from unbraid.formats.runs.tdf_writer import SCAN_COUNT, TOF_COUNT, Frame, mobility_to_scan, mz_to_tof
from unbraid.runtime.kernels import Array, starts_of
from unbraid.runtime.progress import track
from unbraid.simulate.beam import Arrivals, Beam, Conditions
from unbraid.simulate.ions import DALTONS_PER_HEAVY_ATOM, unresolved
from unbraid.simulate.schemes import CycleStep, IsolationWindow, Scheme
from unbraid.tables.scan import Scan

GAIN = 35.0
TRANSMISSION = 0.5
MOBILITY_SIGMA = 0.008  # relative
MOBILITY_REACH = 45  # scans over which an ion spreads to each side, at most
NOISE_POINTS = {1: 25_000, 2: 4_000}
POINTS_PER_ION = 60  # stronger signals get heavier points in place of more
RESOLVED_BINS = 3
MOST_PLAIN_WINDOWS = 4  # a frame with more is a diagonal, and is acquired in one go

Points = tuple[Array, Array]  # where ions strike, as scan * TOF_COUNT + TOF index, and how many at each place


def record_timstof(path: Path, scheme: Scheme, beam: Beam, conditions: Conditions, rng: np.random.Generator) -> None:
    frames = _frames(path, scheme, beam, conditions, rng)
    tdf_writer.write_tdf(path, frames, list(_groups(scheme).values()), "simulated timsTOF")


def record_timstof_mzml(
    path: Path, scheme: Scheme, beam: Beam, conditions: Conditions, rng: np.random.Generator
) -> None:
    """A spectrum for each window of each frame, with a mobility for each peak."""
    tables = [None, *(np.array(sorted(windows)) for windows in _groups(scheme).values())]
    mz_of = partial(tof_to_mz, tdf_writer.MZ_ROW, tdf_writer.TEMPERATURES["T1"], tdf_writer.TEMPERATURES["T2"])
    mobility_of = partial(scan_to_mobility, tdf_writer.MOBILITY_ROW)

    def scans() -> Iterator[Scan]:
        number = 0
        for time, group, peaks in _frames(path, scheme, beam, conditions, rng):
            for scan in frame_scans(0, time, peaks, tables[group], False, mz_of, mobility_of):
                scan.number = number = number + 1
                yield scan

    count = sum(len(step.isolations) or 1 for _, step in scheme.steps(conditions.seconds))
    write_mzml(path, scans(), count, path.stem)


def _groups(scheme: Scheme) -> dict[CycleStep, list[Window]]:
    return {
        step: [_window(isolation) for isolation in step.isolations] for step in scheme.cycle(0, 0) if step.isolations
    }


def _window(isolation: IsolationWindow) -> Window:
    scans = mobility_to_scan(np.clip([isolation.mobility_high, isolation.mobility_low], 0.1, 2.0))
    first, end = np.clip(np.rint(scans), 0, SCAN_COUNT).astype(int).tolist()
    return Window(first, end, (isolation.low + isolation.high) / 2, isolation.high - isolation.low)


def _frames(
    path: Path, scheme: Scheme, beam: Beam, conditions: Conditions, rng: np.random.Generator
) -> Iterator[Frame]:
    steps = list(scheme.steps(conditions.seconds))
    groups = _groups(scheme)
    group_of = {step: number for number, step in enumerate(groups, 1)}
    diagonals = {step: _quadrupole(windows) for step, windows in groups.items() if len(windows) > MOST_PLAIN_WINDOWS}
    for time, step in track(steps, f"Simulating {path.name}", len(steps)):
        if step in diagonals:
            parts = [_through_diagonal(beam, *diagonals[step], time, conditions.ppm, rng)]
        else:
            parts = [_through_window(beam, window, time, conditions.ppm, rng) for window in step.isolations or [None]]
        noise = rng.poisson(NOISE_POINTS[2 if step.isolations else 1])
        parts.append((rng.uniform(0, SCAN_COUNT * TOF_COUNT - 1, noise), np.ones(noise)))
        position, ions = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(position)
        position, ions = unresolved(position[order], ions[order], RESOLVED_BINS)
        scan, tof = np.divmod(np.rint(position).astype(np.int64), TOF_COUNT)
        intensity = np.clip(GAIN * (ions + 0.35 * np.sqrt(ions) * rng.normal(size=len(ions))), 9, 2**31)
        peaks = FramePeaks(starts_of(np.bincount(scan, minlength=SCAN_COUNT)), tof, intensity.astype(np.int64))
        yield Frame(time, group_of.get(step, 0), peaks)


def _quadrupole(windows: list[Window]) -> tuple[Array, Array]:
    """The lowest and highest m/z that pass in each mobility scan."""
    low = np.full(SCAN_COUNT, np.inf)
    high = np.full(SCAN_COUNT, -np.inf)
    for first, end, centre, width in windows:
        low[first:end] = centre - width / 2
        high[first:end] = centre + width / 2
    return low, high


def _through_window(
    beam: Beam, isolation: IsolationWindow | None, time: float, ppm: float, rng: np.random.Generator
) -> Points:
    _, scan, position, weight = _strikes(beam.arrivals(isolation, time, rng), ppm, rng)
    first, end = _window(isolation)[:2] if isolation else (0, SCAN_COUNT)
    kept = (scan >= first) & (scan < end)
    return position[kept], weight[kept]


def _through_diagonal(beam: Beam, low: Array, high: Array, time: float, ppm: float, rng: np.random.Generator) -> Points:
    """A fragment arrives only in the scans that isolate its precursor."""
    arrivals = beam.arrivals(IsolationWindow(low.min(), high.max()), time, rng)
    home = np.clip(mobility_to_scan(arrivals.mobility), 0, SCAN_COUNT - 1).astype(np.int64)
    lowest = minimum_filter1d(low, 2 * MOBILITY_REACH)
    highest = maximum_filter1d(high, 2 * MOBILITY_REACH)
    near = (arrivals.origin > lowest[home] - 3) & (arrivals.origin < highest[home])
    arrivals = Arrivals(*(column[near] for column in arrivals))
    ion, scan, position, weight = _strikes(arrivals, ppm, rng)
    selected = arrivals.origin[ion] * (1 + rng.exponential(1 / DALTONS_PER_HEAVY_ATOM, len(ion)))  # with isotopes
    kept = (selected > low[scan]) & (selected < high[scan])
    return position[kept], weight[kept]


def _strikes(arrivals: Arrivals, ppm: float, rng: np.random.Generator) -> tuple[Array, Array, Array, Array]:
    """The ion, scan, place and weight of each point on the detector."""
    count = rng.binomial(arrivals.ions, TRANSMISSION)
    points = np.minimum(count, POINTS_PER_ION + 2 * np.sqrt(count).astype(np.int64))
    ion = np.repeat(np.arange(len(count)), points)
    weight = count[ion] / points[ion]
    scan = np.rint(mobility_to_scan(arrivals.mobility[ion] * rng.normal(1, MOBILITY_SIGMA, len(ion))))
    tof = mz_to_tof(arrivals.mz[ion] * (1 + 1e-6 * ppm * rng.normal(size=len(ion)) / np.sqrt(weight)))
    kept = (scan >= 0) & (scan < SCAN_COUNT) & (tof >= 0) & (tof < TOF_COUNT - 1)
    return ion[kept], scan[kept].astype(np.int64), (scan * TOF_COUNT + tof)[kept], weight[kept]
