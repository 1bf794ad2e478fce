"""ddaPASEF: one centroided spectrum for each precursor, from all the frames that fragmented it."""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unbraid.convert.stacking import stack
from unbraid.runtime.kernels import Array, kernel
from unbraid.tables.scan import Scan

PEAK_HALF_WIDTH = 25e-6  # of m/z, at a resolution of about 40,000
LONGEST_SERIES = 10.0  # seconds; the frames of one precursor may lie in several cycles


def sum_precursors(scans: Iterator[Scan]) -> Iterator[Scan]:
    """Scans without a mobility for each peak pass unchanged."""
    series: OrderedDict[object, list[Scan]] = OrderedDict()
    for scan in scans:
        while series and scan.time > next(iter(series.values()))[0].time + LONGEST_SERIES:
            yield _summed(series.popitem(last=False)[1])
        if scan.level == 1 or scan.mobility is None:
            yield scan
        else:
            place = scan.mobility_range and round(scan.mobility_range[0], 2)
            series.setdefault((scan.precursor_mz, scan.precursor_charge, place), []).append(scan)
    yield from map(_summed, series.values())


def _summed(parts: list[Scan]) -> Scan:
    scan = stack(parts)
    if not scan.precursor_mobility > 0 and scan.mobility is not None and len(scan.mz):
        scan.precursor_mobility = float(np.average(scan.mobility, weights=scan.intensity))
    mz, intensity = _centroids(scan.mz, scan.intensity)
    order = np.argsort(mz, kind="stable")
    return replace(scan, mz=mz[order], intensity=intensity[order], mobility=None, mobility_range=None)


@kernel
def _centroids(mz: Array, intensity: Array) -> tuple[Array, Array]:
    """Points in the densest places first take all free points within a peak's width of them."""
    first = np.searchsorted(mz, mz * np.float32(1 - PEAK_HALF_WIDTH))
    end = np.searchsorted(mz, mz * np.float32(1 + PEAK_HALF_WIDTH), side="right")
    density = np.zeros(len(mz))
    for seed in range(len(mz)):
        for point in range(first[seed], end[seed]):
            density[seed] += intensity[point] * (1 - abs(mz[point] / mz[seed] - 1) / PEAK_HALF_WIDTH)
    centres, sums, count = np.empty(len(mz), np.float32), np.empty(len(mz), np.float32), 0
    free = intensity > 0
    for seed in np.argsort(-density):
        if free[seed]:
            moment = total = 0.0
            for point in range(first[seed], end[seed]):
                if free[point]:
                    moment += np.float64(mz[point]) * intensity[point]
                    total += intensity[point]
                    free[point] = False
            centres[count], sums[count] = moment / total, total
            count += 1
    return centres[:count], sums[:count]
