"""The correlate-runs stage: the joined run's spectra, less the fragments that do not follow their precursor."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from unbraid.across_runs.agreement import IonSignals, SoughtIons, measure_signals, strays
from unbraid.across_runs.aligned import AlignedRun, aligned_runs
from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON
from unbraid.errors import InputError
from unbraid.raw.points import index_points
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import Reading, each_reading, plan_readings, scan_range, split_in_time
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.progress import track
from unbraid.runtime.tasks import workers
from unbraid.tables.columns import flat_column, list_column, numbers, with_columns
from unbraid.tables.features import FeatureFile
from unbraid.tables.groups import ranks_in_groups
from unbraid.tables.parquet import open_table, reading, table_writer
from unbraid.tables.spectra import SPECTRA
from unbraid.tables.store import RunStore

MARGIN = 4.0  # deviations of time around the spectra
ISOTOPES = 2
STAND_INS = 5  # the strongest fragments of a spectrum, which speak for a precursor that MS1 does not show
DOUBLY_CHARGED = 2.0  # a peak was restated from charge 2 if the signal there is this many times that at charge 1
JUDGED_PEAKS = 50  # a spectrum's strongest; the rest have too few ions in one run to be judged
SPECTRA_PER_TASK = 2000  # a budget
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Correlator:
    joined: RunStore
    runs: Sequence[AlignedRun]
    shape: PeakShape

    @property
    def _margin(self) -> float:
        return MARGIN * self.shape.seconds

    def _signals(self, lanes: Sequence[int], sought: SoughtIons) -> IonSignals:
        """With a row for each ion and a column for each run. One run's points are held at a time."""
        found = IonSignals(*np.zeros((2, len(sought.mz), len(self.runs)), np.float32))
        for lane in lanes:
            ppm = self.shape.ms1_ppm if self.joined.lanes[lane].kind == "ms1" else self.shape.ms2_ppm
            scans = scan_range(self.joined, lane, sought.time.min() - self._margin, sought.time.max() + self._margin)
            time = self.joined.scans(lane, "time")[slice(*scans)]
            for column, run in enumerate(self.runs):
                own = measure_signals(index_points(run.read(lane, time), ppm), sought, self.shape, ppm)
                found.amount[:, column] += own.amount
                found.moment[:, column] += own.moment
        return found

    def _envelopes(self, spectra: pa.Table, task: Reading) -> list[Array]:
        time, mobility, mz, charge = (
            numbers(spectra[name])[task.rows].astype(np.float64)
            for name in ("time", "mobility", "precursor_mz", "charge")
        )
        # Without a charge, the peak alone is read, for each isotope.
        isotopes = mz[:, None] + np.arange(ISOTOPES) * ISOTOPE_SPACING / np.where(charge > 0, charge, np.inf)[:, None]
        sought = SoughtIons(time, mobility, np.zeros(len(mz)), ISOTOPES * np.arange(len(mz) + 1), isotopes.ravel())
        counted = np.where(charge > 0, 1, 1 / ISOTOPES)[:, None]
        return [own.reshape(len(mz), ISOTOPES, -1).sum(axis=1) * counted for own in self._signals(task.lanes, sought)]

    def _precursors(self, spectra: pa.Table) -> IonSignals:
        """A row for each spectrum, which is 0 for one that has no precursor, or no MS1."""
        time, faims, mz = (numbers(spectra[name]) for name in ("time", "faims", "precursor_mz"))
        tasks = [
            task
            for lane in self.joined.lanes_of("ms1")
            for rows in [np.flatnonzero((faims == np.float32(self.joined.lanes[lane].faims)) & (mz > 0))]
            for task in split_in_time(self.joined, (lane,), rows, time, self._margin)
        ]
        found = IonSignals(*np.zeros((2, len(time), len(self.runs)), np.float32))
        for task, own in each_reading(partial(self._envelopes, spectra), tasks, self.joined, time, self._margin):
            found.amount[task.rows], found.moment[task.rows] = own
        return found

    def _fragments(self, spectra: pa.Table, lanes: Sequence[int], start: Array, mz: Array) -> IonSignals:
        """A row for each of the peaks `mz`, of which spectrum i has start[i]:start[i + 1]."""
        time, mobility, precursor = (
            np.nan_to_num(numbers(spectra[name])).astype(np.float64) for name in ("time", "mobility", "precursor_mz")
        )
        charges = np.column_stack([mz, (mz + PROTON) / 2]).astype(np.float64)
        found = self._signals(lanes, SoughtIons(time, mobility, precursor, 2 * start, charges.ravel()))
        total = found.amount.sum(axis=1)
        rows = 2 * np.arange(len(mz)) + (total[1::2] > DOUBLY_CHARGED * total[::2])
        return IonSignals(found.amount[rows], found.moment[rows])

    def _strays(self, spectra: pa.Table, precursors: IonSignals, task: Reading) -> Array:
        """A flag for each peak of the task's spectra."""
        spectra = spectra.take(task.rows)
        start, mz = flat_column(spectra["mz"])
        intensity = flat_column(spectra["intensity"])[1]
        owner = np.repeat(np.arange(len(spectra)), np.diff(start))
        rank = ranks_in_groups(owner, intensity)
        judged = rank < JUDGED_PEAKS
        fragments = self._fragments(spectra, task.lanes, starts_of(judged)[start], mz[judged])
        owner = owner[judged]
        stands_in = (precursors.amount[task.rows].sum(axis=1) == 0)[owner] & (rank[judged] < STAND_INS)
        guides = []
        for of_precursors, of_fragments in zip(precursors, fragments, strict=True):
            guide = of_precursors[task.rows]
            np.add.at(guide, owner[stands_in], of_fragments[stands_in])
            guides.append(guide[owner] - of_fragments * stands_in[:, None])  # no peak speaks for itself
        is_stray = np.zeros(len(mz), bool)
        is_stray[judged] = strays(fragments, IonSignals(*guides))
        return is_stray

    def cleaned(self, spectra: pa.Table) -> pa.Table:
        time, mobility, faims, charge, mz, low, high = (
            numbers(spectra[name])
            for name in ("time", "mobility", "faims", "charge", "precursor_mz", "window_low", "window_high")
        )
        isolated = np.where(mz > 0, mz, (low + high) / 2)
        tasks = [
            Reading(lanes, rows[first : first + SPECTRA_PER_TASK])
            for lanes, rows in plan_readings(self.joined, self._margin, isolated, charge, time, mobility, faims)
            for first in range(0, len(rows), SPECTRA_PER_TASK)
        ]
        start, peak_mz = flat_column(spectra["mz"])
        intensity = flat_column(spectra["intensity"])[1]
        kept = np.ones(len(peak_mz), bool)
        work = partial(self._strays, spectra, self._precursors(spectra))
        for task, is_stray in each_reading(work, tasks, self.joined, time, self._margin):
            kept[gather_ranges(start[task.rows], np.diff(start)[task.rows])] = ~is_stray
        start = starts_of(kept)[start]
        return with_columns(
            spectra, {"mz": list_column(start, peak_mz[kept]), "intensity": list_column(start, intensity[kept])}
        )


