"""Refining the candidates of one stretch of a run."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.evidence.bin_profiles import bin_evidence
from unbraid.evidence.charge_states import other_charge
from unbraid.evidence.expected_ions import prediction_evidence
from unbraid.evidence.features import Evidence
from unbraid.evidence.ion_sums import ion_evidence
from unbraid.evidence.mass_support import span_evidence
from unbraid.evidence.measuring import Measured, Measurer
from unbraid.evidence.next_window import next_window_evidence
from unbraid.evidence.ownership import Ownership, share_out
from unbraid.evidence.place import precursor_evidence, predicted_place
from unbraid.evidence.precursor_search import with_precursors
from unbraid.evidence.rivals import Rivals
from unbraid.evidence.strength import claims_of, confident_winners, fixed_score, lead, strength_of
from unbraid.models.charges import charge_classes
from unbraid.models.intensities import predict_heights
from unbraid.models.motif import all_motif_odds
from unbraid.models.predictors import Predictors
from unbraid.models.sequences import Sequences
from unbraid.peptides.index import PeptideIndex
from unbraid.refine.chimeras import second_competitions
from unbraid.refine.mass_rules import Isolation, MassVerdict, judge_masses
from unbraid.refine.modified_forms import (
    Support,
    explained_by_plain_form,
    matched_without_shift,
    modification_support,
    with_plain_forms,
)
from unbraid.refine.shifts import calibrated_shifts, explained_by_context, explained_by_mass, shift_popularity
from unbraid.runtime.kernels import Array, starts_of
from unbraid.runtime.resources import side_by_side
from unbraid.settings import RefineSettings
from unbraid.tables.candidates import PARENT_COLUMNS
from unbraid.tables.columns import list_column, numbers, take_rows, with_columns
from unbraid.tables.groups import group_numbers

SEARCHED_IONS = "fragment_intensity", "fragment_ppm"  # columns that only DDA needs; in DIA the ions are measured anew
FEWEST_RIVALS, RIVALS_PER_OWNER = 10_000, 7  # a budget: weaker candidates than these have no chance, and are dropped
RECURRING = 1  # confident matches of other peptides that a shift needs before the second pass may claim it
NO_MS1_CORRELATION = 0.4  # below this, MS1 shows nothing of a candidate; fitted on simulated runs


class Weighed(NamedTuple):
    """Candidates in order of time, with all that the raw points say of them."""

    table: pa.Table
    sequences: Sequences
    measured: Measured
    heights: Array  # predicted, by candidate and slot
    support: Support
    evidence: Evidence
    plain_form_wins: Array


@dataclass(frozen=True)
class Refiner:
    measurer: Measurer
    predictors: Predictors
    index: PeptideIndex
    settings: RefineSettings
    misfit_residues: str = ""  # those whose fixed modification the sample does not have

    def refine(self, candidates: pa.Table) -> pa.Table:
        """The candidates that stand, in order of time, with their evidence."""
        weighed, threads = self._weigh(self._with_precursors(self._in_competitions(candidates))), self.measurer.threads
        strength = strength_of(weighed.table, weighed.evidence, threads)
        weighed = weighed if self.measurer.is_dda else self._with_chimeras(weighed, strength)
        confident = confident_winners(weighed.table, strength)
        masses = self._judge_masses(weighed, confident)
        stands, is_distinct = (
            masses.stands & ~self._explained_otherwise(weighed, confident),
            np.ones(len(strength), bool),
        )
        if not self.measurer.is_dda:
            ownership = self._share_out(weighed, strength, stands)
            weighed = self._on_own_ions(weighed, ownership)
            masses = self._judge_masses(weighed, confident & ownership.stays)
            stands, is_distinct = ownership.stays & masses.stands, ownership.is_distinct
        verdicts = {"mass_is_confirmed": masses.is_confirmed, "tells_protein": masses.is_confirmed & is_distinct}
        table = with_columns(weighed.table, verdicts)
        table = take_rows(table.drop_columns(["fragment_ppm"] * self.measurer.is_dda), np.flatnonzero(stands), threads)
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

    def _with_precursors(self, candidates: pa.Table) -> pa.Table:
        """Look for the precursors that are missing, and drop shifts that are no modification."""
        candidates = with_precursors(candidates, self.measurer)
        away = explained_by_mass(candidates, self.measurer, self.index)
        return take_rows(candidates, np.flatnonzero(~away), self.measurer.threads) if away.any() else candidates

    def _weigh(self, candidates: pa.Table) -> Weighed:
        sequences, measured = Sequences.of(candidates), self.measurer.ions(candidates)
        none_shared = np.zeros(len(measured.weights), bool)
        fixed_mass, mz = self.index.chemistry.fixed_mass, numbers(candidates["theoretical_mz"])

        def by_predicted_ions() -> tuple[Array, Evidence]:
            heights = predict_heights(self.predictors.models.intensities, sequences)
            ions = measured.ions, measured.weights, none_shared
            return heights, prediction_evidence(sequences.slot_start, heights, *ions)

        placed, (heights, predicted), summed, spans, support = side_by_side(
            self.measurer.threads,
            partial(self._place_evidence, candidates),
            by_predicted_ions,
            partial(ion_evidence, measured.ions, measured.weights, none_shared, sequences.lengths),
            partial(span_evidence, measured.ions, measured.weights, none_shared, sequences),
            partial(modification_support, sequences, fixed_mass, mz, *measured),
        )
        summed |= spans
        summed |= next_window_evidence(candidates, sequences, heights, measured, self.measurer)
        if self.measurer.store.scanning:
            summed |= bin_evidence(measured.ions, measured.weights, none_shared)
        with_plain, doubtful = with_plain_forms(candidates, support)
        ms1 = self.measurer.envelopes(with_plain)
        evidence = placed | summed | predicted | {name: values[: len(mz)] for name, values in ms1.items()}
        evidence["modification_support"] = support.share
        plain_form_wins = explained_by_plain_form(support, numbers(candidates["mass_shift"]) != 0, ms1, doubtful)
        return Weighed(candidates, sequences, measured, heights, support, evidence, plain_form_wins)

    def _place_evidence(self, candidates: pa.Table) -> Evidence:
        """How well the precursor's mass, time, mobility and charge fit the peptide."""
        sequences = Sequences.of(candidates, with_shifts=False)
        return (
            precursor_evidence(candidates, self.measurer.precursor_calibration)
            | predicted_place(self.predictors, candidates, sequences)
            | {"motif_odds": all_motif_odds(self.predictors.motif, sequences)}
        )

    def _with_chimeras(self, weighed: Weighed, strength: Array) -> Weighed:
        confident, tolerance = confident_winners(weighed.table, strength), 1e-6 * self.measurer.fragment_ppm
        contest = second_competitions(weighed.table, weighed.measured, strength, confident, tolerance)
        return weighed._replace(table=with_columns(weighed.table, {"contest": contest}))

    def _explained_otherwise(self, weighed: Weighed, confident: Array) -> Array:
        """Candidates whose ions are likelier those of another form of the same peptide."""
        table, evidence = weighed.table, weighed.evidence
        return (
            weighed.plain_form_wins
            | matched_without_shift(table, evidence["ion_score"])
            | explained_by_context(table, evidence, confident, self.measurer.shape.seconds)
        )

    def _judge_masses(self, weighed: Weighed, confident: Array) -> MassVerdict:
        store, sequences = self.measurer.store, weighed.sequences
        isolation = Isolation(weighed.measured.windows, bool(store.lanes_of("ms1")), store.metadata.get("msx", False))
        charge_share = self.predictors.models.charge_share[sequences.fold, charge_classes(sequences)]
        holds_misfit = np.isin(sequences.letters, list(self.misfit_residues.encode()))
        suspect = np.diff(starts_of(holds_misfit)[sequences.start]) > 0
        suspect &= numbers(weighed.table["mass_shift"]) == 0  # an open search may have found the right mass
        return judge_masses(weighed.table, weighed.evidence, confident, isolation, charge_share, suspect)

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
            is_isolation_sharp=measurer.is_isolation_sharp,
            seconds=measurer.widths(numbers(table["time"])),
        )
        order = np.argsort(-strength, kind="stable")
        order = order[stands[order]][: FEWEST_RIVALS + RIVALS_PER_OWNER * may_own.sum()]
        claims = claims_of(strength, weighed.evidence, numbers(table["is_shifted"]))
        order = order[np.argsort(-claims[order], kind="stable")]
        limits = measurer.shape, 1e-6 * measurer.fragment_ppm, self.settings.max_shared_evidence
        return share_out(rivals, weighed.sequences, measured.ions, measured.weights, order, *limits, measurer.threads)

    def _on_own_ions(self, weighed: Weighed, ownership: Ownership) -> Weighed:
        """Weigh each candidate again, on the ions that stronger ones leave it."""
        sequences, measured, shared = weighed.sequences, weighed.measured, ownership.shared
        predicted, summed, heights, spans = side_by_side(
            self.measurer.threads,
            partial(
                prediction_evidence, sequences.slot_start, weighed.heights, measured.ions, measured.weights, shared
            ),
            partial(ion_evidence, measured.ions, measured.weights, shared, sequences.lengths),
            partial(measured.intensities, sequences.lengths, ~shared),
            partial(span_evidence, measured.ions, measured.weights, shared, sequences),
        )
        summed |= spans
        if self.measurer.store.scanning:
            summed |= bin_evidence(measured.ions, measured.weights, shared)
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
        fdr_class = pc.if_else(lacks_ms1, "no MS1", table["fdr_class"])
        fdr_class = pc.if_else(table["mass_is_confirmed"], fdr_class, "unconfirmed mass")
        columns = {"fdr_class": fdr_class, "calibrated_shift": shift}
        if self.settings.protein_evidence:
            parent = self.index.parent_proteins(numbers(table["position"]))
            parents = np.array([parent, self.index.parent_lengths[parent]], np.int32)
            columns |= dict(zip(PARENT_COLUMNS, parents, strict=True))
        columns |= {name: values.astype(np.float32) for name, values in evidence.items()}
        unheard_of = evidence["from_second_pass"] & (shift != 0) & (evidence["shift_popularity"] < np.log1p(RECURRING))
        table = with_columns(table, columns)
        return table.filter(~unheard_of) if unheard_of.any() else table
