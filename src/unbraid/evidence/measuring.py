"""Taking candidates to the raw data, a task of lanes and time at a time."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.evidence.bin_profiles import place_in_bins
from unbraid.evidence.features import by_name
from unbraid.evidence.ion_sums import ion_weights
from unbraid.evidence.ions import ION, TIME_REACH, MeasuredIons, Peptides, measure_ions
from unbraid.evidence.ms1 import MS1_EVIDENCE, measure_envelopes
from unbraid.models.mass_error import Calibration, folds_of, matched_fragments
from unbraid.models.peak_widths import PeakWidths, measure_widths
from unbraid.raw.points import Points, index_points
from unbraid.raw.profiles import profiles_or_usual, usual_profile
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import Task, isolation_of, passed_isotopes, plan_tasks, read_view, split_in_time
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.runtime.resources import map_in_order
from unbraid.tables.columns import flat_column, numbers
from unbraid.tables.store import RunStore

MEASURED_BY = ["time", "mobility", "faims", "charge", "theoretical_mz", "feature", "pair", "residue_masses"]  # columns
CLEAN_FIT = 0.04  # an ion that fits less gives no intensity
# Widths of the m/z kernels, in deviations of a point's calibrated error. Fitted on simulated runs.
PRECURSOR_KERNEL, FRAGMENT_KERNEL = 1.3, 1.2
DDA_ERROR_TAIL = 12  # in DDA an ion's fit halves where its squared error, in deviations, is this
SAMPLED_SCANS = 50  # enough to hold a peak
ISOTOPES_BELOW = 2  # Th below a window from which a precursor's isotopes still reach it


class Measured(NamedTuple):
    ions: MeasuredIons
    weights: Array  # of each ion
    windows: Array  # the lowest and the highest precursor m/z of the lanes that each candidate was read from

    def intensities(self, lengths: Array, usable: Array) -> tuple[Array, Array]:
        """Starts and values of the `fragment_intensity` column, from the clean ions among the `usable`."""
        start, owner = starts_of(4 * (lengths - 1)), np.repeat(np.arange(len(lengths)), np.diff(self.ions.start))
        heights, clean = np.zeros(start[-1], np.float32), usable & (self.ions.values["fit"] > CLEAN_FIT)
        heights[start[owner[clean]] + self.ions.slot[clean]] = self.ions.values["height"][clean]
        return start, heights


class _Columns(NamedTuple):
    """What all tasks take their candidates from. A run with narrow windows has hundreds of tasks."""

    time: Array
    mobility: Array
    charge: Array
    mz: Array
    fold: Array
    residue_start: Array
    masses: Array
    profiles: Array  # one for each precursor feature among the candidates
    profile_row: Array


@dataclass(frozen=True)
class Measurer:
    store: RunStore
    precursors: pa.Table
    shape: PeakShape
    precursor_calibration: Calibration
    fragment_calibration: Calibration
    threads: int | None

    @property
    def is_dda(self) -> bool:
        return self.store.metadata["acquisition"] == "dda"

    @property
    def precursor_ppm(self) -> float:
        return PRECURSOR_KERNEL * math.hypot(self.shape.ms1_ppm, self.precursor_calibration.spread)

    @property
    def fragment_ppm(self) -> float:
        return FRAGMENT_KERNEL * math.hypot(self.shape.ms2_ppm, self.fragment_calibration.spread)

    @cached_property
    def is_isolation_sharp(self) -> bool:
        """False for MSX and for diagonal or sliding windows, which pass precursors from outside the lane."""
        lanes = self.store.lanes_of("dia")
        if not lanes or self.store.metadata.get("msx", False):
            return False
        if self.store.scanning:
            return True
        return len(self.store.read(lanes[len(lanes) // 2], 0, SAMPLED_SCANS).isolated_low) == 0

    @cached_property
    def widths(self) -> PeakWidths:
        return measure_widths(self.precursors, self.store, self.shape)

    def _columns(self, candidates: pa.Table) -> _Columns:
        features, profile_row = np.unique(numbers(candidates["feature"]), return_inverse=True)
        profiles = profiles_or_usual(self.precursors, features, self.store, self.shape, self._usual, self.widths)
        place = (numbers(candidates[name]) for name in ("time", "mobility", "charge", "theoretical_mz"))
        residues = flat_column(candidates["residue_masses"])
        return _Columns._make([*place, folds_of(candidates), *residues, profiles, profile_row])

    def _task_inputs(self, columns: _Columns, task: Task, ppm: float) -> tuple[Points, Peptides]:
        rows, first = task.rows, columns.residue_start[task.rows]
        time, charge, mz = columns.time[rows], columns.charge[rows], columns.mz[rows]
        lengths = columns.residue_start[rows + 1] - first
        peptides = Peptides(
            time=time,
            mobility=columns.mobility[rows].astype(np.float64),
            charge=charge,
            mz=mz,
            fold=columns.fold[rows],
            residue_start=starts_of(lengths),
            masses=columns.masses[gather_ranges(first, lengths)],
            profile=columns.profiles[columns.profile_row[rows]],
            seconds=self.widths(time),
            neutrons=passed_isotopes(mz, charge, *isolation_of(self.store, task.lanes, mz))[1],
        )
        margin = TIME_REACH * peptides.seconds.max()
        peaks = read_view(self.store, task.lanes, time.min() - margin, time.max() + margin)
        return index_points(peaks, ppm), peptides

    def _envelopes(self, columns: _Columns, task: Task) -> Array:
        points, peptides = self._task_inputs(columns, task, self.precursor_ppm)
        shift = self.precursor_calibration.ppm(peptides.mz, peptides.time, peptides.fold)
        return measure_envelopes(points, peptides, shift, self.shape, self.precursor_ppm)

    def envelopes(self, candidates: pa.Table) -> dict[str, Array]:
        """MS1_EVIDENCE by name; nothing for a run without MS1."""
        time, faims, lanes = numbers(candidates["time"]), numbers(candidates["faims"]), self.store.lanes_of("ms1")
        tasks = [
            task
            for lane in lanes
            for task in split_in_time(
                self.store, (lane,), np.flatnonzero(faims == np.float32(self.store.lanes[lane].faims)), time
            )
        ]
        evidence, work = np.zeros(len(time), MS1_EVIDENCE), partial(self._envelopes, self._columns(candidates))
        for task, part in zip(tasks, map_in_order(work, tasks, self.threads), strict=True):
            evidence[task.rows] = part
        return by_name(evidence) if lanes else {}

    @cached_property
    def _usual(self) -> Array:
        return usual_profile(self.precursors, self.store, self.shape, self.widths)

    def _raw_ions(self, columns: _Columns, task: Task) -> tuple[MeasuredIons, Array]:
        points, peptides = self._task_inputs(columns, task, self.fragment_ppm)
        ions, tried = measure_ions(points, peptides, self.fragment_calibration, self.shape, self.fragment_ppm)
        if scanning := self.store.scanning:
            place_in_bins(ions, points, peptides, self.fragment_calibration, self.fragment_ppm, scanning.window)
        return ions, tried

    def _searched_ions(self, candidates: pa.Table) -> Measured:
        """A DDA scan has no chromatograms, so its ions are the search's matches, judged by their calibrated error."""
        row, slot, mz, ppm, intensity = matched_fragments(candidates)
        shift = self.fragment_calibration.ppm(mz, numbers(candidates["time"])[row], folds_of(candidates)[row])
        values, error = np.zeros(len(row), ION), (ppm - shift) / self.fragment_calibration.spread
        values["mz"], values["height"], values["mass_error"] = mz, intensity, error
        values["fit"] = 1 / (1 + error**2 / DDA_ERROR_TAIL)
        ions = MeasuredIons(starts_of(np.bincount(row, minlength=candidates.num_rows)), slot.astype(np.int16), values)
        return Measured(ions, values["fit"].copy(), np.zeros((2, candidates.num_rows)))

    def ions(self, candidates: pa.Table) -> Measured:
        """The b and y ions of each candidate, in the lanes that isolate it, at its time and mobility.

        A column `isolated_mz` chooses the lanes in place of the candidates' own m/z.
        """
        if self.is_dda:
            return self._searched_ions(candidates)
        mz = numbers(candidates["isolated_mz" if "isolated_mz" in candidates.column_names else "theoretical_mz"])
        place = (numbers(candidates[name]) for name in ("charge", "time", "mobility", "faims"))
        tasks = plan_tasks(self.store, mz, *place)
        parts = list(map_in_order(partial(self._raw_ions, self._columns(candidates)), tasks, self.threads))
        counts, windows = np.zeros(candidates.num_rows, np.int64), np.zeros((2, candidates.num_rows))
        for task, (part, _) in zip(tasks, parts, strict=True):
            counts[task.rows] = np.diff(part.start)
            low, high = isolation_of(self.store, task.lanes, mz[task.rows])
            windows[0, task.rows], windows[1, task.rows] = low - ISOTOPES_BELOW, high
        start, tried = starts_of(counts), sum((tried for _, tried in parts), np.zeros(1))
        ions = MeasuredIons(start, np.empty(start[-1], np.int16), np.empty(start[-1], ION))
        for task in reversed(tasks):
            part, rows = parts.pop()[0], gather_ranges(start[task.rows], counts[task.rows])
            ions.slot[rows], ions.values[rows] = part.slot, part.values
        return Measured(ions, ion_weights(ions, tried) if tasks else np.empty(0, np.float32), windows)
