"""The peaks of library entries, as flat arrays, and finding the b and y ions among them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.chemistry.fragments import are_possible, fragment_ions
from unbraid.runtime.kernels import Array, starts_of
from unbraid.tables.columns import list_column
from unbraid.tables.groups import best_rows
from unbraid.tables.library import BASE_PEAK

SERIES = (("y", 1), ("b", 1), ("y", 2), ("b", 2))  # the likelier first
ANNOTATION_PPM = 25.0  # covers the Orbitrap and time-of-flight spectra that libraries hold
FEWEST_FRAGMENTS = 3
SHORTEST_ION = 3  # shorter ions are shared by too many peptides


class Fragments(NamedTuple):
    entry: Array
    mz: Array
    intensity: Array
    y: Array
    number: Array  # 0 for a peak without annotation
    charge: Array
    loss: Array

    def take(self, rows: Array) -> "Fragments":
        return Fragments(*(column[rows] for column in self))

    def columns(self, entries: int) -> dict[str, pa.Array]:
        """The list columns, with each entry's strongest fragment first and at BASE_PEAK."""
        own = self.take(np.lexsort((-self.intensity, self.entry)))
        starts = starts_of(np.bincount(own.entry, minlength=entries))
        lists = own._asdict() | {
            "intensity": (BASE_PEAK * own.intensity / own.intensity[starts[own.entry]]).astype(np.float32),
            "loss": pa.array(own.loss, pa.string()),
        }
        return {f"fragment_{name}": list_column(starts, lists[name]) for name in self._fields[1:]}


def concatenated(parts: Sequence[Fragments]) -> Fragments:
    return Fragments(*map(np.concatenate, zip(*parts, strict=True)))


def bare_peaks(mz: list[Array], intensity: list[Array]) -> Fragments:
    entry = np.repeat(np.arange(len(mz)), [len(part) for part in mz]).astype(np.int64)
    peaks = (np.concatenate([np.empty(0), *parts]).astype(np.float64) for parts in (mz, intensity))
    zeros = np.zeros(len(entry), np.int64)
    return Fragments(entry, next(peaks), next(peaks), zeros > 0, zeros, zeros, np.full(len(entry), "", object))


def annotated(peaks: Fragments, start: Array, masses: Array, charge: Array) -> Fragments:
    """The b and y ions among bare peaks, at their theoretical m/z."""
    if len(peaks.mz) == 0:
        return peaks
    ions = fragment_ions(start, masses, SERIES)
    stride = 2 * max(peaks.mz.max(initial=0), ions.mz.max(initial=0))
    peaks = peaks.take(np.lexsort((peaks.mz, peaks.entry)))
    have = peaks.entry * stride + peaks.mz
    wanted = ions.peptide * stride + ions.mz
    above = np.minimum(np.searchsorted(have, wanted), len(have) - 1)
    peak = np.where(np.abs(have[above - 1] - wanted) < np.abs(have[above] - wanted), above - 1, above)
    seen = (np.abs(have[peak] - wanted) <= 1e-6 * ANNOTATION_PPM * ions.mz) & (ions.number >= SHORTEST_ION)
    rows = np.flatnonzero(seen & are_possible(1 + ions.series // 2, charge[ions.peptide]))
    rows = rows[best_rows(peak[rows] % len(have), -ions.series[rows])]
    series = ions.series[rows]
    return peaks.take(peak[rows])._replace(
        mz=ions.mz[rows], y=series % 2 == 0, number=ions.number[rows], charge=1 + series // 2
    )
