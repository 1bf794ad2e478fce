"""Refining the candidates of one stretch of a run."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.evidence.charge_states import other_charge
from unbraid.evidence.expected_ions import prediction_evidence
from unbraid.evidence.features import Evidence
from unbraid.evidence.ion_sums import ion_evidence
from unbraid.evidence.measuring import Measured, Measurer, Predictors
from unbraid.evidence.ownership import OWN_IONS, Ownership, Rivals, share_out
from unbraid.evidence.place import precursor_evidence, predicted_place
from unbraid.evidence.precursor_search import with_precursors
from unbraid.evidence.strength import confident_winners, fixed_score, lead, strength_of
from unbraid.models.motif import all_motif_odds
from unbraid.models.sequences import Sequences
from unbraid.peptides.index import PeptideIndex
from unbraid.refine.modified_forms import (
    Support,
    explained_by_plain_form,
    matched_without_shift,
    modification_support,
    with_plain_forms,
)
from unbraid.refine.shifts import calibrated_shifts, explained_by_context, explained_by_mass, shift_popularity
from unbraid.runtime.kernels import Array
from unbraid.runtime.resources import side_by_side
from unbraid.settings import RefineSettings
from unbraid.tables.candidates import PARENT_COLUMNS
from unbraid.tables.columns import list_column, numbers, take_rows, with_columns
from unbraid.tables.groups import group_numbers

FEWEST_RIVALS, RIVALS_PER_OWNER = 10_000, 7  # a budget: weaker candidates than these have no chance, and are dropped
RECURRING = 1  # confident matches of other peptides that a shift needs before the second pass may claim it
NO_MS1_CORRELATION = 0.4  # below this, MS1 shows nothing of a candidate; fitted on simulated runs
TWO_CHARGES = 3 / 2  # a window this wide, top over bottom, holds a peptide with two charges and with three


class Weighed(NamedTuple):
    """Candidates in order of time, with all that the raw points say of them."""

    table: pa.Table
    sequences: Sequences
    measured: Measured
    support: Support
    evidence: Evidence
    plain_form_wins: Array


@dataclass(frozen=True)
class Refiner:
    measurer: Measurer
    predictors: Predictors | None  # none where too few matches are confident
    index: PeptideIndex
    settings: RefineSettings

    def refine(self, candidates: pa.Table) -> pa.Table:
        """The candidates that stand, in order of time, with their evidence."""
        weighed = self._weigh(self._with_founded_masses(self._in_competitions(candidates)))
        strength = strength_of(weighed.table, weighed.evidence, self.measurer.threads)
        stands = ~self._explained_otherwise(weighed, strength)
        if not self.measurer.is_dda:
            ownership = self._share_out(weighed, strength, stands)
            weighed, stands = self._on_own_ions(weighed, ownership), ownership.stays
        table = weighed.table.drop_columns("fragment_ppm").filter(stands)
        evidence = {name: values[stands] for name, values in weighed.evidence.items()}
        return self._with_context(table, evidence, strength[stands])

    def _in_competitions(self, candidates: pa.Table) -> pa.Table:
        """In order of time. A spectrum with no precursor may hold several peptides, which then do not compete."""
        order = np.argsort(numbers(candidates["time"]), kind="stable")
        candidates = take_rows(candidates, order, self.measurer.threads)
        first_second = np.rint(numbers(candidates["time"])[:1].sum()).astype(np.int64)
        unused_numbers = -1 - (first_second << 32) - np.arange(candidates.num_rows)
        alone = np.isnan(numbers(candidates["precursor_mz"]))
        return with_columns(candidates, {"contest": np.where(alone, unused_numbers, numbers(candidates["contest"]))})

    def _with_founded_masses(self, candidates: pa.Table) -> pa.Table:
        """Look for the precursors that are missing, and drop shifts that are no modification."""
        candidates = with_precursors(candidates, self.measurer)
        # Ragged forms are so many that fragments alone cannot vouch for one.
        unfounded = (numbers(candidates["is_ragged"]) > 0) & np.isnan(numbers(candidates["precursor_mz"]))
        unfounded &= bool(self.measurer.store.lanes_of("ms1"))
        away = unfounded | explained_by_mass(candidates, self.measurer, self.index)
        return take_rows(candidates, np.flatnonzero(~away), self.measurer.threads) if away.any() else candidates

    def _weigh(self, candidates: pa.Table) -> Weighed:
        sequences, measured = Sequences.of(candidates), self.measurer.ions(candidates)
        none_shared = np.zeros(len(measured.weights), bool)
        fixed_mass, mz = self.index.chemistry.fixed_mass, numbers(candidates["theoretical_mz"])
        predicted, placed, summed, support = side_by_side(
            self.measurer.threads,
            partial(self._prediction_evidence, sequences, measured, none_shared),
            partial(self._place_evidence, candidates),
            partial(ion_evidence, measured.ions, measured.weights, none_shared, sequences.lengths),
            partial(modification_support, sequences, fixed_mass, mz, *measured),
        )
        with_plain, doubtful = with_plain_forms(candidates, support)
        ms1 = self.measurer.envelopes(with_plain)
        evidence = placed | summed | predicted | {name: values[: len(mz)] for name, values in ms1.items()}
        evidence["modification_support"] = support.share
        plain_form_wins = explained_by_plain_form(support, numbers(candidates["mass_shift"]) != 0, ms1, doubtful)
        return Weighed(candidates, sequences, measured, support, evidence, plain_form_wins)

    def _place_evidence(self, candidates: pa.Table) -> Evidence:
        """How well the precursor's mass, time, mobility and charge fit the peptide."""
        evidence = precursor_evidence(candidates, self.measurer.precursor_calibration)
        if self.predictors:
            sequences = Sequences.of(candidates, with_shifts=False)
            evidence |= predicted_place(self.predictors.coordinates, candidates, sequences)
            evidence["motif_odds"] = all_motif_odds(self.predictors.motif, sequences)
        return evidence

    def _prediction_evidence(self, sequences: Sequences, measured: Measured, shared: Array) -> Evidence:
        if not self.predictors:
            return {}
        return prediction_evidence(sequences, self.predictors.intensities, measured.ions, measured.weights, shared)

    def _explained_otherwise(self, weighed: Weighed, strength: Array) -> Array:
        """Candidates whose ions are likelier those of another form of the same peptide."""
        table, evidence = weighed.table, weighed.evidence
        return (
            weighed.plain_form_wins
            | (evidence["has_no_precursor"] & self._needs_precursor(weighed.measured, evidence))
            | matched_without_shift(table, evidence["ion_score"])
            | explained_by_context(table, evidence, confident_winners(table, strength), self.measurer.shape.seconds)
        )

    def _needs_precursor(self, measured: Measured, evidence: Evidence) -> Array:
        """Where fragments may be those of a relative or another charge state, an error that no decoy mimics.

        An all-ion window passes every charge of a peptide. In MSX, the other windows leak faint ions into some scans.
        """
        store, (low, high) = self.measurer.store, measured.windows
        all_ion = (high > TWO_CHARGES * low) & bool(store.lanes_of("ms1"))
        return all_ion | ((evidence["clear_ions"] < OWN_IONS) & store.metadata.get("msx", False))

    def _share_out(self, weighed: Weighed, strength: Array, stands: Array) -> Ownership:
        """Give each peak to the strongest candidate that claims it."""
        table, measured, measurer = weighed.table, weighed.measured, self.measurer
        may_own = confident_winners(table, np.where(stands, strength, -1e9)) & stands
        window_low, window_high = measured.windows
        rivals = Rivals(
            time=numbers(table["time"]),
            mobility=numbers(table["mobility"]),
            mz=numbers(table["theoretical_mz"]),
            charge=numbers(table["charge"]),
            competition=numbers(table["contest"]),
            window_low=window_low,
            window_high=window_high,
            peptidoform=group_numbers(table, ["modified_sequence"]),
            peptide=group_numbers(table, ["sequence"]),
            shifted=numbers(table["mass_shift"]) != 0,
            doubtful=weighed.support.is_doubtful,
            may_own=may_own,
        )
        order = np.argsort(-strength, kind="stable")
        order = order[stands[order]][: FEWEST_RIVALS + RIVALS_PER_OWNER * may_own.sum()]
        limits = measurer.shape, 1e-6 * measurer.fragment_ppm, self.settings.max_shared_evidence
        return share_out(rivals, weighed.sequences, measured.ions, measured.weights, order, *limits, measurer.threads)

    def _on_own_ions(self, weighed: Weighed, ownership: Ownership) -> Weighed:
        """Weigh each candidate again, on the ions that stronger ones leave it."""
        sequences, measured, shared = weighed.sequences, weighed.measured, ownership.shared
        predicted, summed, heights = side_by_side(
            self.measurer.threads,
            partial(self._prediction_evidence, sequences, measured, shared),
            partial(ion_evidence, measured.ions, measured.weights, shared, sequences.lengths),
            partial(measured.intensities, sequences.lengths, ~shared),
        )
        return weighed._replace(
            table=with_columns(weighed.table, {"fragment_intensity": list_column(*heights)}),
            evidence=weighed.evidence | {"precursor_is_taken": ownership.precursor_is_taken} | summed | predicted,
        )

    def _with_context(self, table: pa.Table, evidence: Evidence, strength: Array) -> pa.Table:
        """Add what other candidates say of each one, and make columns of all the evidence."""
        (shift, reach), confident = calibrated_shifts(table, self.measurer), confident_winners(table, strength)
        score = fixed_score(evidence) - numbers(table["is_shifted"]) + numbers(table["parent_found"])
        evidence = evidence | {
            "refined_score": score,
            "refined_lead": lead(score, numbers(table["contest"])),
            "from_second_pass": numbers(table["spectrum"]) == 0,
            "shift_popularity": shift_popularity(table, shift, reach, confident),
            "other_charge": other_charge(table, confident, self.measurer.shape.seconds),
        }
        lacks_ms1 = evidence["has_no_precursor"] & (evidence.get("ms1_correlation", 1) < NO_MS1_CORRELATION)
        columns = {"fdr_class": pc.if_else(lacks_ms1, "no MS1", table["fdr_class"]), "calibrated_shift": shift}
        if self.settings.protein_evidence:
            parent = self.index.hosts(numbers(table["position"]))
            parents = np.array([parent, self.index.host_lengths[parent]], np.int32)
            columns |= dict(zip(PARENT_COLUMNS, parents, strict=True))
        columns |= {name: values.astype(np.float32) for name, values in evidence.items()}
        unheard_of = evidence["from_second_pass"] & (shift != 0) & (evidence["shift_popularity"] < np.log1p(RECURRING))
        return with_columns(table, columns).filter(~unheard_of)
