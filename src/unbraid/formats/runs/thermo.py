"""Thermo .raw through opentfraw, which misreads the scan headers of some instruments; so they are checked first."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from unbraid.errors import InputError
from unbraid.formats.runs.source import Source, charge_of
from unbraid.tables.scan import Scan

CONVERT = "Convert it to mzML with msconvert, peak picking on"
ISOLATED = re.compile(r"([\d.]+)@")
RECORDED = re.compile(r"(\d+\.\d+)-(\d+\.\d+)")
LOWEST_PRECURSOR, HIGHEST_PRECURSOR = 20.0, 20_000.0
MAX_NEGATIVE_SHARE = 0.1  # cleaning scans are rarer


def read_thermo(source: Source) -> Iterator[Scan]:
    import opentfraw

    with _reading(source):
        raw = opentfraw.RawFile(str(source.path))
        table = raw.scan_table()
        source.instrument, source.scan_count = raw.instrument_model, raw.num_scans
    if fault := nonsense_in(table):
        raise InputError(source.path, f"its scan headers cannot be read reliably ({fault})", CONVERT)
    for row in range(source.first_of(len(table["scan_number"])), len(table["scan_number"])):
        header = {name: column[row] for name, column in table.items()}
        if not source.skips(header["ms_level"], header["polarity"] == "-"):
            with _reading(source):
                scan = _scan(source, raw, header)
            yield scan


def nonsense_in(table: Mapping[str, Any]) -> str | None:
    """What is implausible in the columns of scan headers, if anything."""
    level, time, target, width = (
        np.array(table[name], np.float64)
        for name in ("ms_level", "retention_time", "isolation_target_mz", "isolation_width")
    )
    if len(level) == 0:
        return "there are none"
    if not np.isin(level, (1, 2, 3)).all():
        return f"they give MS level {level[~np.isin(level, (1, 2, 3))][0]:.0f}"
    if MAX_NEGATIVE_SHARE < np.mean(np.array(table["polarity"]) == "-") < 1:
        return "they give both polarities"
    if not (np.diff(time, prepend=0) >= -0.1).all():  # two analysers in parallel finish slightly out of turn
        return "their times do not rise"
    if not ((target > LOWEST_PRECURSOR) & (target < HIGHEST_PRECURSOR))[level == 2].all():
        return "an MS2 scan has no plausible precursor"
    if (width[level == 2] > 2 * target[level == 2]).any():
        return "an isolation window reaches below zero"
    return None


@contextmanager
def _reading(source: Source) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # A Rust panic arrives as a BaseException of a class that cannot be imported.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        cause = f"it is compressed, cut off, or of a kind that opentfraw cannot read ({error})"
        raise InputError(source.path, cause, f"Unpack or copy it again. {CONVERT}, if that does not help") from None


def _scan(source: Source, raw: Any, header: Mapping[str, Any]) -> Scan:
    number, text = header["scan_number"], header["filter_string"] or ""
    mz, intensity = raw.peaks(number)
    profile = len(mz) == 0 and header["scan_mode"] == "profile"  # an ion trap stores no centroids beside it
    peaks = source.peaks(*(raw.profile(number) if profile else (mz, intensity)), profile=profile)
    scan = Scan(number, header["ms_level"], 60 * header["retention_time"], *peaks, faims_voltage=header["faims_cv"])
    if scan.level == 1:
        boxes = tuple((float(low), float(high)) for low, high in RECORDED.findall(text))
        scan.scan_ranges = boxes or ((header["low_mz"], header["high_mz"]),)
        scan.collision_energy = header["collision_energy"] or 0.0
        return scan
    scan.precursor_mz, scan.precursor_charge = header["precursor_mz"] or math.nan, charge_of(str(header["charge"]))
    centres = list(dict.fromkeys(map(float, ISOLATED.findall(text))))
    centres = centres if len(centres) > 1 else [header["isolation_target_mz"]]
    half = max(header["isolation_width"] or 0.0, 0.0) / 2
    windows = [(centre - half, centre + half) for centre in centres]
    scan.window, scan.other_windows = windows[0] if half else None, tuple(windows[1:])
    return scan
