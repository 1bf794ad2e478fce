"""Reading a run as if it had been acquired at the scans, and with the calibration, of the reference."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unbraid.across_runs.alignment import Alignment, partner_lanes
from unbraid.errors import InputError
from unbraid.raw.views import cycle_seconds
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.tables.features import fingerprint
from unbraid.tables.store import Peaks, RunStore


class AlignedRun(NamedTuple):
    store: RunStore
    alignment: Alignment
    lanes: list[int]  # its lane for each of the reference's

    def nearest_scans(self, lane: int, time: Array) -> tuple[Array, Array]:
        """Its nearest scan to each of the reference's times, and whether that lies within a cycle."""
        own = self.store.scans(self.lanes[lane], "time")
        wanted = self.alignment.time(time)
        scan = np.searchsorted((own[1:] + own[:-1]) / 2, wanted)
        return scan, np.abs(own[scan] - wanted) <= cycle_seconds(own)

    def read(self, lane: int, time: Array) -> Peaks:
        """A scan for each of the rising times, empty where the run has none.

        Where the run elutes faster or more slowly, a scan is taken twice or left out, which keeps a peak's height.
        """
        scan, is_near = self.nearest_scans(lane, time)
        peaks = self.store.read(self.lanes[lane], scan.min(), scan.max() + 1)
        scan = scan - scan.min()
        counts = np.diff(peaks.start)[scan] * is_near
        points = gather_ranges(peaks.start[scan], counts)
        mz, intensity, mobility, *isolated = (column[points] if len(column) else column for column in peaks[2:])
        is_ms1 = self.store.lanes[self.lanes[lane]].kind == "ms1"
        error = self.alignment.precursor_error if is_ms1 else self.alignment.fragment_error
        ppm = np.interp(mz, error.by_mz.knots, error.by_mz.values) + error.by_time(peaks.time[scan]).repeat(counts)
        mz = (mz / (1 + 1e-6 * ppm)).astype(np.float32)
        mobility *= self.alignment.mobility(peaks.time[scan]).astype(np.float32).repeat(counts)
        return type(peaks)(time, starts_of(counts), mz, intensity, mobility, *isolated)


def aligned_runs(joined: RunStore, stores: Sequence[Path]) -> list[AlignedRun]:
    """The runs that went into a joined run, from among `stores`."""
    if "joined" not in joined.metadata:
        raise InputError(joined.path, "it is the store of one run", "Give the store that `unbraid join-runs` writes")
    given = {(store := RunStore(path)).run: store for path in stores}
    runs = []
    for summary in joined.metadata["joined"]["runs"]:
        if "alignment" not in summary:
            continue
        if (own := given.get(summary["run"])) is None or fingerprint(own) != summary["store"]:
            cause = f"it holds the run '{summary['run']}', whose store is not among those given"
            raise InputError(joined.path, cause, "Give the run stores that join-runs got")
        runs.append(AlignedRun(own, Alignment.from_metadata(summary["alignment"]), partner_lanes(joined, own)))
    return runs
