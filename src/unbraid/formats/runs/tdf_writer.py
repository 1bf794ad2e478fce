"""Writing diaPASEF runs as TDF, with one fixed calibration."""

import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unbraid.formats.runs.pasef import DIA_FRAME, MS1_FRAME, FramePeaks, Window
from unbraid.formats.runs.tdf import FRAMES, TABLES
from unbraid.formats.runs.tdf_blobs import encode_frame
from unbraid.formats.runs.tdf_calibration import scan_to_mobility, tof_to_mz
from unbraid.runtime.files import written_whole
from unbraid.runtime.kernels import Array

SCAN_COUNT = 800
TOF_COUNT = 400_000
ACCUMULATION_MS = 100.0
TEMPERATURES = {"T1": 25.0, "T2": 26.0}
MZ_ROW = {
    "Id": 1, "ModelType": 1, "DigitizerTimebase": 0.2, "DigitizerDelay": 25_500.0, **TEMPERATURES,
    "dC1": 20.0, "dC2": 0.0, "C0": 318.0, "C1": 155_000.0, "C2": 0.0, "C3": 0.0, "C4": 0.0,
}  # fmt: skip
MOBILITY_ROW = {
    "Id": 1, "ModelType": 2, "C0": 1.0, "C1": SCAN_COUNT - 1.0, "C2": 190.0, "C3": 75.0, "C4": 30.0,
    "C5": 1.0, "C6": 0.02, "C7": 130.0, "C8": 13.0, "C9": 2700.0,
}  # fmt: skip


class Frame(NamedTuple):
    time: float
    group: int  # of windows, counted from 1; 0 for MS1
    peaks: FramePeaks


def mz_to_tof(mz: Array) -> Array:
    time = MZ_ROW["C0"] + 1e6 * np.sqrt(mz / MZ_ROW["C1"])
    return (time - MZ_ROW["DigitizerDelay"]) / MZ_ROW["DigitizerTimebase"]


def mobility_to_scan(mobility: Array) -> Array:
    row = MOBILITY_ROW
    voltage = row["C7"] / (1 / mobility - row["C6"])
    return row["C0"] + row["C4"] + row["C1"] * (voltage - row["C2"]) / (row["C3"] - row["C2"])


def write_tdf(path: Path, frames: Iterable[Frame], groups: Sequence[Sequence[Window]], instrument: str) -> None:
    frame_rows: list[dict[str, Any]] = []
    group_rows = []
    most_peaks = 0
    with written_whole(path / TABLES) as tables, written_whole(path / FRAMES) as blobs:
        with blobs.open("wb") as file:
            for number, frame in enumerate(frames, 1):
                frame_rows.append(_frame_row(number, frame, file.tell()))
                if frame.group:
                    group_rows.append({"Frame": number, "WindowGroup": frame.group})
                most_peaks = max(most_peaks, int(np.diff(frame.peaks.start).max()))
                file.write(encode_frame(frame.peaks))
        columns = ("WindowGroup", "ScanNumBegin", "ScanNumEnd", "IsolationMz", "IsolationWidth", "CollisionEnergy")
        window_rows = [
            dict(zip(columns, (group, *window, 30.0), strict=True))
            for group, windows in enumerate(groups, 1)
            for window in sorted(windows)
        ]
        metadata = [{"Key": key, "Value": str(value)} for key, value in _metadata(instrument, most_peaks).items()]
        with closing(sqlite3.connect(tables)) as database, database:
            database.execute("PRAGMA journal_mode = OFF")
            _add_table(database, "GlobalMetadata", metadata)
            _add_table(database, "Frames", frame_rows)
            _add_table(database, "MzCalibration", [MZ_ROW])
            _add_table(database, "TimsCalibration", [MOBILITY_ROW])
            _add_table(database, "DiaFrameMsMsInfo", group_rows)
            _add_table(database, "DiaFrameMsMsWindows", window_rows)
            # Without this table alphatims guesses the calibration.
            database.execute("CREATE TABLE CalibrationInfo (KeyPolarity TEXT, KeyName TEXT, Value TEXT)")


def _frame_row(number: int, frame: Frame, offset: int) -> dict[str, Any]:
    intensity = frame.peaks.intensity
    return {
        "Id": number, "Time": float(frame.time), "Polarity": "+", "ScanMode": DIA_FRAME,
        "MsMsType": DIA_FRAME if frame.group else MS1_FRAME, "TimsId": offset,
        "MaxIntensity": int(intensity.max(initial=0)), "SummedIntensities": int(intensity.sum()),
        "NumScans": len(frame.peaks.start) - 1, "NumPeaks": len(intensity), "MzCalibration": 1, **TEMPERATURES,
        "TimsCalibration": 1, "PropertyGroup": None, "AccumulationTime": ACCUMULATION_MS, "RampTime": ACCUMULATION_MS,
    }  # fmt: skip


def _metadata(instrument: str, most_peaks: int) -> dict[str, object]:
    mz = tof_to_mz(MZ_ROW, TEMPERATURES["T1"], TEMPERATURES["T2"], np.array([0, TOF_COUNT]))
    mobility = scan_to_mobility(MOBILITY_ROW, np.array([SCAN_COUNT, 0]))
    return {
        "SchemaType": "TDF", "SchemaVersionMajor": 3, "SchemaVersionMinor": 7, "TimsCompressionType": 2,
        "ClosedProperly": 1, "MaxNumPeaksPerScan": most_peaks, "DigitizerNumSamples": TOF_COUNT,
        "MzAcqRangeLower": mz[0], "MzAcqRangeUpper": mz[1],
        "OneOverK0AcqRangeLower": mobility[0], "OneOverK0AcqRangeUpper": mobility[1],
        "AcquisitionSoftware": "timsTOF", "AcquisitionSoftwareVersion": "0", "AcquisitionSoftwareVendor": "unbraid",
        "InstrumentVendor": "unbraid", "InstrumentName": instrument, "AcquisitionDateTime": "2000-01-01T00:00:00+00:00",
        "SampleName": "", "AnalysisId": "00000000-0000-0000-0000-000000000000", "PeakListIndexScaleFactor": 1,
    }  # fmt: skip


def _add_table(database: sqlite3.Connection, name: str, rows: Sequence[dict[str, Any]]) -> None:
    types = {str: "TEXT", float: "REAL"}
    columns = ", ".join(f"{column} {types.get(type(value), 'INTEGER')}" for column, value in rows[0].items())
    database.execute(f"CREATE TABLE {name} ({columns})")
    database.executemany(f"INSERT INTO {name} VALUES ({', '.join(f':{column}' for column in rows[0])})", rows)
