"""Frames that come in bins of drift time or of a SONAR quadrupole's position, which can only be added up."""

import logging
from collections.abc import Iterator
from itertools import groupby, pairwise

from unbraid.convert.lookahead import look_ahead
from unbraid.convert.stacking import stack, summed_into_peaks
from unbraid.formats.runs.source import Source
from unbraid.tables.scan import Scan

SAMPLE_SPECTRA = 400  # two frames of 200 bins
log = logging.getLogger(__name__)


def _frame(scan: Scan) -> tuple[object, ...]:
    return scan.time, scan.level, scan.function, scan.window, scan.precursor_mz if scan.precursor_mz > 0 else None


def sum_bins(source: Source, scans: Iterator[Scan]) -> Iterator[Scan]:
    """Other runs pass unchanged. One with bins is refused, unless the source is to sum them."""
    sample, scans = look_ahead(scans, SAMPLE_SPECTRA)
    repeats = [
        after for before, after in pairwise(sample) if _frame(before) == _frame(after) and after.mobility is None
    ]
    if len(repeats) > 0.5 * len(sample):
        if any(scan.has_drift_time for scan in repeats):
            source.meet_bins(is_sonar=False)
        elif all(scan.function and scan.time > 0 for scan in repeats):  # Waters
            source.meet_bins(is_sonar=True)
    if not source.binned:
        return scans
    log.warning("%s: its drift-time or SONAR bins are added up, so what they separate is mixed again", source.path)
    return (summed_into_peaks(stack(list(frame))) for _, frame in groupby(scans, _frame))
