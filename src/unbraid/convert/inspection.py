"""A quick look at a run: a stretch from its middle, its first scan and its last."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from unbraid.convert.findings import activation, analyser, run_warnings, trap_levels
from unbraid.convert.lanes import LaneSorter, WindowsSlide
from unbraid.convert.lookahead import look_ahead
from unbraid.convert.schemes import MIDDLE, lane_scans
from unbraid.convert.stage import DEFAULTS, require_fragments
from unbraid.errors import InputError
from unbraid.formats.runs.readers import open_source, read_source
from unbraid.formats.runs.source import Source
from unbraid.formats.runs.tdf import FRAMES
from unbraid.models.peak_shape import half_height_width
from unbraid.runtime.files import run_name
from unbraid.runtime.paths import takes_text_paths
from unbraid.settings import ConvertSettings
from unbraid.tables.scan import Scan
from unbraid.tables.store import Lane

SMALL_BYTES = 2**25  # a file this small is read from its start
MOST_SCANS = 20_000
MOST_PEAKS = 40_000_000
MOST_SECONDS = 120.0
SAME_MZ = 20e-6
SAME_TRAP_MZ = 600e-6
BASE_PER_FWHM = 1.7  # four standard deviations
FEWEST_POINTS = 4
LABELS = {
    "run": "Run", "format": "Format", "instrument": "Instrument", "analyser": "Analyser", "activation": "Activation",
    "scheme": "Scheme", "cycle_seconds": "Cycle (s)",
    "gradient_minutes": "Gradient (min)", "fwhm_seconds": "Peak FWHM (s)", "points_per_peak": "Points per peak",
}  # fmt: skip


@takes_text_paths
def inspect_run(path: Path, settings: ConvertSettings = DEFAULTS) -> dict[str, Any]:
    """What a run is; None for what cannot be told. `problems` would stop its analysis, and `warnings` weaken it.

    path: a run in any format, of which only a few cycles are read.
    settings: those that `convert` would get.
    """
    report: dict[str, Any] = dict.fromkeys([*LABELS, "acquisition"])
    report |= {"run": run_name(path), "problems": [], "warnings": []}
    try:
        with open_source(path) as source:
            report["format"] = source.format
            source.sums_bins = settings.sum_bins
            size = sum(part.stat().st_size for part in [source.folder, *source.folder.glob(FRAMES)])
            start = MIDDLE if size > SMALL_BYTES else 0.0
            try:
                _look_inside(source.afresh(start), settings, report, sliding=False)
            except WindowsSlide:
                _look_inside(source.afresh(start), settings, report, sliding=True)
            report["gradient_minutes"] = _minutes(source, settings.reader, size)
    except InputError as error:
        report["problems"].append(str(error))
    return report


def render_inspection(report: Mapping[str, Any]) -> str:
    rows = [(label, report[key]) for key, label in LABELS.items() if report[key] is not None]
    rows += [("Warning", text) for text in report["warnings"]]
    rows += [("Problem", text) for text in report["problems"]] or [("Problems", "none in the parts that were read")]
    return "\n".join(f"{label:<17}{value}" for label, value in rows)


def _stretch(scans: Iterator[Scan]) -> Iterator[Scan]:
    peaks = 0
    began = None
    for count, scan in enumerate(scans):
        yield scan
        peaks = peaks + len(scan.mz)
        began = scan.time if began is None else began
        if count >= MOST_SCANS or peaks >= MOST_PEAKS or (scan.level == 2 and scan.time > began + MOST_SECONDS):
            return


def _look_inside(source: Source, settings: ConvertSettings, report: dict[str, Any], sliding: bool) -> None:
    lanes: list[Lane] = []
    by_lane: defaultdict[int, list[Scan]] = defaultdict(list)
    try:
        sample, scans = look_ahead(_stretch(lane_scans(source, settings, sliding)))
        sorter = LaneSorter(source, sample, lanes)
        for scan in scans:
            if (lane := sorter.lane_of(scan)) is not None:
                by_lane[lane].append(scan)
    finally:
        report["instrument"] = source.instrument
    require_fragments(source, sum(lanes[lane].kind != "ms1" for lane in by_lane))
    sorter.finish()
    report |= {"acquisition": source.acquisition, "scheme": sorter.describe()}
    report |= {"analyser": analyser(source), "activation": activation(source), "warnings": run_warnings(source)}
    ms1, dia = ([scans for lane, scans in by_lane.items() if lanes[lane].kind == kind] for kind in ("ms1", "dia"))
    steps = [(scans[-1].time - scans[0].time) / (len(scans) - 1) for scans in dia or ms1 if len(scans) > 1]
    busiest = max(ms1 or dia, key=lambda scans: sum(len(scan.mz) for scan in scans), default=[])
    if steps and (cycle := float(np.median(steps))) > 0:
        report["cycle_seconds"] = round(cycle, 3)
        if fwhm := _peak_width(busiest, SAME_TRAP_MZ if trap_levels(source) else SAME_MZ):
            report |= {"fwhm_seconds": round(fwhm, 1), "points_per_peak": round(BASE_PER_FWHM * fwhm / cycle, 1)}
    if dia and not ms1:
        report["warnings"].append("It has no MS1 scans, so its spectra can come from fragments alone.")
    if dia and max(map(len, dia)) < FEWEST_POINTS and not source.start:
        report["warnings"].append("It has too few cycles to show an elution peak.")
    elif dia and (report["points_per_peak"] or FEWEST_POINTS) < FEWEST_POINTS:
        report["warnings"].append("Its peaks have so few points that co-elution says little.")


def _peak_width(scans: list[Scan], same_mz: float) -> float | None:
    """The median width at half height of the traces of strong peaks that rise and fall inside the stretch."""
    seeds = [scan.mz[np.argsort(scan.intensity)[-40:]] for scan in scans[:: len(scans) // 20 + 1]]
    if len(scans) < 5:
        return None
    mz = np.concatenate(seeds).astype(np.float64)
    time = np.array([scan.time for scan in scans])
    traces = np.empty((len(mz), len(scans)))
    for column, scan in enumerate(scans):
        so_far = np.append(0, np.cumsum(scan.intensity, dtype=np.float64))
        first, end = np.searchsorted(scan.mz, (mz * [[1 - same_mz], [1 + same_mz]]).astype(np.float32))
        traces[:, column] = so_far[end] - so_far[first]
    widths = np.array([half_height_width(time, trace, int(trace.argmax())) for trace in traces])
    return float(np.nanmedian(widths)) if np.isfinite(widths).sum() >= 5 else None


def _minutes(source: Source, reader: str, size: int) -> float | None:
    """Reading the end also shows whether the file is cut off. A large file that cannot be entered there is left."""
    first = next(read_source(source.afresh(), reader), None)
    ending = source.afresh(1.0)
    times = []
    for scan in read_source(ending, reader):
        if not ending.start and size > SMALL_BYTES:
            return None
        times.append(scan.time)
    return round((max(times) - min(first.time, *times)) / 60, 2) if first and times else None
