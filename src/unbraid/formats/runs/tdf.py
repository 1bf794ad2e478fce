"""Reading Bruker's TDF: a .d folder with the SQLite file analysis.tdf and the frames in analysis.tdf_bin."""

import shutil
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from unbraid.errors import InputError
from unbraid.formats.runs import pasef
from unbraid.formats.runs.source import MAX_ARRAY_BYTES, Source, charge_of, finite
from unbraid.formats.runs.tdf_blobs import HEADER_BYTES, MAX_SCANS, decode_frame
from unbraid.formats.runs.tdf_calibration import Row, is_known, scan_to_mobility, tof_to_mz
from unbraid.runtime.databases import connect_immutable
from unbraid.runtime.faults import pass_on_machine_fault
from unbraid.runtime.files import require_file, scratch_folder
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.runtime.tasks import in_order
from unbraid.tables.scan import Scan

TABLES = "analysis.tdf"
FRAMES = "analysis.tdf_bin"
NEWER_PAGES = "analysis.tdf-wal"
PEAKS_PER_TASK = 1_000_000  # a budget
FRAMES_PER_TASK = 100  # a budget, for frames with few peaks


def read_tdf(source: Source) -> Iterator[Scan]:
    run = TdfRun(source)
    windows = run.windows()
    frames = [frame for frame in run.frames if not source.skips(1, frame.get("Polarity") == "-")]
    source.scan_count = sum(len(windows.get(frame["Id"], [None])) for frame in frames)
    frames = [frame for frame in frames if frame["Id"] in windows or frame["MsMsType"] == pasef.MS1_FRAME]
    frames = frames[source.first_of(len(frames)) :]
    for scans in in_order(partial(_scans_of, run), _in_parts(frames, windows), relays=True):
        yield from scans


def _in_parts(frames: list[Row], windows: dict[int, Array]) -> Iterator[list[tuple[Row, Array | None]]]:
    part = []
    peaks = 0
    for frame in frames:
        part.append((frame, windows.get(frame["Id"])))
        peaks += frame["NumPeaks"] if isinstance(frame["NumPeaks"], int) else 0
        if peaks >= PEAKS_PER_TASK or len(part) == FRAMES_PER_TASK:
            yield part
            part = []
            peaks = 0
    yield part


def _scans_of(run: "TdfRun", frames: list[tuple[Row, Array | None]]) -> list[Scan]:
    return [scan for frame, windows in frames for scan in run.scans(frame, windows)]


def copy_tables(run: Path, folder: Path) -> Path:
    """Copy the database to where SQLite may write beside it."""
    for name in (TABLES, NEWER_PAGES):
        if (run / name).exists():
            shutil.copyfile(run / name, folder / name)
    return folder / TABLES


