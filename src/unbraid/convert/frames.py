"""Putting timsTOF frames together again from the spectra that an mzML file cuts them into."""

from collections.abc import Iterator
from itertools import groupby, pairwise

import numpy as np

from unbraid.convert.lookahead import look_ahead
from unbraid.convert.stacking import as_slice, stack
from unbraid.formats.runs.pasef import is_sliced
from unbraid.formats.runs.source import Source
from unbraid.tables.scan import Scan

SAMPLE_SPECTRA = 200


def join_mobility_scans(scans: Iterator[Scan]) -> Iterator[Scan]:
    """Where each mobility scan is a spectrum, join those of one window in one frame."""
    sample, scans = look_ahead(scans, SAMPLE_SPECTRA)
    steps = [
        np.sign(after.precursor_mobility - before.precursor_mobility)
        for before, after in pairwise(sample)
        if after.time == before.time > 0 and after.mobility is None and after.precursor_mobility > 0
        if before.precursor_mobility > 0 and (after.precursor_charge == 0 or after.precursor_mz == before.precursor_mz)
    ]
    return _joined(scans) if abs(sum(steps)) > 0.6 * len(sample) else scans


def _joined(scans: Iterator[Scan]) -> Iterator[Scan]:
    for _, members in groupby(scans, lambda scan: (scan.time, scan.level)):
        frame = [scan for scan in members if scan.precursor_mobility > 0]
        steps = np.abs(np.diff([scan.precursor_mobility for scan in frame]))
        half_step = float(np.median(steps)) / 2 if len(steps) else 0.0
        windows: dict[tuple[float, float] | None, list[Scan]] = {}
        for scan in frame:
            scan.mobility = np.full(len(scan.mz), scan.precursor_mobility, np.float32)
            windows.setdefault(scan.window, []).append(scan)
        for parts in windows.values():
            scan = stack(parts)
            mobility = [part.precursor_mobility for part in parts]
            scan.mobility_range = (min(mobility) - half_step, max(mobility) + half_step)
            scan.precursor_mobility = (min(mobility) + max(mobility)) / 2
            yield scan


def join_slices(source: Source, scans: Iterator[Scan]) -> Iterator[Scan]:
    """Where the windows of a frame are slices of a diagonal, make the frame one scan, and tell the source."""
    sample, scans = look_ahead(scans)
    slices = (scan for scan in sample if scan.level == 2 and scan.mobility_range and scan.window)
    frames = [
        np.array([(*(scan.window or ()), *(scan.mobility_range or ())) for scan in frame if scan.mobility is not None])
        for _, frame in groupby(slices, lambda scan: scan.time)
    ]
    # The windows of ddaPASEF are as thin, but they do not come round in every cycle.
    recur = len({frame[:, :2].tobytes() for frame in frames if len(frame)}) < len(frames)
    charged = any(scan.precursor_charge for scan in sample)
    source.sliced = recur and not charged and is_sliced([frame for frame in frames if len(frame)])
    return _whole_frames(scans) if source.sliced else scans


def _whole_frames(scans: Iterator[Scan]) -> Iterator[Scan]:
    for (_, level), members in groupby(scans, lambda scan: (scan.time, scan.level)):
        if level == 1:
            yield from members
        elif parts := [as_slice(scan) for scan in members if scan.window]:
            frame = stack(parts)
            frame.slices = np.concatenate([part.slices for part in parts if part.slices is not None])
            yield frame
