"""ddaPASEF: one centroided spectrum for each precursor, from all the frames that fragmented it."""

from collections import OrderedDict
from collections.abc import Iterator

import numpy as np

from unbraid.convert.stacking import stack, summed_into_peaks
from unbraid.tables.scan import Scan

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
    return summed_into_peaks(scan)