class TdfRun(Shared):
    """The tables of a .d folder, and its frames in any process. Nothing is written into the folder."""

    def __init__(self, source: Source) -> None:
        self._source = source
        if not (source.folder / TABLES).exists():
            cause = f"this folder has no {TABLES}, so it is not a timsTOF run with ion mobility"
            raise InputError(source.path, cause, "Give the .d folder itself; convert other runs to mzML")
        for name in (TABLES, FRAMES):
            if not (source.folder / name).exists():
                raise InputError(source.path, f"{name} is missing", "Copy the whole .d folder again")
            require_file(source.folder / name)
        with self._sensible("its tables"), self._database() as database:
            names = {row[0] for row in database.execute("SELECT name FROM sqlite_master")}

            def rows(table: str) -> list[Row]:
                return [dict(row) for row in database.execute(f"SELECT * FROM {table}")]

            metadata = {row["Key"]: row["Value"] for row in rows("GlobalMetadata")}
            self.frames = sorted(rows("Frames"), key=lambda frame: frame["Id"])
            self.has_calibration_info = "CalibrationInfo" in names
            self._mz_rows = {row["Id"]: row for row in rows("MzCalibration")}
            self._mobility_rows = {row["Id"]: row for row in rows("TimsCalibration")}
            self._window_rows = rows("DiaFrameMsMsWindows") if "DiaFrameMsMsWindows" in names else []
            self._group_rows = rows("DiaFrameMsMsInfo") if "DiaFrameMsMsInfo" in names else []
            self._dda_rows = rows("PasefFrameMsMsInfo") if "PasefFrameMsMsInfo" in names else []
            self._precursors = {row["Id"]: row for row in rows("Precursors")} if "Precursors" in names else {}
            self._precursors_of: dict[tuple[int, int], Row] = {}
            self._compression = int(metadata["TimsCompressionType"])
            source.instrument = str(metadata.get("InstrumentName") or "").strip() or None
            source.started = str(metadata.get("AcquisitionDateTime") or "")
            self._size = (source.folder / FRAMES).stat().st_size
            if any(frame["NumPeaks"] and frame["TimsId"] + HEADER_BYTES > self._size for frame in self.frames):
                raise source.damaged(f"{FRAMES} is shorter than the table of frames says")
        if self._compression not in (1, 2):
            raise InputError(source.path, f"its compression {self._compression} is not known", "Convert it to mzML")

    @contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        path = self._source.folder
        with ExitStack() as stack:
            # An immutable database would ignore the pages that an unfinished acquisition left in its log.
            if (path / NEWER_PAGES).exists() and (path / NEWER_PAGES).stat().st_size:
                database = sqlite3.connect(copy_tables(path, stack.enter_context(scratch_folder())))
            else:
                database = connect_immutable(path / TABLES)
            stack.enter_context(closing(database))
            database.row_factory = sqlite3.Row
            database.text_factory = lambda text: text.decode(errors="replace")
            yield database

    @contextmanager
    def _sensible(self, part: str) -> Iterator[None]:
        """SQLite lets any cell hold any type or none, so a damaged table shows only when its values are used."""
        try:
            with np.errstate(divide="raise", over="raise", invalid="raise"):
                yield
        except KeyError as error:
            raise self._source.damaged(f"{part}: no entry for {error}") from None
        except (sqlite3.Error, ValueError, TypeError, ArithmeticError, OSError) as error:
            pass_on_machine_fault(error)
            raise self._source.damaged(f"{part}: {error}") from None

    def windows(self) -> dict[int, Array]:
        """The table of windows of each MS2 frame. The source learns what kind of run this is."""
        source = self._source
        with self._sensible("its isolation windows"):
            source.acquisition = pasef.acquisition_of(source, {frame["MsMsType"] for frame in self.frames})
            dda = source.acquisition == "dda"
            groups = defaultdict(list)
            for row in sorted(self._dda_rows if dda else self._window_rows, key=lambda row: row["ScanNumBegin"]):
                first = int(row["ScanNumBegin"])
                end = int(row["ScanNumEnd"])
                window = pasef.Window(first, end, row["IsolationMz"], row["IsolationWidth"])
                groups[row["Frame" if dda else "WindowGroup"]].append(window)
                if dda and row["Precursor"] is not None:
                    self._precursors_of[row["Frame"], len(groups[row["Frame"]]) - 1] = self._precursors[
                        row["Precursor"]
                    ]
            tables = {group: pasef.window_table(source, windows) for group, windows in groups.items()}
            if dda:
                return tables
            mobility_of = partial(scan_to_mobility, self._calibrations(self.frames[0])[1])
            source.sliced = pasef.is_sliced([pasef.slices_of(table, mobility_of) for table in tables.values()])
            group_of = {row["Frame"]: row["WindowGroup"] for row in self._group_rows}
            return {frame["Id"]: tables[group_of[frame["Id"]]] for frame in self.frames if frame["MsMsType"]}

    def _calibrations(self, frame: Row) -> tuple[Row, Row]:
        rows = self._mz_rows[frame["MzCalibration"]], self._mobility_rows[frame["TimsCalibration"]]
        if not is_known(*rows):
            raise InputError(self._source.path, "its calibration model is not known", "Convert the run to mzML")
        return rows

    def scans(self, frame: Row, windows: Array | None) -> list[Scan]:
        with self._sensible(f"frame {frame['Id']}"):
            mz_row, mobility_row = self._calibrations(frame)
            mz_of = partial(tof_to_mz, mz_row, frame["T1"], frame["T2"])
            mobility_of = partial(scan_to_mobility, mobility_row)
            peaks = self._peaks(frame)
            time = finite(frame["Time"])
            scans = pasef.frame_scans(frame["Id"], time, peaks, windows, self._source.sliced, mz_of, mobility_of)
            for place, scan in enumerate(scans):
                if precursor := self._precursors_of.get((frame["Id"], place)):
                    scan.precursor_mz = finite(precursor["MonoisotopicMz"] or precursor["LargestPeakMz"])
                    scan.precursor_charge = charge_of(str(precursor["Charge"]))
                    scan.precursor_mobility = float(mobility_of(precursor["ScanNumber"]))
                    scan.precursor_intensity = finite(precursor["Intensity"] or 0)
            return scans

    def _peaks(self, frame: Row) -> pasef.FramePeaks:
        if frame["NumPeaks"] == 0:
            start = np.zeros(min(max(frame["NumScans"], 1), MAX_SCANS) + 1, np.int64)
            return pasef.FramePeaks(start, np.empty(0, np.int64), np.empty(0))
        with (self._source.folder / FRAMES).open("rb") as file:
            file.seek(frame["TimsId"])
            header = file.read(HEADER_BYTES)
            length = int.from_bytes(header[:4], "little")
            if not HEADER_BYTES < length <= min(self._size - frame["TimsId"], MAX_ARRAY_BYTES):
                raise ValueError(f"it is not whole in {FRAMES}")
            peaks = decode_frame(header + file.read(length - HEADER_BYTES), self._compression)
        if self._compression == 1:
            return peaks
        if len(peaks.tof) != frame["NumPeaks"]:
            raise ValueError(f"it holds {len(peaks.tof)} peaks, and the table says {frame['NumPeaks']}")
        return peaks._replace(intensity=pasef.scaled_intensity(peaks.intensity, frame["AccumulationTime"]))
