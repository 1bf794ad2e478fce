"""The peaks of one Thermo scan. A packet holds, for each of its m/z segments, a profile, centroids, or both."""

import io

import numpy as np

from unbraid.formats.runs.source import MAX_ARRAY_BYTES
from unbraid.formats.runs.thermo_layout import Cursor
from unbraid.runtime.kernels import Array

MOST_SEGMENTS = 1000
# Bits of a packet's layout.
WIDE_MZ = 0x10000
HAS_CORRECTION = 0xFF


def _centroids(words: Cursor, segments: int, layout: int) -> tuple[Array, Array]:
    peak = np.dtype([("mz", "<f8" if layout & WIDE_MZ else "<f4"), ("intensity", "<f4")])
    parts = [np.frombuffer(words.take(peak.itemsize * words.count(words.size)), peak) for _ in range(segments)]
    peaks = np.concatenate(parts)
    return peaks["mz"], peaks["intensity"]


def _mz_of(axis: Array, calibration: tuple[float, ...]) -> Array:
    """An ion trap's axis is m/z already; that of a Fourier-transform analyser is frequency."""
    if not calibration:
        return axis
    if len(calibration) == 4:  # ion cyclotron resonance
        return calibration[1] + calibration[2] / axis + calibration[3] / axis**2
    if len(calibration) in (5, 7):  # Orbitrap
        return calibration[2] + calibration[3] / axis**2 + calibration[4] / axis**4
    raise ValueError("the calibration of its profile spectra is of an unknown kind")


def _profile(words: Cursor, segments: int, layout: int, calibration: tuple[float, ...]) -> tuple[Array, Array]:
    axis = [np.empty(0)]
    correction = [np.empty(0)]
    intensity = [np.empty(0)]
    for _ in range(segments):
        origin, step, stretches, _ = words.values("ddII")
        for _ in range(stretches):
            first, count = words.values("II")
            shift = words.values("f")[0] if layout & HAS_CORRECTION else 0.0
            intensity.append(np.frombuffer(words.take(4 * count), "<f4"))
            axis.append(origin + step * np.arange(first, first + count))
            correction.append(np.full(count, shift))
    return _mz_of(np.concatenate(axis), calibration) + np.concatenate(correction), np.concatenate(intensity)


def read_packet(cursor: Cursor, calibration: tuple[float, ...]) -> tuple[Array, Array, bool]:
    """m/z, intensities, and whether they are a profile. The instrument's own centroids are taken where it has any."""
    segments = cursor.count(MOST_SEGMENTS)
    profile_bytes, centroid_bytes = (4 * cursor.count(MAX_ARRAY_BYTES // 4) for _ in range(2))
    (layout,) = cursor.values("I16x")
    cursor.take(8 * segments)  # the m/z range of each
    with np.errstate(all="ignore"):
        if segments and centroid_bytes:
            words = Cursor(io.BytesIO(cursor.skip(profile_bytes).take(centroid_bytes))).at(0)
            mz, intensity = _centroids(words, segments, layout)
            if len(mz) or not profile_bytes:
                return mz, intensity, False
            cursor.skip(-profile_bytes - centroid_bytes)
        words = Cursor(io.BytesIO(cursor.take(profile_bytes))).at(0)
        return *_profile(words, segments if profile_bytes else 0, layout, calibration), profile_bytes > 0
