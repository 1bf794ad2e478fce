"""The convert stage."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from unbraid.convert.findings import lacks_b_and_y, run_warnings, trap_levels
from unbraid.convert.lanes import LaneSorter, WindowsSlide
from unbraid.convert.lookahead import look_ahead
from unbraid.convert.schemes import lane_scans
from unbraid.errors import InputError
from unbraid.formats.runs.readers import open_source
from unbraid.formats.runs.source import Source
from unbraid.formats.runs.started import started
from unbraid.models.mass_jumps import STEP, find_jumps, jump_warnings, scan_steps
from unbraid.runtime.files import refuse_overwrite, run_name
from unbraid.runtime.kernels import Array
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.progress import track
from unbraid.runtime.tasks import workers
from unbraid.settings import ConvertSettings
from unbraid.tables.parquet import Metadata
from unbraid.tables.scan import MassJump, Scan
from unbraid.tables.store import Lane
from unbraid.tables.store_writer import write_store

DEFAULTS = ConvertSettings()
SKIPPED_AS = {
    "empty": "empty",
    "lock_mass": "of the lock mass",
    "ms3": "MS3 or higher",
    "negative": "in negative mode",
    "no_precursor": "without a precursor",
    "non_mass": "not mass spectra",
}
MOST_CLEANING = 0.1  # negative scans for each positive one, where they only clean the optics
log = logging.getLogger(__name__)


@takes_text_paths
def convert(
    run: Path, out: Path, settings: ConvertSettings = DEFAULTS, *, name: str | None = None, threads: int | None = None
) -> dict[str, int]:
    """Stream a run into the run store `out`, and return counts of its lanes, scans and peaks.

    run: a run in any format that docs/inputs.md lists. It is only read.
    name: what the tables will call the run; by default the file's name without its suffix.
    threads: by default all allowed cores. The store does not depend on it.
    """
    refuse_overwrite([out], [run, Path(settings.windows) if settings.windows else None])
    name = name or run_name(run)
    with workers(threads), open_source(run) as source:
        try:
            return _store(source.afresh(), out, settings, name, sliding=False)
        except WindowsSlide:  # they may start to at any time, so no sample could have told
            log.info("%s: its windows slide with time, so it is read again into pseudo-windows", name)
            return _store(source.afresh(), out, settings, name, sliding=True)


def require_fragments(source: Source, count: int) -> None:
    if count:
        return
    remedy = "Give a positive-mode DIA or DDA run"
    if source.skipped["negative"] and source.levels:
        cause = f"it switches polarity, and its positive scans hold no usable MS2 (skipped: {_skipped(source)})"
    elif source.skipped["negative"]:
        cause = f"it was acquired in negative mode, so it holds no usable MS2 scans (skipped: {_skipped(source)})"
    else:
        cause = "it holds no usable MS2 scans" + (f" (skipped: {_skipped(source)})" if source.skipped else "")
        remedy += ", converted with all its MS levels and collision energies" * ("ML" in source.format)
    raise InputError(source.path, cause, remedy)


def _skipped(source: Source) -> str:
    return ", ".join(f"{count:,} {SKIPPED_AS[reason]}" for reason, count in sorted(source.skipped.items()))


def _in_lanes(scans: Iterable[Scan], sorter: LaneSorter, counts: Counter[str]) -> Iterator[tuple[int, Scan]]:
    for scan in scans:
        if (lane := sorter.lane_of(scan)) is not None:
            counts[f"ms{scan.level}_scans"] += 1
            counts["peaks"] += len(scan.mz)
            yield lane, scan


def _mass_jumps(lanes: Sequence[Lane], steps: Sequence[tuple[int, Array]]) -> list[MassJump]:
    """The MS2 scans of a DDA run do not repeat, so they are taken to jump with MS1."""

    def of_kind(kind: str) -> Array:
        return np.concatenate([np.empty(0, STEP), *(own for lane, own in steps if lanes[lane].kind == kind)])

    of_ms1 = find_jumps(of_kind("ms1"), 1)
    if any(lane.kind == "dda" for lane in lanes):
        return of_ms1 + [jump._replace(level=2) for jump in of_ms1]
    return of_ms1 + find_jumps(of_kind("dia"), 2)


def _store(source: Source, out: Path, settings: ConvertSettings, name: str, sliding: bool) -> dict[str, int]:
    sample, scans = look_ahead(lane_scans(source, settings, sliding))
    metadata: Metadata = {"run": name, "acquisition": source.acquisition, "settings": asdict(settings)}
    counts = Counter(dict.fromkeys(("ms1_scans", "ms2_scans", "peaks"), 0))
    with write_store(out, metadata) as store:
        sorter = LaneSorter(source, sample, store.lanes)
        scans = track(scans, f"Converting {name}", None if source.sliced or source.scanning else source.scan_count)
        steps = store.add_all(_in_lanes(scans, sorter, counts), scan_steps)
        require_fragments(source, counts["ms2_scans"])
        sorter.finish()
        scheme = sorter.describe()
        metadata |= {
            "source_format": source.format,
            "instrument": source.instrument,
            "started": started(source),
            "scheme": scheme,
            "msx": source.msx,
        }
        if jumps := _mass_jumps(store.lanes, steps):
            metadata["mass_jumps"] = [jump._asdict() for jump in jumps]
        findings = {
            "ion_trap": trap_levels(source),
            "lacks_b_and_y": lacks_b_and_y(source),
            "warnings": run_warnings(source),
        }
        metadata |= {key: value for key, value in findings.items() if value}
        if source.scanning:
            metadata["scanning"] = source.scanning._asdict()
    log.info(
        "%s: %s; %s", name, scheme, f"{counts['ms1_scans'] + counts['ms2_scans']:,} scans, {counts['peaks']:,} peaks"
    )
    for warning in run_warnings(source) + jump_warnings(jumps):
        log.warning("%s: %s", name, warning)
    if source.centroided:
        log.info("%s: centroided %s profile spectra", name, f"{source.centroided:,}")
    if source.skipped["negative"] > MOST_CLEANING * source.levels.total():
        log.warning("%s switches polarity, and only its positive scans are used", name)
    if source.skipped:
        log.info("%s: skipped scans: %s", name, _skipped(source))
    if source.acquisition == "dia" and counts["ms1_scans"] == 0:
        log.warning("%s has no MS1 scans, so its spectra can come from fragments alone", name)
    return {"lanes": len(store.lanes), **counts, "skipped_scans": source.skipped.total()}
