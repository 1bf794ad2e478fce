"""diaPASEF through alphatims: a second reader of .d folders, and the reader of its own .hdf files."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from unbraid.errors import InputError
from unbraid.formats.runs import pasef
from unbraid.formats.runs.source import Source
from unbraid.formats.runs.tdf import FRAMES, TdfRun, copy_tables
from unbraid.runtime.faults import pass_on_machine_fault
from unbraid.runtime.files import require_file, scratch_folder
from unbraid.runtime.kernels import Array
from unbraid.tables.scan import Scan

INSTALL = "In a clone of unbraid, run: pip install '.[alphatims]'"
NATIVE = "Give the .d folder with --reader native"
log = logging.getLogger(__name__)


def read_alphatims(source: Source) -> Iterator[Scan]:
    _require_alphatims(source.path)
    with scratch_folder() as folder:
        data = _load(source, _stand_in(source, folder))
        source.instrument = str(data.meta_data.get("InstrumentName", "")).strip() or None
        frames = list(data.frames.itertuples())[int(data.zeroth_frame) :]
        source.acquisition = pasef.acquisition_of(source, {frame.MsMsType for frame in frames})
        if source.acquisition == "dda":
            raise InputError(source.path, "ddaPASEF is not read through alphatims", NATIVE)
        listed = defaultdict(list)
        for row in data.fragment_frames.itertuples():
            window = pasef.Window(int(row.ScanNumBegin), int(row.ScanNumEnd), row.IsolationMz, row.IsolationWidth)
            listed[row.Frame].append(window)
        windows = {frame: pasef.window_table(source, group) for frame, group in listed.items()}
        some = list(windows.values())[:100]
        source.sliced = pasef.is_sliced([pasef.slices_of(table, partial(_mobility, data)) for table in some])
        if any(frame.MaxIntensity * frame.AccumulationTime / 100 >= 2**16 for frame in frames):
            log.warning("%s: alphatims wraps the intensities above 65,535; the native reader keeps them", source.path)
        source.scan_count = sum(len(windows.get(frame.Id, [None])) for frame in frames)
        frames = frames[source.first_of(len(frames)) :]
        for frame in frames:  # not in tasks, as alphatims holds the whole run in this process
            yield from _scans(source, data, frame, windows.get(frame.Id))


def _require_alphatims(path: Path) -> None:
    try:
        metadata.version("alphatims")
    except metadata.PackageNotFoundError:
        raise InputError(path, "alphatims is needed to read it this way, and is not installed", INSTALL) from None
    if int((pandas := metadata.version("pandas")).split(".")[0]) >= 3:
        cause = f"alphatims returns displaced peaks under pandas 3, and pandas {pandas} is installed"
        raise InputError(path, cause, f"{INSTALL}, which brings pandas 2")


def _stand_in(source: Source, folder: Path) -> Path:
    """A path for alphatims to open in place of the input, whose database it would open for writing."""
    if not source.folder.is_dir():
        require_file(source.path)
        (folder / "run.hdf").symlink_to(source.path.resolve())
        return folder / "run.hdf"
    run = TdfRun(source)
    run.windows()
    if not run.has_calibration_info:
        log.warning("%s: alphatims only estimates m/z and 1/K0 for this run; the native reader is exact", source.path)
    stand_in = folder / "run.d"
    stand_in.mkdir()
    copy_tables(source.folder, stand_in)
    (stand_in / FRAMES).symlink_to((source.folder / FRAMES).resolve())
    return stand_in


def _load(source: Source, path: Path) -> Any:
    try:
        from alphatims.bruker import TimsTOF

        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # pages of them, about pandas 3
            return TimsTOF(str(path), use_hdf_if_available=False, mmap_detector_events=False)
    except Exception as error:  # it has no errors of its own, and fails in any way on a file that it cannot read
        pass_on_machine_fault(error)
        cause = f"alphatims cannot read it ({type(error).__name__}: {error})"
        raise InputError(source.path, cause, NATIVE) from None


def _mz(data: Any, tof: Array) -> Array:
    return data.mz_values.take(tof.astype(np.int64))


def _mobility(data: Any, scan: Array) -> Array:
    return np.interp(scan, np.arange(len(data.mobility_values)), data.mobility_values)


def _scans(source: Source, data: Any, frame: Any, windows: Array | None) -> list[Scan]:
    first_push = frame.Index * data.scan_max_index
    start = data.push_indptr[first_push : first_push + int(frame.NumScans) + 1]
    span = slice(start[0], start[-1])
    intensity = pasef.scaled_intensity(data.intensity_values[span], frame.AccumulationTime)
    peaks = pasef.FramePeaks(start - start[0], data.tof_indices[span], intensity)
    mz_of = partial(_mz, data)
    mobility_of = partial(_mobility, data)
    return pasef.frame_scans(int(frame.Id), frame.Time, peaks, windows, source.sliced, mz_of, mobility_of)
