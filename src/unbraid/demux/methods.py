"""The jobs that each method makes of one stretch of a run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from unbraid.demux.anchored import anchored_spectra
from unbraid.demux.cosine import cosine_spectra
from unbraid.demux.scanning import centred_groups
from unbraid.demux.self_demultiplex import fragment_groups
from unbraid.evidence.spectra import TIME_REACH
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import Task, cycle_seconds, plan_tasks, split_in_time
from unbraid.settings import DemuxSettings
from unbraid.tables.columns import numbers
from unbraid.tables.features import FeatureFile
from unbraid.tables.spectra import SPECTRA
from unbraid.tables.store import RunStore

Job = Callable[[], pa.Table]


@dataclass(frozen=True)
class Demultiplexer:
    store: RunStore
    features: FeatureFile
    precursors: pa.Table
    shape: PeakShape
    settings: DemuxSettings

    def _fragments(self, lane: int, begin: float, end: float) -> pa.Table:
        margin = TIME_REACH * self.shape.seconds
        return self.features.fragments(lane, begin - margin, end + margin)

    def _by_precursor(self, task: Task) -> pa.Table:
        return anchored_spectra(
            self.store, task.lanes, self.precursors.take(task.rows), task.rows, self.shape, self.settings
        )

    def _by_cosine(self, task: Task) -> pa.Table:
        """A precursor in two windows would repeat, so it takes the first."""
        chosen = self.precursors.take(task.rows)
        fragments = self._fragments(task.lanes[0], numbers(chosen["time"]).min(), numbers(chosen["time"]).max())
        return cosine_spectra(self.store, task.lanes[0], fragments, chosen, task.rows, self.shape, self.settings)

    def _by_fragments(self, lane: int, begin: float, end: float) -> pa.Table:
        scans = self.store.scans(lane, "time")
        scanning = self.store.scanning
        groups = (partial(centred_groups, window=scanning.window) if scanning else fragment_groups)(
            self._fragments(lane, begin, end),
            self.precursors if self.settings.method == "hybrid" else self.precursors.slice(0, 0),
            self.store.lanes[lane],
            scans,
            max(2, math.ceil(TIME_REACH * self.shape.seconds / cycle_seconds(scans))),
            self.shape,
            self.settings.min_group,
        )
        time, parts = numbers(groups["time"]), [SPECTRA.schema.empty_table()]
        for lanes, rows in split_in_time(self.store, (lane,), np.flatnonzero((time >= begin) & (time < end)), time):
            parts.append(
                anchored_spectra(
                    self.store, lanes, groups.take(rows), np.full(len(rows), -1), self.shape, self.settings
                )
            )
        return pa.concat_tables(parts)

    def jobs(self, begin: float, end: float) -> list[Job]:
        method, jobs = self.settings.method, list[Job]()
        if method != "fragment":
            time = numbers(self.precursors["time"])
            rows = np.flatnonzero((time >= begin) & (time < end))
            place = (numbers(self.precursors[name])[rows] for name in ("mz", "charge", "time", "mobility", "faims"))
            work = self._by_cosine if method == "cosine" else self._by_precursor
            jobs += [partial(work, Task(lanes, rows[inside])) for lanes, inside in plan_tasks(self.store, *place)]
        if method in ("fragment", "hybrid"):
            jobs += [partial(self._by_fragments, lane, begin, end) for lane in self.store.lanes_of("dia")]
        return jobs
