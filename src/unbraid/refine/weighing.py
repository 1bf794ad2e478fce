"""Gathering the candidates of one stretch of a run, and weighing each on its own."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from unbraid.evidence.expected_ions import prediction_evidence
from unbraid.evidence.features import Evidence
from unbraid.evidence.measuring import Measurer
from unbraid.evidence.ms1 import LARGEST_ERROR
from unbraid.evidence.next_window import next_window_evidence
from unbraid.evidence.place import plausible, precursor_evidence, predicted_place
from unbraid.evidence.precursor_search import with_precursors
from unbraid.evidence.sightings import expected_sightings, sightings_column
from unbraid.evidence.weighing import Stretch, Weighed, summed_evidence
from unbraid.models.intensities import predict_heights
from unbraid.models.motif import all_motif_odds
from unbraid.models.predictors import Predictors
from unbraid.models.residues import are_known_deltas
from unbraid.models.sequences import Sequences
from unbraid.peptides.forms import unpacked
from unbraid.peptides.index import PeptideIndex
from unbraid.refine.modified_forms import as_unmodified, modification_support
from unbraid.refine.second_pass.found import Found, proposed_candidates, without_spectra
from unbraid.refine.shifts import explained_by_mass
from unbraid.refine.simpler_forms import with_simpler_forms
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.tables.candidates import CANDIDATES
from unbraid.tables.columns import flat_column, list_column, numbers, with_columns
from unbraid.tables.parquet import open_table, read_rows, reading

SEARCHED_IONS = "fragment_intensity", "fragment_ppm"  # columns that only DDA needs; in DIA the ions are measured anew
# What a derived form has, as any other candidate gets it: its row among those forms, the residue that differs from its
# parent's, whether fragments lose a part of it, and the log odds that its b and y ions do not hold.
NOT_DERIVED: dict[str, np.generic] = {
    "derived": np.int32(-1),
    "changed_site": np.int8(-1),
    "is_labile": np.False_,
    "form_odds": np.float64(0),
}
WORKING_COLUMNS = ["predicted_heights", "changed_site", "is_labile", "form_odds"]  # which settling drops
OFF_DEVIATIONS = 5.0  # a precursor feature that lies further off confirms no mass
STRETCH_BITS = 32  # a competition of one is numbered by its stretch, and below these bits by its row
FIRST_OF_RELATIVES = 1 << 30
FIRST_OF_DERIVED = 1 << 31


@dataclass(frozen=True)
class Weigher(Shared):
    candidates: Path
    searched_time: Array  # of each row of that file
    least_odds: float  # for `plausible`
    found: Found | None  # by the second pass
    measurer: Measurer
    predictors: Predictors
    index: PeptideIndex
    favoured: Array  # the pairs of a joined library

    @property
    def time(self) -> Array:
        """Of all candidates, with those that will prove implausible or repeated."""
        return np.append(self.searched_time, self.found.proposals["time"] if self.found else [])

    def weigh(self, stretch: Stretch) -> Weighed:
        """In order of time."""
        candidates = with_precursors(_in_competitions(self._gathered(stretch), stretch), self.measurer)
        away = explained_by_mass(candidates, self.measurer, self.index)
        return self._weighed(candidates.filter(~away).combine_chunks() if away.any() else candidates)

    def _schema(self) -> pa.Schema:
        with open_table(self.candidates, CANDIDATES)[0] as file:
            return pa.schema(map(file.schema_arrow.field, self._columns(file)))

    def proposed(self, proposals: Array) -> pa.Table:
        """Candidates for `weigh_more`, from records of PROPOSAL."""
        return proposed_candidates(self.index, proposals, self._schema())

    def _alone(self, candidates: pa.Table, stretch: Stretch, first: int) -> pa.Table:
        contest = _unused_contests(stretch, first, len(candidates))
        return with_precursors(with_columns(candidates, {"contest": contest}), self.measurer)

    def weigh_more(self, candidates: pa.Table, stretch: Stretch) -> Weighed:
        """Further ones of a stretch, in their order, and each in a competition of its own."""
        return self._weighed(self._alone(candidates, stretch, FIRST_OF_RELATIVES))

    def weigh_derived(
        self, columns: dict[str, Array | pa.Array], heights: pa.Array, place: Evidence, rival: Array, stretch: Stretch
    ) -> Weighed:
        """The same for derived forms, whose parents tell their `heights` and what their `place` says.

        Each is in the competition of the row `rival`.
        """
        candidates = self._alone(without_spectra(columns, self._schema()), stretch, FIRST_OF_DERIVED)
        own = {name: np.asarray(columns[name], other.dtype) for name, other in NOT_DERIVED.items()}
        own |= {"predicted_heights": heights, "contest": numbers(candidates["contest"])[rival]}
        weighed = self._measured(with_columns(candidates, own), place | {"motif_odds": np.zeros(len(candidates))})
        return weighed._replace(evidence=weighed.evidence | as_unmodified(len(candidates)))

    def _columns(self, file: pq.ParquetFile) -> list[str]:
        return [name for name in file.schema_arrow.names if self.measurer.is_dda or name not in SEARCHED_IONS]

    def _gathered(self, stretch: Stretch) -> pa.Table:
        margin = self.found.reach(self.measurer.widths) if self.found else 0.0
        with open_table(self.candidates, CANDIDATES)[0] as file, reading(self.candidates, CANDIDATES):
            table = read_rows(file, stretch.holds(self.searched_time, margin), self._columns(file))
        table = plausible(self.predictors, table, self.least_odds)
        if self.found:
            table = self.found.added_to(table, stretch.begin - margin, stretch.end + margin, self.measurer)
        return with_simpler_forms(table, self.index)

    def _weighed(self, candidates: pa.Table) -> Weighed:
        sequences = Sequences.of(candidates)
        heights = list_column(sequences.slot_start, predict_heights(self.predictors.models.intensities, sequences))
        own = {name: np.full(len(candidates), value) for name, value in NOT_DERIVED.items()}
        return self._measured(with_columns(candidates, own | {"predicted_heights": heights}), self._place(candidates))

    def _measured(self, candidates: pa.Table, place: Evidence) -> Weighed:
        sequences = Sequences.of(candidates)
        heights = flat_column(candidates["predicted_heights"])[1]
        sightings = expected_sightings(sequences.slot_start, heights)
        measured = self.measurer.ions(candidates, sightings)
        candidates = with_columns(candidates, {"sightings": sightings_column(sightings)})
        none_shared = np.zeros(len(measured.weights), bool)
        support = modification_support(sequences, self.index.chemistry.fixed_mass, measured.ions, measured.weights)
        calibration = self.measurer.precursor_calibration
        reach = max(OFF_DEVIATIONS * calibration.spread, LARGEST_ERROR * self.measurer.precursor_ppm)
        evidence = (
            precursor_evidence(candidates, calibration, reach)
            | place
            | summed_evidence(self.measurer, measured, sequences, none_shared)
            | next_window_evidence(candidates, sequences, heights, measured, self.measurer)
            | prediction_evidence(sequences.slot_start, heights, measured.ions, measured.weights, none_shared)
            | self.measurer.envelopes(candidates)
            | {"modification_support": support}
        )
        if len(self.favoured):
            evidence["in_library"] = np.isin(numbers(candidates["pair"]), self.favoured)
        return Weighed(candidates, measured, {name: np.ascontiguousarray(values) for name, values in evidence.items()})

    def _has_unknown_modification(self, candidates: pa.Table) -> Array:
        rule, _ = unpacked(numbers(candidates["mods"]))
        is_known = np.append(are_known_deltas(self.index.chemistry.delta), True)
        return ~is_known[rule].all(axis=1) | (numbers(candidates["mass_shift"]) != 0)

    def _place(self, candidates: pa.Table) -> Evidence:
        """How well the precursor's time, mobility and charge fit the peptide, and that the motif."""
        sequences = Sequences.of(candidates, with_shifts=False)
        place = predicted_place(self.predictors, candidates, sequences, self._has_unknown_modification(candidates))
        return place | {"motif_odds": all_motif_odds(self.predictors.motif, sequences, numbers(candidates["decoy"]))}


def _unused_contests(stretch: Stretch, first: int, count: int) -> Array:
    return -1 - (stretch.number << STRETCH_BITS) - first - np.arange(count)


def _in_competitions(candidates: pa.Table, stretch: Stretch) -> pa.Table:
    """The stretch's own, in order of time. A spectrum with no precursor may hold several peptides, so each is alone."""
    time = numbers(candidates["time"])
    rows = np.flatnonzero(stretch.holds(time))
    candidates = candidates.take(rows[np.argsort(time[rows], kind="stable")]).combine_chunks()
    unused_numbers = _unused_contests(stretch, 0, len(candidates))
    alone = np.isnan(numbers(candidates["precursor_mz"]))
    return with_columns(candidates, {"contest": np.where(alone, unused_numbers, numbers(candidates["contest"]))})
