"""Learning a run's rules from its weighed candidates, and settling by them which of a stretch's stand."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.evidence.charge_states import other_charge
from unbraid.evidence.expected_ions import prediction_evidence
from unbraid.evidence.features import Evidence
from unbraid.evidence.measuring import Measurer
from unbraid.evidence.ms1 import precursor_support
from unbraid.evidence.ownership import Ownership
from unbraid.evidence.relatives import IonOdds
from unbraid.evidence.sightings import mark_shared, sightings_column, sightings_of
from unbraid.evidence.strength import claims_of, confident_strength, fit_strength, fixed_score, lead, strength_of, wins
from unbraid.evidence.weighing import (
    Standing,
    Stretch,
    Weighed,
    WeighedRun,
    leads_in_pairs,
    share_peaks,
    summed_evidence,
)
from unbraid.models.charges import charge_classes
from unbraid.models.predictors import Predictors
from unbraid.models.sequences import Sequences
from unbraid.peptides.columns import RAGGED_WITHOUT_MS1
from unbraid.peptides.index import PeptideIndex
from unbraid.refine.chimeras import second_competitions
from unbraid.refine.mass_rules import Isolation, MassVerdict, due_height, judge_masses
from unbraid.refine.modified_forms import behind_parents, change_evidence, matched_without_shift
from unbraid.refine.relatives import HOST_COLUMNS
from unbraid.refine.rules import Rules
from unbraid.refine.shifts import calibrated_shifts, explained_by_context
from unbraid.refine.unsearched_forms import leads_over_unsearched
from unbraid.refine.weighing import WORKING_COLUMNS
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.runtime.parcels import Shared
from unbraid.settings import RefineSettings
from unbraid.tables.candidates import PARENT_COLUMNS
from unbraid.tables.columns import flat_column, list_column, numbers, with_columns
from unbraid.tables.groups import group_numbers

SAMPLED_CANDIDATES = 80_000  # that the rules are learned from; a budget
SAMPLED_SLICES = 12  # of time, so that competitions stay whole and rivals together
FEWEST_RIVALS = 10_000  # in each of the run's stretches of 160 s; this and the next are budgets
RIVALS_PER_OWNER = 7
FEWEST_COMPARED_IONS = 2  # clear ones; a candidate with fewer lives on no other form's
DECISIVE_LEAD = 0.5  # about one clear ion
UNSEEN_PROTEIN_COST = 2.0  # in log odds: as much as a precursor, and less than a variant shows of its own
STRENGTH_PER_ODDS = 0.15  # about what the classifier gives for one clear ion
NO_MS1_CORRELATION = 0.4  # below this, MS1 shows nothing of a candidate; fitted on simulated runs


def _lose_their_spectrum(contest: Array, ownership: Ownership) -> Array:
    """Alternatives take no ions from each other, and rescoring cannot choose between relatives, so this does."""
    better, lead, _ = ownership.relatives
    return (lead < -DECISIVE_LEAD) & (contest[better] == contest) & ownership.stays[better]


def _is_derived(table: pa.Table) -> Array:
    return numbers(table["derived"]) >= 0


def _strength(rules: Rules, weighed: Weighed) -> Array:
    odds = numbers(weighed.table["form_odds"])
    return strength_of(rules.scorer, weighed.table, weighed.evidence) + STRENGTH_PER_ODDS * odds


def _odds(weighed: Weighed) -> IonOdds:
    return IonOdds.of(weighed.measured.ions, weighed.measured.weights, *flat_column(weighed.table["predicted_heights"]))


@dataclass(frozen=True)
class Settler(Shared):
    measurer: Measurer
    predictors: Predictors
    index: PeptideIndex
    settings: RefineSettings
    misfit_residues: str = ""  # those whose fixed modification the sample does not have
    has_derived: bool = False  # whether any stretch has derived forms, so that all get their evidence
    found_proteins: Array | None = None  # those with several peptides that own a peak

    def knowing(self, owners: pa.Table) -> "Settler":
        """A target and its decoy count as one peptide of their protein, so no label is read."""
        if not self.settings.protein_evidence:
            return self
        first = np.unique(numbers(owners["pair"]), return_index=True)[1]
        proteins, peptides = np.unique(
            self.index.parent_proteins(numbers(owners["position"])[first]), return_counts=True
        )
        return replace(self, found_proteins=proteins[peptides > 1])

    def learn(self, run: WeighedRun, budgets: int) -> Rules:
        """From slices of time all along the run, which has so many `budgets` of FEWEST_RIVALS."""
        share = min(SAMPLED_CANDIDATES / max(sum(stretch.candidates for stretch in run.stretches), 1), 1.0)
        period = max(np.ptp(self.measurer.store.times), 1.0) / SAMPLED_SLICES
        sample = run.sample(lambda time: time / period % 1 <= share)
        table = sample.table
        scorer = fit_strength(table, sample.evidence)
        strength = strength_of(scorer, table, sample.evidence)
        confident_from = confident_strength(table, strength)
        confident = wins(table, strength) & (strength >= confident_from)
        rules = Rules(scorer, confident_from, confident_from, -np.inf, np.inf)
        due = np.inf if self.measurer.is_dda else self._due_height(rules, sample)
        passes = self._passes(sample, Sequences.of(table), confident, due)
        standing = np.where(passes, strength, -np.inf)
        owner_from = confident_strength(table, standing)
        owners = np.count_nonzero(passes & wins(table, standing) & (strength >= owner_from))
        rivals = int(share * budgets * FEWEST_RIVALS) + RIVALS_PER_OWNER * owners
        rival_from = np.sort(strength[passes])[-rivals] if 0 < rivals < passes.sum() else -np.inf
        return Rules(scorer, confident_from, owner_from, float(rival_from), due)

    def _due_height(self, rules: Rules, sample: Weighed) -> float:
        """Learned from the better half of the owners, as a weak one's highest ion is often there by chance."""
        strong, strength, _, is_owner = self._strong(rules, sample)
        is_sure = is_owner & (strength >= np.median(strength[is_owner])) if is_owner.any() else is_owner
        return due_height(strong.evidence, is_sure, self._is_survivor(strong.table))

    def _is_survivor(self, table: pa.Table) -> Array:
        """Whether its precursor feature is one that MS1 missed."""
        ms1 = self.measurer.store.lanes_of("ms1")
        is_missed = ~np.isin(numbers(self.measurer.precursors["lane"]), ms1) & bool(ms1)
        return np.append(is_missed, False)[numbers(table["feature"])]

    def settle(self, rules: Rules, weighed: Weighed, stretch: Stretch) -> pa.Table:
        """The stretch's candidates that stand, in order of time, with their evidence."""
        strength = _strength(rules, weighed)
        if not self.measurer.is_dda:
            weighed = self._with_chimeras(weighed, strength, rules)
        sequences = Sequences.of(weighed.table)
        confident = wins(weighed.table, strength) & (strength >= rules.confident_strength)
        passes = self._passes(weighed, sequences, confident, rules.due_height)
        if self.measurer.is_dda:
            rows = np.flatnonzero(passes)
            weighed = weighed.take(rows)
            is_distinct = np.ones(len(rows), bool)
        else:
            ownership = self._share_peaks(weighed, sequences, strength, passes, rules)
            rows = np.flatnonzero(ownership.stays & ~_lose_their_spectrum(numbers(weighed.table["contest"]), ownership))

            weighed = self._on_own_ions(weighed, ownership, rows)
            is_distinct = ownership.relatives.is_distinct[rows]
        masses = self._judge_masses(weighed, sequences.take(rows), rules.due_height)
        tells_protein = masses.is_confirmed & is_distinct & ~_is_derived(weighed.table)
        verdicts = {"mass_is_confirmed": masses.is_confirmed, "tells_protein": tells_protein}
        table = with_columns(weighed.table, verdicts)
        table = table.drop_columns(WORKING_COLUMNS + ["fragment_ppm"] * self.measurer.is_dda).filter(masses.passes)
        evidence = {name: values[masses.passes] for name, values in weighed.evidence.items()}
        table = self._with_context(table, evidence, strength[rows][masses.passes], rules)
        return table.filter(stretch.holds(numbers(table["time"])))

    def _with_chimeras(self, weighed: Weighed, strength: Array, rules: Rules) -> Weighed:
        tolerance = 1e-6 * self.measurer.fragment_ppm
        contest = second_competitions(weighed.table, weighed.measured, strength, rules.confident_strength, tolerance)
        return weighed._replace(table=with_columns(weighed.table, {"contest": contest}))

    def _passes(self, weighed: Weighed, sequences: Sequences, confident: Array, due: float) -> Array:
        """Those with evidence for their mass, whose ions are not likelier those of another form of the peptide."""
        table, _, evidence = weighed
        explained_otherwise = (
            (self._leads_over_unsearched(weighed) < -DECISIVE_LEAD)
            | matched_without_shift(table, evidence["ion_score"])
            | explained_by_context(table, evidence, confident, self.measurer.shape.seconds)
        )
        return self._judge_masses(weighed, sequences, due).passes & ~explained_otherwise

    def _leads_over_unsearched(self, weighed: Weighed) -> Array:
        is_compared = (weighed.evidence["clear_ions"] >= FEWEST_COMPARED_IONS) & ~_is_derived(weighed.table)
        if self.measurer.is_dda:
            is_compared &= numbers(weighed.table["isotope_error"]) > 0
        rows = np.flatnonzero(is_compared)
        return leads_over_unsearched(self.measurer, self.index.chemistry.fixed_mass, weighed, _odds(weighed), rows)

    def _strong(self, rules: Rules, weighed: Weighed) -> tuple[Weighed, Array, Array, Array]:
        """The strong candidates, their strength, the ions that a stronger one owns, and which keep their peaks."""
        strength = _strength(rules, weighed)
        rows = np.flatnonzero(strength >= rules.owner_strength)
        weighed = weighed.take(rows)
        strength = strength[rows]
        sequences = Sequences.of(weighed.table)
        passes = self._passes(weighed, sequences, wins(weighed.table, strength), rules.due_height)
        shared, stays, *_ = self._share_peaks(weighed, sequences, strength, passes, rules)
        return weighed, strength, shared, stays & wins(weighed.table, np.where(stays, strength, -np.inf))

    def owners(self, rules: Rules, weighed: Weighed, stretch: Stretch) -> pa.Table:
        """The strong candidates that keep their peaks, decoys among them, with their strength, window and ions."""
        weighed, strength, shared, is_owner = self._strong(rules, weighed)
        sequences = Sequences.of(weighed.table)
        low, high = weighed.measured.windows
        columns = {
            "strength": strength,
            "window_low": low,
            "window_high": high,
            "fragment_intensity": list_column(*weighed.measured.intensities(sequences.lengths, ~shared)),
            "log_top_height": weighed.evidence["log_top_height"],
        }
        table = with_columns(weighed.table, columns)
        is_owner &= stretch.holds(numbers(table["time"]))
        return table.select(
            list(dict.fromkeys([*HOST_COLUMNS, *columns, "predicted_heights", "precursor_intensity"]))
        ).filter(is_owner)

    def against_hosts(self, rules: Rules, weighed: Weighed) -> Array:
        """The strength of the first half of the candidates; -inf unless one passes and leads its twin in the second."""
        strength = _strength(rules, weighed)
        none = np.zeros(len(strength), bool)
        passes = self._passes(weighed, Sequences.of(weighed.table), none, rules.due_height)
        rows, hosts = np.split(np.arange(len(strength)), 2)
        standing = self._standing(weighed, rows, none)
        leads = leads_in_pairs(self.measurer, weighed.table, weighed.measured, standing, rows, hosts)
        return np.where(passes[rows] & (leads > 0), strength[rows], -np.inf)

    def _standing(self, weighed: Weighed, order: Array, may_own: Array) -> Standing:
        table, _, evidence = weighed
        misplacement = evidence["retention_error"] + evidence["mobility_error"] - numbers(table["form_odds"])
        if self.found_proteins is not None:
            is_found = np.isin(self.index.parent_proteins(numbers(table["position"])), self.found_proteins)
            misplacement = misplacement + UNSEEN_PROTEIN_COST * ~is_found
        return Standing(
            order=order,
            odds=_odds(weighed),
            may_own=may_own,
            competition=numbers(table["contest"]),
            peptidoform=group_numbers(table, ["modified_sequence"]),
            peptide=group_numbers(table, ["sequence"]),
            shifted=numbers(table["mass_shift"]) != 0,
            misplacement=misplacement.astype(np.float32),
            is_certain=np.zeros(len(table), bool),
            precursor=precursor_support(evidence, len(table)),
            modifications=numbers(table["variable_mods"]),
        )

    def _judge_masses(self, weighed: Weighed, sequences: Sequences, due: float) -> MassVerdict:
        store = self.measurer.store
        isolation = Isolation(weighed.measured.windows, bool(store.lanes_of("ms1")), store.metadata.get("msx", False))
        charge_share = self.predictors.models.charge_share[sequences.fold, charge_classes(sequences)]
        holds_misfit = np.isin(sequences.letters, list(self.misfit_residues.encode()))
        suspect = np.diff(starts_of(holds_misfit)[sequences.start]) > 0
        suspect &= numbers(weighed.table["mass_shift"]) == 0  # an open search may have found the right mass
        is_survivor = self._is_survivor(weighed.table)
        return judge_masses(weighed.table, weighed.evidence, due, isolation, charge_share, suspect, is_survivor)

    def _share_peaks(
        self, weighed: Weighed, sequences: Sequences, strength: Array, passes: Array, rules: Rules
    ) -> Ownership:
        table = weighed.table
        order = np.flatnonzero(passes & (strength >= rules.rival_strength))
        claims = claims_of(strength, weighed.evidence, numbers(table["is_shifted"]))
        may_own = passes & wins(table, np.where(passes, strength, -np.inf)) & (strength >= rules.owner_strength)
        behind = np.empty(0, np.int64)
        if self.has_derived:
            claims, behind = behind_parents(weighed, claims, passes, self.measurer.shape.seconds)
        standing = self._standing(weighed, order[np.argsort(-claims[order], kind="stable")], may_own)
        standing.shifted[behind] = True  # like a free shift, such a form beats no relative
        most_shared = self.settings.max_shared_evidence
        return share_peaks(self.measurer, table, weighed.measured, sequences, standing, most_shared)

    def _on_own_ions(self, weighed: Weighed, ownership: Ownership, rows: Array) -> Weighed:
        """Weigh some candidates again, on the ions that stronger ones leave them."""
        start = weighed.measured.ions.start
        shared = ownership.shared[gather_ranges(start[rows], np.diff(start)[rows])]
        table, measured, evidence = weighed.take(rows)
        sequences = Sequences.of(table)
        slot_start, heights = flat_column(table["predicted_heights"])
        evidence |= {"precursor_is_taken": ownership.precursor_is_taken[rows]}
        evidence |= summed_evidence(self.measurer, measured, sequences, shared)
        evidence |= prediction_evidence(slot_start, heights, measured.ions, measured.weights, shared)
        if self.has_derived:
            evidence |= change_evidence(numbers(table["changed_site"]), slot_start, heights, measured, shared)
        intensity = list_column(*measured.intensities(sequences.lengths, ~shared))
        sightings = sightings_of(table["sightings"])
        mark_shared(sightings, measured.ions.start, measured.ions.slot, shared)
        columns = {"fragment_intensity": intensity, "sightings": sightings_column(sightings)}
        return Weighed(with_columns(table, columns), measured, evidence)

    def _with_context(self, table: pa.Table, evidence: Evidence, strength: Array, rules: Rules) -> pa.Table:
        """Add what other candidates say of each one, and make columns of all the evidence."""
        confident = wins(table, strength) & (strength >= rules.owner_strength)
        score = fixed_score(evidence) - numbers(table["is_shifted"]) + numbers(table["parent_found"])
        evidence = evidence | {
            "refined_score": score,
            "refined_lead": lead(score, numbers(table["contest"])),
            "from_second_pass": numbers(table["spectrum"]) == 0,
            "shift_popularity": np.zeros(len(table)),  # which only the whole run can tell
            "other_charge": other_charge(table, confident, self.measurer.shape.seconds),
        }
        lacks_ms1 = evidence["has_no_precursor"] & (evidence.get("ms1_correlation", 1) < NO_MS1_CORRELATION)
        fdr_class = pc.if_else(lacks_ms1, "no MS1", table["fdr_class"])
        fdr_class = pc.if_else(table["mass_is_confirmed"], fdr_class, "unconfirmed mass")
        # The decoys of derived forms show a wrong mass themselves.
        keeps_class = _is_derived(table) | self.index.is_separate(numbers(table["position"]))
        fdr_class = pc.if_else(keeps_class, table["fdr_class"], fdr_class)
        # Any longer form has a ragged one's ions, so those that only ions speak for have far more errors.
        is_bare = _is_derived(table) & (numbers(table["is_ragged"]) > 0) & lacks_ms1
        fdr_class = pc.if_else(is_bare, RAGGED_WITHOUT_MS1, fdr_class)
        columns = {"fdr_class": fdr_class, "calibrated_shift": calibrated_shifts(table, self.measurer)[0]}
        if self.settings.protein_evidence:
            parent = self.index.parent_proteins(numbers(table["position"]))
            parents = np.array([parent, self.index.parent_lengths[parent]], np.int32)
            columns |= dict(zip(PARENT_COLUMNS, parents, strict=True))
        columns |= {name: values.astype(np.float32) for name, values in evidence.items()}
        return with_columns(table, columns | {"is_confident": confident, "strength": strength.astype(np.float64)})
