"""timsTOF frames as scans, whichever reader decoded them."""

from collections.abc import Callable, Collection
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from unbraid.formats.runs.source import Source
from unbraid.runtime.kernels import Array, gather_ranges, leaf, signed, starts_of, unsigned
from unbraid.tables.scan import Scan

MS1_FRAME = 0
DDA_FRAME = 8
DIA_FRAME = 9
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
    centre = windows[:, 2]
    half = windows[:, 3] / 2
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
    return stored if accumulation_ms == 100 else np.floor(stored * 100.0 / accumulation_ms + 0.5)


@leaf
def _list_keys(start: Array, tof: Array, spans: Array, keys: Array) -> None:
    """The flight time and the place of each peak in some spans of mobility scans, as one number."""
    count = unsigned(0)
    for span in range(len(spans)):
        for peak in range(unsigned(start[spans[span, 0]]), unsigned(start[spans[span, 1]])):
            keys[count] = signed(tof[peak]) << 32 | signed(peak)
            count = count + unsigned(1)


@leaf
def _take_peaks(keys: Array, of_peak: tuple[Array, Array], of_scan: Array, tof: Array, columns: Array) -> None:
    """Fill the rows of `columns` with each key's intensity, and with what each row of `of_scan` says of its scan."""
    scan_of, intensity = of_peak
    for at in range(len(keys)):
        tof[at] = keys[at] >> 32
        columns[0, at] = intensity[unsigned(keys[at] & 0xFFFFFFFF)]
    for row in range(len(of_scan)):
        values = of_scan[row]
        out = columns[row + 1]
        for at in range(len(keys)):
            out[at] = values[scan_of[unsigned(keys[at] & 0xFFFFFFFF)]]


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
    is_whole = sliced and windows is not None
    table = np.array([[0.0, scan_count, 0, 0]]) if windows is None else windows
    slices = slices_of(table, mobility_of)
    spans = np.minimum(table[:, :2], scan_count).astype(np.int64)
    of_scan = [mobility_of(np.arange(scan_count))]
    if is_whole:  # where slices overlap, the later one holds
        row_of = np.full(scan_count, -1)
        counts = spans[:, 1] - spans[:, 0]
        row_of[gather_ranges(spans[:, 0], counts)] = np.repeat(np.arange(len(spans)), counts)
        of_scan += [slices[row_of, 0], slices[row_of, 1]]
        spans = np.flatnonzero(np.diff(row_of >= 0, prepend=False, append=False)).reshape(-1, 2)
    ends = starts_of(np.diff(peaks.start[spans]).ravel()).tolist()
    parts = [slice(None)] if is_whole else list(starmap(slice, pairwise(ends)))
    # Sorting keys that carry their own position is several times quicker than an argsort.
    _list_keys(peaks.start, peaks.tof.astype(np.int64, copy=False), spans, keys := np.empty(ends[-1], np.int64))
    for part in parts:
        keys[part].sort()
    scan_of = np.arange(scan_count, dtype=np.uint32).repeat(np.diff(peaks.start))
    tof = np.empty(len(keys))
    columns = np.empty((1 + len(of_scan), len(keys)), np.float32)
    of_peak = scan_of, np.ascontiguousarray(peaks.intensity, np.float32)
    _take_peaks(keys, of_peak, np.array(of_scan, np.float32), tof, columns)
    mz = mz_of(tof).astype(np.float32)
    level = 1 if windows is None else 2
    scans = [Scan(number, level, time, mz[part], columns[0, part], columns[1, part]) for part in parts]
    if is_whole:
        scans[0].isolated_low = columns[2]
        scans[0].isolated_high = columns[3]
        scans[0].slices = slices
        return scans
    for scan, centre, (low, high, mobility_low, mobility_high) in zip(scans, table[:, 2], slices.tolist(), strict=True):
        scan.mobility_range = (mobility_low, mobility_high)
        if windows is not None:
            scan.window = (low, high)
            scan.precursor_mz = float(centre)
    return scans
