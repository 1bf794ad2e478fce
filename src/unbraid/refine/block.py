"""Refining the candidates of one stretch of a run."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from threadpoolctl import threadpool_limits

from unbraid.evidence.charge_states import other_charge
from unbraid.evidence.expected_ions import PREDICTION_EVIDENCE, compare_ions
from unbraid.evidence.ion_sums import ION_EVIDENCE, summarise
from unbraid.evidence.measuring import Measured, Measurer, Predictors
from unbraid.evidence.ownership import OWN_IONS, Rivals, share_out
from unbraid.evidence.place import predicted_place
from unbraid.evidence.precursor_search import with_precursors
from unbraid.models.mass_error import precursor_errors
from unbraid.models.motif import all_motif_odds
from unbraid.models.sequences import Sequences
from unbraid.peptides.index import PeptideIndex
from unbraid.refine.modified_forms import (
    explained_by_plain_form,
    matched_without_shift,
    modification_support,
    with_plain_forms,
)
from unbraid.refine.shifts import (
    calibrated_shifts,
    explained_by_context,
    explained_by_mass,
    shift_popularity,
)
from unbraid.runtime.kernels import Array
from unbraid.runtime.resources import side_by_side
from unbraid.settings import PercolateSettings, RefineSettings
from unbraid.statistics.rescore import Contest, rescore
from unbraid.statistics.robust import confident_targets
from unbraid.tables.candidates import HOST_COLUMNS
from unbraid.tables.columns import list_column, numbers, take_rows, with_columns
from unbraid.tables.groups import best_rows, group_numbers, ranks_in_groups

OWNER_FDR = 0.2
QUICK = PercolateSettings(folds=3, iterations=2, classifier="linear")
FEWEST_RIVALS, RIVALS_PER_OWNER = 10_000, 7  # weaker candidates than these have no chance, and are dropped
RECURRING = 1  # clear matches of other peptides that a shift needs before the second pass may claim it
NO_MS1_CORRELATION = 0.4
TWO_CHARGES = 3 / 2  # a window this wide, top over bottom, holds a peptide with two charges and with three
Evidence = dict[str, Array]


def _lead(score: Array, contest: Array) -> Array:
    """Each score less the best other one of its contest; 0 where there is no other."""
    rank, best, second = ranks_in_groups(contest, score), np.zeros(len(score)), np.full(len(score), np.nan)
    group = np.unique(contest, return_inverse=True)[1]
    best[group[rank == 0]], second[group[rank == 1]] = score[rank == 0], score[rank == 1]
    return np.nan_to_num(score - np.where(rank == 0, second[group], best[group]))


def _ion_evidence(sequences: Sequences, measured: Measured, shared: Array) -> Evidence:
    lengths = np.diff(sequences.start)
    evidence = dict(zip(ION_EVIDENCE, summarise(measured.ions, measured.worth, shared, lengths).T, strict=True))
    return evidence | {"ion_score": sum(evidence[name] for name in ION_EVIDENCE[:4]) / np.sqrt(lengths)}


def quick_scores(candidates: pa.Table, evidence: list[Array], fixed: Array, threads: int | None = 1) -> Array:
    """A cross-validated linear score."""
    contest = Contest(group_numbers(candidates, ["contest"]), numbers(candidates["decoy"]))
    with threadpool_limits(1, "blas"):
        return rescore(evidence, fixed, contest, numbers(candidates["pair"]), QUICK, threads=threads).score


@dataclass(frozen=True)
class Refiner:
    measurer: Measurer
    predictors: Predictors | None  # none where too few matches are clear
    index: PeptideIndex
    settings: RefineSettings

    def _place_evidence(self, candidates: pa.Table) -> Evidence:
        """How well the precursor's mass, time, mobility and charge fit the peptide."""
        calibration = self.measurer.precursor_calibration
        mz, time, ppm, fold = precursor_errors(candidates)
        left, shifted = ppm - calibration.ppm(mz, time, fold), numbers(candidates["mass_shift"]) != 0
        evidence = {
            "precursor_ppm": np.where(shifted, np.nan, ppm),
            "calibrated_ppm": np.where(shifted, np.nan, left),
            "precursor_error": np.log1p(np.where(shifted | np.isnan(left), 1.0, left / calibration.spread) ** 2 / 4),
            "has_no_precursor": np.isnan(ppm),
            "log_precursor_intensity": np.log1p(numbers(candidates["precursor_intensity"])),
        }
        if self.predictors:
            sequences = Sequences.of(candidates, with_shifts=False)
            evidence |= predicted_place(self.predictors.coordinates, candidates, sequences)
            evidence["motif_odds"] = all_motif_odds(self.predictors.motif, sequences)
        return evidence

    def _prediction_evidence(self, sequences: Sequences, measured: Measured, shared: Array) -> Evidence:
        if not self.predictors:
            return {}
        compared = compare_ions(sequences, self.predictors.intensities, measured.ions, measured.worth, shared)
        return dict(zip(PREDICTION_EVIDENCE, compared.T, strict=True))

    def _fixed_score(self, evidence: Evidence) -> Array:
        score = evidence["ion_score"] - 0.3 * evidence["precursor_error"]
        if self.predictors:
            score = (
                0.3 * score
                + 0.5 * evidence["consistent_worth"]
                - evidence["retention_error"]
                - evidence["mobility_error"]
            )
        return score + 0.5 * evidence.get("ms1_correlation", 0) + 0.5 * evidence.get("ms1_second_correlation", 0)

    def _strength(self, candidates: pa.Table, evidence: Evidence) -> Array:
        """A quick cross-validated score of the raw evidence alone, which decides who owns a peak.

        Of two that are alike, the one with a spectrum and the right isotope wins. A shift is one more free parameter,
        and pays for it.
        """
        columns = [values.astype(np.float32) for name, values in evidence.items() if not name.endswith("_ppm")]
        columns += [
            numbers(candidates[name])
            for name in ("log_length", "missed_cleavages", "modifications", "is_ragged", "parent_found")
        ]
        strength = quick_scores(candidates, columns, self._fixed_score(evidence), self.measurer.threads)
        strength = (
            strength + 0.15 * (numbers(candidates["spectrum"]) > 0) - 0.15 * numbers(candidates["has_isotope_error"])
        )
        return strength - (0.4 + 0.1 * np.abs(strength)) * numbers(candidates["is_shifted"])

    def _clear(self, candidates: pa.Table, strength: Array) -> Array:
        """The winners of contests that are strong enough to own peaks, decoys among them."""
        wins = ranks_in_groups(numbers(candidates["contest"]), strength) == 0
        # A strong precursor wins many spectra. Counted each time, it would let a crowd of chance matches in.
        rows = np.flatnonzero(wins)
        rows = rows[best_rows(group_numbers(candidates, ["pair", "decoy", "charge"])[rows], strength[rows])]
        confident = confident_targets(strength[rows], numbers(candidates["decoy"])[rows], OWNER_FDR)
        return wins & (strength >= strength[rows][confident].min(initial=np.inf))

    def _needs_precursor(self, measured: Measured, evidence: Evidence) -> Array:
        """Where fragments may be those of a relative or another charge state, an error that no decoy mimics.

        An all-ion window passes every charge of a peptide. In MSX, the other windows leak faint ions into some scans.
        """
        store, (low, high) = self.measurer.store, measured.windows
        all_ion = (high > TWO_CHARGES * low) & bool(store.lanes_of("ms1"))
        return all_ion | ((evidence["clear_ions"] < OWN_IONS) & store.metadata.get("msx", False))

    def _share_out(
        self,
        candidates: pa.Table,
        sequences: Sequences,
        measured: Measured,
        strength: Array,
        standing: Array,
        doubtful: Array,
    ) -> tuple[Array, Array, Array]:
        place = [numbers(candidates[name]) for name in ("time", "mobility", "theoretical_mz", "charge", "contest")]
        forms, peptides = (group_numbers(candidates, [name]) for name in ("modified_sequence", "sequence"))
        clear = self._clear(candidates, np.where(standing, strength, -1e9)) & standing
        shifted = numbers(candidates["mass_shift"]) != 0
        rivals = Rivals._make([*place, *measured.windows, forms, peptides, shifted, doubtful, clear])
        order, tolerance = np.argsort(-strength, kind="stable"), 1e-6 * self.measurer.fragment_ppm
        order = order[standing[order]][: FEWEST_RIVALS + RIVALS_PER_OWNER * clear.sum()]
        limits = self.measurer.shape, tolerance, self.settings.max_shared_evidence
        return share_out(rivals, sequences, measured.ions, measured.worth, order, *limits, self.measurer.threads)

    def refine(self, candidates: pa.Table) -> pa.Table:
        """The candidates that stand, in order of time, with their evidence."""
        measurer, threads = self.measurer, self.measurer.threads
        candidates = take_rows(candidates, np.argsort(numbers(candidates["time"]), kind="stable"), threads)
        # A spectrum with no precursor may hold several peptides, so its candidates are no alternatives.
        alone, row = np.isnan(numbers(candidates["precursor_mz"])), np.arange(candidates.num_rows)
        number = -1 - (np.rint(numbers(candidates["time"])[:1].sum()).astype(np.int64) << 32) - row
        candidates = with_columns(candidates, {"contest": np.where(alone, number, numbers(candidates["contest"]))})
        candidates = with_precursors(candidates, measurer)
        # Ragged forms are so many that fragments alone cannot vouch for one.
        unfounded = (numbers(candidates["is_ragged"]) > 0) & np.isnan(numbers(candidates["precursor_mz"]))
        unfounded &= bool(measurer.store.lanes_of("ms1"))
        if (away := unfounded | explained_by_mass(candidates, measurer, self.index)).any():
            candidates = take_rows(candidates, np.flatnonzero(~away), threads)

        sequences, measured = Sequences.of(candidates), measurer.ions(candidates)
        shared, shifted = np.zeros(len(measured.worth), bool), numbers(candidates["mass_shift"]) != 0
        form = sequences, self.index.chemistry.fixed_mass, numbers(candidates["theoretical_mz"])
        predicted, placed, summed, support = side_by_side(
            threads,
            partial(self._prediction_evidence, sequences, measured, shared),
            partial(self._place_evidence, candidates),
            partial(_ion_evidence, sequences, measured, shared),
            partial(modification_support, *form, *measured),
        )
        with_plain, doubtful = with_plain_forms(candidates, support)
        ms1 = measurer.envelopes(with_plain)
        evidence = placed | summed | predicted
        evidence |= {name: values[: len(shifted)] for name, values in ms1.items()} | {
            "modification_support": support.share
        }
        strength = self._strength(candidates, evidence)
        stays = ~explained_by_plain_form(support, shifted, ms1, doubtful)
        stays &= ~(evidence["has_no_precursor"] & self._needs_precursor(measured, evidence))
        stays &= ~matched_without_shift(candidates, evidence["ion_score"])
        stays &= ~explained_by_context(candidates, evidence, self._clear(candidates, strength), measurer.shape.seconds)
        if not measurer.is_dda:
            shared, stays, evidence["precursor_is_taken"] = self._share_out(
                candidates, sequences, measured, strength, stays, support.is_doubtful
            )
            predicted, summed, heights = side_by_side(
                threads,
                partial(self._prediction_evidence, sequences, measured, shared),
                partial(_ion_evidence, sequences, measured, shared),
                partial(measured.intensities, np.diff(sequences.start), ~shared),
            )
            evidence |= summed | predicted
            candidates = with_columns(candidates, {"fragment_intensity": list_column(*heights)})

        candidates, strength = candidates.drop_columns("fragment_ppm").filter(stays), strength[stays]
        evidence = {name: values[stays] for name, values in evidence.items()}
        (shift, reach), clear = calibrated_shifts(candidates, measurer), self._clear(candidates, strength)
        evidence |= {
            "refined_score": (
                score := self._fixed_score(evidence)
                - numbers(candidates["is_shifted"])
                + numbers(candidates["parent_found"])
            ),
            "refined_lead": _lead(score, numbers(candidates["contest"])),
            "from_second_pass": numbers(candidates["spectrum"]) == 0,
            "shift_popularity": shift_popularity(candidates, shift, reach, clear),
            "other_charge": other_charge(candidates, clear, measurer.shape.seconds),
        }
        lacks_ms1 = evidence["has_no_precursor"] & (evidence.get("ms1_correlation", 1) < NO_MS1_CORRELATION)
        columns = {"fdr_class": pc.if_else(lacks_ms1, "no MS1", candidates["fdr_class"]), "calibrated_shift": shift}
        if self.settings.protein_evidence:
            host = self.index.hosts(numbers(candidates["position"]))
            columns |= dict(zip(HOST_COLUMNS, np.array([host, self.index.host_lengths[host]], np.int32), strict=True))
        unheard_of = evidence["from_second_pass"] & (shift != 0) & (evidence["shift_popularity"] < np.log1p(RECURRING))
        return with_columns(
            candidates, columns | {name: values.astype(np.float32) for name, values in evidence.items()}
        ).filter(~unheard_of)
