"""The two compressions of a TDF frame. A blob that does not add up raises ValueError."""

import numpy as np
import zstandard

from unbraid.formats.runs.pasef import FramePeaks
from unbraid.formats.runs.source import MAX_ARRAY_BYTES, TooLarge
from unbraid.runtime.faults import pass_on_machine_fault
from unbraid.runtime.kernels import Array, kernel, leaf, signed, starts_of, unsigned

HEADER_BYTES = 8  # the blob's length and its number of mobility scans
MAX_SCANS = 2**16
MAX_TOF = 2**24


def decode_frame(blob: bytes, compression: int) -> FramePeaks:
    scan_count = int.from_bytes(blob[4:HEADER_BYTES], "little")
    if not 0 < scan_count <= MAX_SCANS:
        raise ValueError(f"it claims {scan_count} mobility scans")
    peaks = _decode_zstd(blob, scan_count) if compression == 2 else _decode_lzf(blob, scan_count)
    if len(peaks.tof) and not 0 <= peaks.tof.min() <= peaks.tof.max() < MAX_TOF:
        raise ValueError("a flight time is out of range")
    return peaks


def encode_frame(peaks: FramePeaks) -> bytes:
    """A blob of compression 2. Flight times must rise within each mobility scan."""
    counts = np.diff(peaks.start)
    steps = np.diff(peaks.tof, prepend=0)
    firsts = peaks.start[:-1][counts > 0]
    steps[firsts] = peaks.tof[firsts] + 1
    pairs = np.column_stack([steps, peaks.intensity]).ravel()
    words = np.concatenate([[len(counts)], 2 * counts[:-1], pairs]).astype("<u4")
    packed = zstandard.compress(words.view(np.uint8).reshape(-1, 4).T.tobytes(), 1)
    return np.array([HEADER_BYTES + len(packed), len(counts)], "<u4").tobytes() + packed


@leaf
def _word(planes: Array, place: int) -> int:
    at = unsigned(place)
    return (
        signed(planes[0, at]) | signed(planes[1, at]) << 8 | signed(planes[2, at]) << 16 | signed(planes[3, at]) << 24
    )


@leaf
def _read_planes(planes: Array, peaks: FramePeaks) -> bool:
    """False if the counts of the scans exceed the peaks."""
    start = peaks.start
    scans = len(peaks.start) - 1
    start[0] = 0
    start[scans] = len(peaks.tof)
    for scan in range(1, scans):
        start[scan] = start[scan - 1] + (_word(planes, scan) >> 1)
    if start[scans - 1] > start[scans]:
        return False
    for scan in range(scans):
        tof = -1
        for peak in range(start[scan], start[scan + 1]):
            tof += _word(planes, scans + 2 * peak)
            peaks.tof[unsigned(peak)] = tof
            peaks.intensity[unsigned(peak)] = _word(planes, scans + 2 * peak + 1)
    return True


def _decode_zstd(blob: bytes, scan_count: int) -> FramePeaks:
    """Byte planes of words: the peak counts of the scans, then a TOF step and an intensity for each peak."""
    try:
        if zstandard.frame_content_size(blob[HEADER_BYTES : HEADER_BYTES + 18]) > MAX_ARRAY_BYTES:
            raise TooLarge
        data = zstandard.ZstdDecompressor().decompress(blob[HEADER_BYTES:], MAX_ARRAY_BYTES)
    except zstandard.ZstdError as error:
        pass_on_machine_fault(error)
        raise ValueError(str(error)) from None
    peak_count, odd = divmod(len(data) - 4 * scan_count, 8)
    if peak_count < 0 or odd:
        raise ValueError("its size does not fit its scans")
    peaks = FramePeaks(
        np.empty(scan_count + 1, np.int64), np.empty(peak_count, np.int64), np.empty(peak_count, np.uint32)
    )
    if not _read_planes(np.frombuffer(data, np.uint8).reshape(4, -1), peaks):
        raise ValueError("its scans hold more peaks than the frame")
    return peaks


def _decode_lzf(blob: bytes, scan_count: int) -> FramePeaks:
    """An LZF stream of words for each scan. A negative word skips TOF indices, and any other is an intensity."""
    offsets = np.frombuffer(blob, "<u4", scan_count + 1, HEADER_BYTES).astype(np.int64)
    if (np.diff(offsets) < 0).any() or offsets[-1] > len(blob):
        raise ValueError("its scans lie outside it")
    packed = np.frombuffer(blob, np.uint8).astype(np.int64)
    ends = _expand_lzf(packed, offsets, np.empty(0, np.uint8))
    if ends[-1] > MAX_ARRAY_BYTES:
        raise TooLarge
    if ends[-1] < 0 or (ends % 4).any():
        raise ValueError("an LZF stream is broken")
    data = np.empty(ends[-1], np.uint8)
    _expand_lzf(packed, offsets, data)
    words = data.view("<i4").astype(np.int64)
    word_start = ends // 4
    total = starts_of(np.where(words < 0, -words, 1))
    tof = total[:-1] - np.repeat(total[word_start[:-1]], np.diff(word_start))
    is_peak = words > 0
    return FramePeaks(starts_of(is_peak)[word_start], tof[is_peak], words[is_peak])


@kernel
def _expand_lzf(packed: Array, offsets: Array, out: Array) -> Array:
    """Where each stream ends once expanded, or -1 last if one is broken. An empty `out` only measures."""
    ends = np.zeros(len(offsets), np.int64)
    size = 0
    ends[-1] = -1
    for stream in range(len(offsets) - 1):
        at = offsets[stream]
        end = offsets[stream + 1]
        while at < end:
            control = packed[at]
            length = control + 1 if control < 32 else (control >> 5) + 2
            following = length if control < 32 else 2 if length == 9 else 1
            if at + following >= end:
                return ends
            if control < 32:
                for i in range(min(length, len(out) - size)):
                    out[size + i] = packed[at + 1 + i]
            else:
                if following == 2:
                    length += packed[at + 1]
                origin = size - ((control & 31) << 8) - packed[at + following] - 1
                if origin < ends[stream]:
                    return ends
                for i in range(min(length, len(out) - size)):
                    out[size + i] = out[origin + i]
            at += following + 1
            size += length
        ends[stream + 1] = size
    return ends