@takes_text_paths
def correlate_runs(
    spectra: Path, features: Path, joined: Path, stores: Sequence[Path], out: Path, *, threads: int | None = None
) -> dict[str, int]:
    """Measure each peak of the joined run's spectra in every run, and write them without the peaks that stray.

    `joined` is from join-runs, `features` and `spectra` are its files from trace4d and demux, and `stores` are the run
    stores that were joined. Returns the numbers of spectra, of their peaks, and of the peaks dropped.
    """
    refuse_overwrite([out], [spectra, features, joined, *stores])
    store = RunStore(joined)
    runs = aligned_runs(store, stores)
    traced = FeatureFile(features, store)
    correlator = Correlator(store, runs, PeakShape(**traced.metadata["shape"]))
    file, metadata = open_table(spectra, SPECTRA)
    if metadata.get("features") != traced.identity:
        raise InputError(spectra, f"these spectra do not come from {features}", "Give the joined run's own files")
    counts = {"spectra": file.metadata.num_rows, "peaks": 0, "dropped": 0}
    schema = file.schema_arrow.remove_metadata()
    with (
        workers(threads),
        file,
        reading(spectra, SPECTRA),
        table_writer(out, SPECTRA, metadata, schema, compression="lz4") as writer,
    ):
        for group in track(range(file.num_row_groups), "correlate-runs", file.num_row_groups):
            table = file.read_row_group(group, use_threads=False).combine_chunks()
            writer.write_table(cleaned := correlator.cleaned(table))
            before, after = (len(flat_column(own["mz"])[1]) for own in (table, cleaned))
            counts["peaks"], counts["dropped"] = counts["peaks"] + before, counts["dropped"] + before - after
        described = store.metadata["joined"]
        summaries = [{name: value for name, value in run.items() if name != "alignment"} for run in described["runs"]]
        metadata["settings"] = metadata["settings"] | {"joined": described | {"runs": summaries} | counts}
    log.info("{run}: {dropped:,} of {peaks:,} peaks do not follow their precursor".format(run=store.run, **counts))
    return counts
