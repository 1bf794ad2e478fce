"""Adding up the points that several runs have in one scan."""

from collections.abc import Sequence

import numpy as np

from unbraid.raw.shape import PeakShape
from unbraid.runtime.kernels import Array
from unbraid.tables.scan import Scan
from unbraid.tables.store import Peaks

# A cell's size in deviations of a peak. Its points become one at their centre, which keeps the peak's own centre.
MZ_CELL = 2.0
MOBILITY_CELL = 1.5
PLACE_BITS = 27  # of a 64-bit key, under the m/z bin: a point's place in its scan
ROW_BITS = 12  # and its mobility row
LOWEST_MOBILITY = 0.1


def _by_key(key: Array) -> tuple[Array, Array]:
    """The stable order of whole numbers, and the numbers in it. Packing each one's place into it spares an argsort."""
    packed = key.astype(np.int64) << PLACE_BITS | np.arange(len(key))
    packed.sort()
    return packed & (1 << PLACE_BITS) - 1, packed >> PLACE_BITS


def _cells(mz: Array, mobility: Array, ppm: float, relative_width: float) -> Array:
    cell = (np.log(np.maximum(mz, 1), dtype=np.float64) * (1e6 / (MZ_CELL * ppm))).astype(np.int64) << ROW_BITS
    if relative_width:
        row = np.log(np.maximum(mobility / np.float32(LOWEST_MOBILITY), 1)) / (MOBILITY_CELL * relative_width)
        cell |= np.minimum(row.astype(np.int64), (1 << ROW_BITS) - 1)
    return cell


def pooled_scan(parts: Sequence[Peaks], at: int, runs: int, is_ms1: bool, shape: PeakShape) -> Scan:
    """The mean of the scan `at` over the `runs` that have it. Pooling by cell keeps the points few as runs are added.

        run 1    500.001 (30)    500.030 (10)
        run 2    500.004 (60)                      gives 500.003 (45) and 500.030 (5)

    Points that know what the quadrupole passed stay apart, as one cell may hold several of its settings.
    """
    mz, intensity, mobility, low, high = (
        np.concatenate([part[column][part.start[at] : part.start[at + 1]] for part in parts])
        for column in range(2, len(Peaks._fields))
    )
    if len(mz) and not len(low):
        order, cell = _by_key(_cells(mz, mobility, shape.ms1_ppm if is_ms1 else shape.ms2_ppm, shape.mobility))
        point = np.empty(len(mz), np.int64)
        point[order] = np.cumsum(np.diff(cell, prepend=cell[0]) != 0)
        weight = np.maximum(intensity, 1e-20, dtype=np.float64)
        total = np.bincount(point, weight)
        mz, mobility = ((np.bincount(point, weight * own) / total).astype(np.float32) for own in (mz, mobility))
        intensity = total.astype(np.float32)
    order = _by_key(mz.view(np.int32))[0]  # positive floats rise with their bits
    scan = Scan(0, 1 if is_ms1 else 2, parts[0].time[at], mz[order], intensity[order] / np.float32(max(runs, 1)))
    if shape.mobility:
        scan.mobility = mobility[order]
    if len(low):
        scan.isolated_low = low[order]
        scan.isolated_high = high[order]
    return scan
