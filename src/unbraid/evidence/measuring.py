"""Taking candidates to the raw data, a task of lanes and time at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.evidence.bin_profiles import place_in_bins
from unbraid.evidence.features import by_name
from unbraid.evidence.ion_sums import ion_rarity, ion_weights
from unbraid.evidence.ions import ION, MZ_BINS, TIME_REACH, MeasuredIons, Peptides, measure_ions
from unbraid.evidence.ms1 import MS1_EVIDENCE, measure_envelopes
from unbraid.evidence.phosphate_losses import sight_phosphate_losses
from unbraid.evidence.sightings import SIGHTING
from unbraid.models.mass_error import Calibration, folds_of, matched_fragments
from unbraid.models.peak_widths import PeakWidths
from unbraid.models.signal import SignalModel
from unbraid.raw.bands import around_precursors
from unbraid.raw.points import Points, index_points
from unbraid.raw.profiles import profiles_or_usual
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import (
    Reading,
    each_reading,
    isolation_of,
    passed_isotopes,
    plan_readings,
    read_view,
    split_in_time,
)
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.runtime.parcels import Shared
from unbraid.tables.columns import flat_column, numbers
from unbraid.tables.store import Peaks, RunStore

MEASURED_BY = ["time", "mobility", "faims", "charge", "theoretical_mz", "feature", "pair", "residue_masses"]  # columns
CLEAN_FIT = 0.04  # an ion that fits less gives no intensity
# Widths of the m/z kernels, in deviations of a point's calibrated error. Fitted on simulated runs.
PRECURSOR_KERNEL = 1.3
FRAGMENT_KERNEL = 1.2
DDA_ERROR_TAIL = 12  # in DDA an ion's fit halves where its squared error, in deviations, is this
SAMPLED_SCANS = 50  # enough to hold a peak
ISOTOPES_BELOW = 2  # Th below a window from which a precursor's isotopes still reach it


class Measured(NamedTuple):
    ions: MeasuredIons
    weights: Array  # of each ion
    windows: Array  # the lowest and the highest precursor m/z of the lanes that each candidate was read from

    def intensities(self, lengths: Array, usable: Array) -> tuple[Array, Array]:
        """Starts and values of the `fragment_intensity` column, from the clean ions among the `usable`."""
        start = starts_of(4 * (lengths - 1))
        owner = np.repeat(np.arange(len(lengths)), np.diff(self.ions.start))
        heights = np.zeros(start[-1], np.float32)
        clean = usable & (self.ions.values["fit"] > CLEAN_FIT)
        heights[start[owner[clean]] + self.ions.slot[clean]] = self.ions.values["height"][clean]
        return start, heights

    def take(self, rows: Array) -> "Measured":
        counts = np.diff(self.ions.start)[rows]
        own = gather_ranges(self.ions.start[rows], counts)
        ions = MeasuredIons(starts_of(counts), self.ions.slot.take(own), self.ions.values.take(own))
        return Measured(ions, self.weights.take(own), self.windows.take(rows, axis=1))

    @staticmethod
    def joined(parts: Sequence["Measured"]) -> "Measured":
        ions = MeasuredIons(
            starts_of(np.concatenate([np.diff(part.ions.start) for part in parts])),
            np.concatenate([part.ions.slot for part in parts]),
            np.concatenate([part.ions.values.view(np.float32) for part in parts]).view(ION),  # quicker than by field
        )
        weights = np.concatenate([part.weights for part in parts])
        return Measured(ions, weights, np.hstack([part.windows for part in parts]))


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
class Measurer(Shared):
    store: RunStore
    precursors: pa.Table  # features, in order of time
    model: SignalModel

    @property
    def shape(self) -> PeakShape:
        return self.model.shape

    @property
    def widths(self) -> PeakWidths:
        return self.model.widths

    @property
    def precursor_calibration(self) -> Calibration:
        return self.model.precursor_calibration

    @property
    def fragment_calibration(self) -> Calibration:
        return self.model.fragment_calibration

    @property
    def _margin(self) -> float:
        return TIME_REACH * self.shape.seconds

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

    def _columns(self, candidates: pa.Table) -> _Columns:
        features, profile_row = np.unique(numbers(candidates["feature"]), return_inverse=True)
        profiles = profiles_or_usual(
            self.precursors, features, self.store, self.shape, self.model.profile, self.widths.at
        )
        place = (numbers(candidates[name]) for name in ("time", "mobility", "charge", "theoretical_mz"))
        residues = flat_column(candidates["residue_masses"])
        return _Columns._make([*place, folds_of(candidates), *residues, profiles, profile_row])

    def _peptides(self, columns: _Columns, lanes: tuple[int, ...], rows: Array) -> Peptides:
        first = columns.residue_start[rows]
        lengths = columns.residue_start[rows + 1] - first
        charge = columns.charge[rows]
        mz = columns.mz[rows]
        return Peptides(
            time=columns.time[rows],
            mobility=columns.mobility[rows].astype(np.float64),
            charge=charge,
            mz=mz,
            fold=columns.fold[rows],
            residue_start=starts_of(lengths),
            masses=columns.masses[gather_ranges(first, lengths)],
            profile=columns.profiles[columns.profile_row[rows]],
            seconds=self.widths.at(columns.time[rows]),
            neutrons=passed_isotopes(mz, charge, *isolation_of(self.store, lanes, mz))[1],
        )

    def _peaks(self, columns: _Columns, reading: Reading, deviation: float = 0.0) -> Peaks:
        time = columns.time[reading.rows]
        margin = TIME_REACH * self.widths.at(time)
        return read_view(self.store, reading.lanes, (time - margin).min(), (time + margin).max(), deviation)

    def _band_envelopes(self, columns: _Columns, reading: Reading, points: Points, rows: Array) -> Array:
        peptides = self._peptides(columns, reading.lanes, reading.rows[rows])
        shift = self.precursor_calibration.ppm(peptides.mz, peptides.time, peptides.fold)
        return measure_envelopes(points, peptides, shift, self.shape, self.precursor_ppm)

    def _envelopes(self, columns: _Columns, reading: Reading) -> Array:
        evidence = np.zeros(len(reading.rows), MS1_EVIDENCE)
        work = partial(self._band_envelopes, columns, reading)
        mz = columns.mz[reading.rows]
        for rows, part in around_precursors(self._peaks(columns, reading), mz, self.precursor_ppm, work):
            evidence[rows] = part
        return evidence

    def envelopes(self, candidates: pa.Table) -> dict[str, Array]:
        """MS1_EVIDENCE by name; nothing for a run without MS1."""
        time = numbers(candidates["time"])
        faims = numbers(candidates["faims"])
        readings: list[Reading] = []
        for lane in self.store.lanes_of("ms1"):
            rows = np.flatnonzero(faims == np.float32(self.store.lanes[lane].faims))
            readings += split_in_time(self.store, (lane,), rows, time, self._margin)
        evidence = np.zeros(len(time), MS1_EVIDENCE)
        work = partial(self._envelopes, self._columns(candidates))
        for reading, part in each_reading(work, readings, self.store, time, self._margin):
            evidence[reading.rows] = part
        return by_name(evidence) if self.store.lanes_of("ms1") else {}

    def _raw_ions(self, columns: _Columns, expected: Array, reading: Reading) -> tuple[MeasuredIons, Array, Array]:
        points = index_points(self._peaks(columns, reading, self.shape.seconds), self.fragment_ppm)
        peptides = self._peptides(columns, *reading)
        sightings = expected.take(reading.rows, axis=0)
        limits = self.fragment_calibration, self.shape, self.fragment_ppm
        ions, tried = measure_ions(points, peptides, *limits, sightings)
        sight_phosphate_losses(points, peptides, *limits, sightings)
        if scanning := self.store.scanning:
            place_in_bins(ions, points, peptides, self.fragment_calibration, self.fragment_ppm, scanning.window)
        return ions, tried.astype(np.int32), sightings

    def _searched_ions(self, candidates: pa.Table) -> Measured:
        """A DDA scan has no chromatograms, so its ions are the search's matches, judged by their calibrated error."""
        row, slot, mz, ppm, intensity = matched_fragments(candidates)
        shift = self.fragment_calibration.ppm(mz, numbers(candidates["time"])[row], folds_of(candidates)[row])
        values = np.zeros(len(row), ION)
        error = (ppm - shift) / self.fragment_calibration.spread
        values["mz"] = mz
        values["height"] = intensity
        values["mass_error"] = error
        values["fit"] = 1 / (1 + error**2 / DDA_ERROR_TAIL)
        ions = MeasuredIons(starts_of(np.bincount(row, minlength=candidates.num_rows)), slot.astype(np.int16), values)
        return Measured(ions, values["fit"].copy(), np.zeros((2, candidates.num_rows)))

    def ions(self, candidates: pa.Table, sightings: Array | None = None) -> Measured:
        """The b and y ions of each candidate, in the lanes that isolate it, at its time and mobility.

        A column `isolated_mz` chooses the lanes in place of the candidates' own m/z. In DIA, `sightings` from
        `expected_sightings` are filled in.
        """
        return self._searched_ions(candidates) if self.is_dda else self._read_ions(candidates, sightings)[0]

    def _read_ions(self, candidates: pa.Table, sightings: Array | None = None) -> tuple[Measured, Array]:
        """Also returns how many ions were looked for, by `chance_bin`."""
        mz = numbers(candidates["isolated_mz" if "isolated_mz" in candidates.column_names else "theoretical_mz"])
        columns = self._columns(candidates)
        place = columns.charge, columns.time, columns.mobility, numbers(candidates["faims"])
        readings = plan_readings(self.store, self._margin, mz, *place)
        sightings = np.zeros((len(mz), 0), SIGHTING) if sightings is None else sightings
        work = partial(self._raw_ions, columns, sightings)
        parts = list(each_reading(work, readings, self.store, columns.time, self._margin))
        counts = np.zeros(candidates.num_rows, np.int64)
        windows = np.zeros((2, candidates.num_rows))
        tried = np.zeros(2 * MZ_BINS)
        for (lanes, rows), (part, own_tried, sighted) in parts:
            sightings.view(np.uint8)[rows] = sighted.view(np.uint8)
            counts[rows] = np.diff(part.start)
            low, high = isolation_of(self.store, lanes, mz[rows])
            windows[0, rows] = low - ISOTOPES_BELOW
            windows[1, rows] = high
            tried += own_tried
        start = starts_of(counts)
        ions = MeasuredIons(start, np.empty(start[-1], np.int16), np.empty(start[-1], ION))
        while parts:
            (_, rows), (part, *_) = parts.pop()
            places = gather_ranges(start[rows], counts[rows])
            ions.slot[places] = part.slot
            ions.values.put(places, part.values)
        return Measured(ions, ion_weights(ions, self.model.ion_rarity), windows), tried

    def with_ion_rarity(self, sample: pa.Table, others: pa.Table | None = None) -> tuple["Measurer", Measured]:
        """Learn what chance gives from a `sample` of all candidates. `others` are measured in the same reading."""
        others = sample.slice(0, 0) if others is None else others
        if self.is_dda:
            return self, self.ions(others)
        both = pa.concat_tables(table.select(MEASURED_BY) for table in (sample, others))
        measured, tried = self._read_ions(both)
        own = measured.take(np.arange(len(sample))).ions
        # The ions that are looked for are counted for both together, and spread over the bins alike.
        residues = np.diff(flat_column(both["residue_masses"])[0])
        tried *= residues[: len(sample)].sum() / max(residues.sum(), 1)
        measurer = replace(self, model=self.model._replace(ion_rarity=ion_rarity(own, tried)))
        return measurer, measured.take(np.arange(len(sample), len(both)))
