"""The jobs that each method makes of one stretch of a run."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.demux.anchored import anchored_spectra, scans_for
from unbraid.demux.cosine import cosine_spectra
from unbraid.demux.scanning import centred_groups
from unbraid.demux.self_demultiplex import fragment_groups
from unbraid.evidence.spectra import TIME_REACH
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import bytes_to_read, cycle_seconds, isolating_lanes, time_blocks
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.settings import DemuxSettings
from unbraid.tables.columns import numbers
from unbraid.tables.features import FeatureFile, features_between, rows_between
from unbraid.tables.spectra import SPECTRA
from unbraid.tables.store import RunStore

ANCHORS_PER_SECOND = 250  # a budget
SURE_ANCHOR = 4.0  # the signal-to-noise ratio from which a precursor always gets a spectrum; empirical
NO_ROWS = np.empty(0, np.int64)


class Job(NamedTuple):
    """All spectra that come of one reading of some lanes."""

    lanes: tuple[int, ...]
    begin: float
    end: float
    rows: Array  # of the precursors
    has_groups: bool  # whether the lane's fragments are grouped too


@dataclass(frozen=True)
class Demultiplexer(Shared):
    store: RunStore
    features: FeatureFile
    precursors: pa.Table  # in order of time
    shape: PeakShape
    settings: DemuxSettings

    @property
    def margin(self) -> float:
        return TIME_REACH * self.shape.seconds

    @cached_property
    def _faintest_anchor(self) -> float:
        """Most features of a dense timsTOF run have a few ions, and a spectrum that matches nothing.

        They stay features, so the second pass still finds their peptides.
        """
        wanted = int(ANCHORS_PER_SECOND * np.ptp(self.store.times))
        if not self.store.has_mobility or self.settings.method != "hybrid" or len(self.precursors) <= wanted:
            return 0.0
        return min(float(np.sort(numbers(self.precursors["signal_to_noise"]))[-wanted - 1]), SURE_ANCHOR)

    def _is_anchor(self, precursors: pa.Table) -> Array:
        return numbers(precursors["signal_to_noise"]) >= self._faintest_anchor

    def _fragments(self, lane: int, begin: float, end: float) -> pa.Table:
        return self.features.fragments(lane, begin - self.margin, end + self.margin)

    def _by_cosine(self, job: Job) -> pa.Table:
        """A precursor in two windows would repeat, so it takes the first."""
        chosen = self.precursors.take(job.rows)
        fragments = self._fragments(job.lanes[0], numbers(chosen["time"]).min(), numbers(chosen["time"]).max())
        return cosine_spectra(self.store, job.lanes[0], fragments, chosen, job.rows, self.shape, self.settings)

    def _groups(self, lane: int, begin: float, end: float) -> pa.Table:
        scans = self.store.scans(lane, "time")
        scanning = self.store.scanning
        near = features_between(self.precursors, begin - 2 * self.margin, end + 2 * self.margin)
        groups = (partial(centred_groups, window=scanning.window) if scanning else fragment_groups)(
            self._fragments(lane, begin, end),
            near.filter(self._is_anchor(near)) if self.settings.method == "hybrid" else near.slice(0, 0),
            self.store.lanes[lane],
            scans,
            max(2, math.ceil(self.margin / cycle_seconds(scans))),
            self.shape,
            self.settings.min_group,
        )
        time = numbers(groups["time"])
        return groups.filter((time >= begin) & (time < end))

    def _anchored(self, job: Job) -> list[pa.Table]:
        anchors = [(self.precursors.take(job.rows), job.rows)]
        if job.has_groups:
            groups = self._groups(job.lanes[0], job.begin, job.end)
            anchors.append((groups, np.full(len(groups), -1)))
        if not (anchors := [own for own in anchors if len(own[1])]):
            return []
        time = np.concatenate([numbers(table["time"]) for table, _ in anchors])
        scans = scans_for(self.store, job.lanes, time, self.shape)
        return [anchored_spectra(self.store, job.lanes, scans, *own, self.shape, self.settings) for own in anchors]

    def spectra(self, job: Job) -> pa.Table:
        parts = [self._by_cosine(job)] if self.settings.method == "cosine" else self._anchored(job)
        table = pa.concat_tables([SPECTRA.schema.empty_table(), *parts])
        return table.filter(numbers(pc.list_value_length(table["mz"])) >= self.settings.min_peaks)

    def memory(self, job: Job) -> int:
        return bytes_to_read(self.store, job.lanes, job.begin - self.margin, job.end + self.margin)

    def jobs(self, begin: float, end: float) -> Iterator[Job]:
        """Those of one stretch."""
        first, last = rows_between(self.precursors, begin, end) if self.settings.method != "fragment" else (0, 0)
        inside = self.precursors.slice(first, last - first)
        place = (numbers(inside[name]) for name in ("mz", "charge", "time", "mobility", "faims"))
        by_lanes = dict(isolating_lanes(self.store, *place))
        is_grouping = self.settings.method in ("fragment", "hybrid")
        if is_grouping:
            by_lanes = dict.fromkeys(zip(self.store.lanes_of("dia")), NO_ROWS) | by_lanes
        time = numbers(inside["time"])
        is_anchor = self._is_anchor(inside)
        for lanes, rows in by_lanes.items():
            has_groups = is_grouping and len(lanes) == 1
            for low, high in np.clip(time_blocks(self.store, lanes, self.margin, span=(begin, end)), begin, end):
                own = first + rows[(time[rows] >= low) & (time[rows] < high) & is_anchor[rows]]
                if has_groups or len(own):
                    yield Job(lanes, low, high, own, has_groups)
