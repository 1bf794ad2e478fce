"""timsTOF frames as scans, whichever reader decoded them."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from unbraid.formats.runs.source import Source
from unbraid.runtime.kernels import Array, gather_ranges
from unbraid.tables.scan import Scan

MS1_FRAME, DDA_FRAME, DIA_FRAME = 0, 8, 9
THIN_SLICE = 0.08  # 1/K0; a precursor's mobility peak is about half as wide, and so is often cut


class FramePeaks(NamedTuple):
    """Mobility scan i holds the peaks start[i]:start[i + 1]."""

    start: Array
    tof: Array
    intensity: Array


class Window(NamedTuple):
    """The isolation of the mobility scans first_scan:end_scan."""

    first_scan: int
    end_scan: int
    centre: float
    width: float


def acquisition_of(source: Source, frame_types: Collection[int]) -> str:
    fragmenting = set(frame_types) - {MS1_FRAME}
    if fragmenting not in ({DDA_FRAME}, {DIA_FRAME}):
        raise source.unsupported("a timsTOF run that is neither diaPASEF nor ddaPASEF (MS1 alone, PRM, MRM or bbCID)")
    return "dda" if DDA_FRAME in fragmenting else "dia"


def window_table(source: Source, windows: Collection[Window]) -> Array:
    """The windows of one frame as rows, in the order of their scans."""
    if not windows or not all(
        0 <= first < end and 0 < width < 1e5 > centre > 0 for first, end, centre, width in windows
    ):
        raise source.damaged("its table of isolation windows is empty or senseless")
    return np.array(sorted(windows), np.float64)


def slices_of(windows: Array, mobility_of: Callable[[Array], Array]) -> Array:
    """Rows as in Scan.slices. The 1/K0 bounds lie half a scan out, so that those of neighbouring windows meet."""
    centre, half = windows[:, 2], windows[:, 3] / 2
    return np.column_stack([centre - half, centre + half, np.sort(mobility_of(windows[:, :2] - 0.5), axis=1)])


def is_sliced(frames: Collection[Array]) -> bool:
    """Whether frames, each given by its slices, follow the ion cloud in steps that cut through precursors.

    In ordinary diaPASEF a window is tall in mobility, and the next one in its frame lies elsewhere in m/z.
    """
    if not frames or np.median([len(slices) for slices in frames]) < 3:
        return False
    heights = np.concatenate([slices[:, 3] - slices[:, 2] for slices in frames])
    shared = [
        (np.minimum(high[1:], high[:-1]) - np.maximum(low[1:], low[:-1])) / (high - low)[1:]
        for low, high in (slices[:, :2].T for slices in frames)
    ]
    return bool(np.median(heights) < THIN_SLICE or np.median(np.concatenate(shared)) > 0.2)


def scaled_intensity(stored: Array, accumulation_ms: float) -> Array:
    """Counts per 100 ms of accumulation, rounded as the vendor's library rounds them."""
    return np.floor(stored * 100.0 / accumulation_ms + 0.5)


def frame_scans(
    number: int,
    time: float,
    peaks: FramePeaks,
    windows: Array | None,
    sliced: bool,
    mz_of: Callable[[Array], Array],
    mobility_of: Callable[[Array], Array],
) -> list[Scan]:
    """One scan for each window. An MS1 frame, which has none, and a sliced frame each stay whole."""
    scan_count = len(peaks.start) - 1
    scan_of = np.repeat(np.arange(scan_count, dtype=np.int32), np.diff(peaks.start))
    mobility = mobility_of(np.arange(scan_count)).astype(np.float32)

    def gather(rows: Array, level: int) -> tuple[Scan, Array]:
        # Sorting keys that carry their own position is several times quicker than an argsort.
        keys = peaks.tof[rows].astype(np.int64) << 32
        keys |= rows
        keys.sort()
        rows = keys & 0xFFFFFFFF
        mz, intensity, origin = mz_of(keys >> 32).astype(np.float32), peaks.intensity[rows], scan_of[rows]
        return Scan(number, level, time, mz, intensity.astype(np.float32), mobility[origin]), origin

    table = np.array([[0.0, scan_count, 0, 0]]) if windows is None else windows
    slices, spans = slices_of(table, mobility_of), np.minimum(table[:, :2], scan_count).astype(np.int64)
    if sliced and windows is not None:
        row_of, counts = np.full(scan_count, -1), spans[:, 1] - spans[:, 0]
        row_of[gather_ranges(spans[:, 0], counts)] = np.repeat(np.arange(len(spans)), counts)
        scan, origin = gather(np.flatnonzero((row_of >= 0)[scan_of]), 2)
        scan.isolated_low, scan.isolated_high = (slices[row_of, side].astype(np.float32)[origin] for side in (0, 1))
        scan.slices = slices
        return [scan]
    scans = []
    for span, centre, (low, high, mobility_low, mobility_high) in zip(spans, table[:, 2], slices.tolist(), strict=True):
        scan, _ = gather(np.arange(*peaks.start[span]), 1 if windows is None else 2)
        scan.mobility_range = (mobility_low, mobility_high)
        if windows is not None:
            scan.window, scan.precursor_mz = (low, high), float(centre)
        scans.append(scan)
    return scans
