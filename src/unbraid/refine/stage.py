"""The refine stage."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.evidence.ion_network import IonNetworks
from unbraid.evidence.measuring import Measurer
from unbraid.evidence.place import least_odds
from unbraid.evidence.rivals import FLANKS
from unbraid.evidence.weighing import Stretch, Weighed, WeighedRun
from unbraid.models.predictors import PeptideModels, Predictors, adapt, calibrated, shipped_models
from unbraid.models.signal import log_calibration, mass_warnings
from unbraid.models.stored import NO_PAIRS, read_favoured, read_models, write_run_model
from unbraid.models.study_shifts import StudyShift, recurring_shifts
from unbraid.peptides.index import PeptideIndex
from unbraid.peptides.relatives import RELATIVES_MEASURED
from unbraid.raw.views import run_stretches
from unbraid.refine.derived.candidates import Derived
from unbraid.refine.derived.changes import Changes, wanted_kinds
from unbraid.refine.derived.expecting import Expectations
from unbraid.refine.derived.families import Families
from unbraid.refine.derived.learning import Learned
from unbraid.refine.derived.parents import parents_of
from unbraid.refine.fixed_modifications import find_misfits
from unbraid.refine.inputs import calibrated_measurer, check_index, check_origin
from unbraid.refine.ion_odds import example_strengths, learn_ion_networks, with_ion_odds
from unbraid.refine.learning import (
    Confident,
    Searched,
    confident_by_evidence,
    measured_examples,
    motif_of,
    read_searched,
    refined_examples,
)
from unbraid.refine.observed_shifts import observed_shifts
from unbraid.refine.recurrence import ConfidentShifts, with_popularity
from unbraid.refine.relatives import best_of_precursors
from unbraid.refine.rules import Rules, RunModel
from unbraid.refine.second_pass.found import Found
from unbraid.refine.second_pass.priors import fit_priors, with_library_odds
from unbraid.refine.second_pass.proposals import Proposer
from unbraid.refine.second_pass.rough_models import fit_rough_models
from unbraid.refine.second_pass.sought_forms import SoughtForms, database_forms
from unbraid.refine.second_round import MadeUpScores, with_relatives
from unbraid.refine.settling import Settler
from unbraid.refine.weighing import Weigher
from unbraid.runtime.files import refuse_overwrite, scratch_beside
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Parcel, pack
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.tasks import meanwhile, workers
from unbraid.settings import RefineSettings, derived_kinds
from unbraid.tables.candidates import CANDIDATES, with_evidence
from unbraid.tables.columns import numbers
from unbraid.tables.examples import MODELS
from unbraid.tables.features import FeatureFile
from unbraid.tables.parquet import Metadata, read_metadata, read_table
from unbraid.tables.splicing import write_in_tasks
from unbraid.tables.store import RunStore

ENOUGH_TO_LEARN = 1200  # with fewer clear matches, a first round of refining finds more to learn from
FEWEST_SEARCHED = 10_000  # candidates of the search that are weighed in each stretch; this and the next are budgets
SEARCHED_PER_MATCH = 8
ROWS_PER_GROUP = 25_000  # a budget
RAREST_IN_RUN = 0.001  # the second pass seeks a charge that this share of the clear matches have; a budget
TWO_CHARGES = 3 / 2  # a window this wide, top over bottom, holds a peptide with two charges and with three
UNMEASURED_CHARGES = (
    "The run has no MS1, and its windows pass several charge states of a peptide. Where no unfragmented precursor is "
    "seen, the charge and m/z that are reported are the likeliest ones, and not measured."
)
NO_DERIVED_FORMS = (
    "Derived forms are not sought in this run, as {}. It has only the shifts and the ends that the search itself "
    "allows."
)
Parts = Iterator[Callable[[], pa.Table]]  # each makes the candidates of one stretch, once
log = logging.getLogger(__name__)


class _Settled(NamedTuple):
    """One stretch's candidates that stand, and what the whole run needs of the confident ones."""

    candidates: Parcel[pa.Table]
    shifts: ConfidentShifts
    winners: pa.Table  # but for derived forms
    derived: Array  # the rows of those, if their mass is confirmed
    example_strengths: Array


def _set_aside(settler: Settler, rules: Rules, scratch: Path, weighed: Weighed, stretch: Stretch) -> _Settled:
    settled = settler.settle(rules, weighed, stretch)
    is_confident = numbers(settled["is_confident"])
    derived = numbers(settled["derived"])
    winners = settled.select(["modified_sequence", "charge", "decoy", "strength"]).filter(is_confident & (derived < 0))
    derived = derived[is_confident & (derived >= 0) & numbers(settled["mass_is_confirmed"])]
    return _Settled(pack(settled, scratch), ConfidentShifts.of(settled), winners, derived, example_strengths(settled))


def _finished(
    settled: Parcel[pa.Table],
    shifts: ConfidentShifts,
    learned: Learned | None,
    networks: IonNetworks | None,
    measurer: Measurer,
) -> pa.Table:
    table = with_ion_odds(with_popularity(settled.taken(), shifts, measurer), networks)
    return (learned.applied_to(table) if learned else table).drop_columns(["is_confident", "strength", "derived"])


@dataclass(frozen=True)
class _Refinement:
    candidates: Path
    searched: Searched
    search: Metadata  # its settings
    traced: FeatureFile
    measurer: Measurer
    index: PeptideIndex
    settings: RefineSettings
    shifts: list[StudyShift]
    favoured: Array  # the pairs of a joined library
    scratch: Path

    @cached_property
    def _stretches(self) -> list[tuple[float, float]]:
        """Those that the budgets are counted in."""
        return run_stretches(self.measurer.store, FLANKS * self.measurer.shape.seconds)

    def _least_odds(self, predictors: Predictors, confident: Confident) -> float:
        wanted = FEWEST_SEARCHED * len(self._stretches) + SEARCHED_PER_MATCH * len(confident.targets)
        return least_odds(predictors, self.searched.sample, wanted / max(len(self.searched.time), 1))

    @cached_property
    def _has_second_pass(self) -> bool:
        return {"on": True, "off": False, "auto": self.search["method"] == "hybrid"}[self.settings.second_pass]

    @cached_property
    def _derived_kinds(self) -> set[str]:
        """Left to `auto`, they are sought where the second pass is."""
        if derived_kinds(self.settings.derived_forms) == {"auto"} and (
            self.measurer.is_dda or not self._has_second_pass
        ):
            return set()
        return wanted_kinds(self.settings, self.search, self.index)

    def _derived(self, owners: pa.Table, predictors: Predictors) -> Derived | None:
        changes = Changes.of(self._derived_kinds, self.index, self.settings, self.search, self.shifts)
        if not changes.each or predictors.gradient.spread == np.inf:
            return None
        families = Families(changes, parents_of(owners, self.index, predictors))
        return Derived.found(Expectations(families, predictors, self.measurer))

    def _settled(
        self, settler: Settler, least: float, found: Found | None, *, is_final: bool
    ) -> tuple[Rules, Parts, Metadata]:
        """The rules that the candidates teach, those of each stretch that stand, and how relatives fare."""
        measurer = self.measurer
        known = measurer, settler.predictors, self.index, self.favoured
        weigher = Weigher(self.candidates, self.searched.time, least, found, *known)
        weighed = WeighedRun.of(measurer, weigher.time, weigher.weigh, self.scratch, "refine")
        rules = settler.learn(weighed, len(self._stretches))
        made_up = MadeUpScores(np.empty(0), np.empty(0))
        derived = None
        if not measurer.is_dda:
            owners = best_of_precursors(pa.concat_tables(weighed.settled(partial(settler.owners, rules))))
            settler = settler.knowing(owners)
            weighed, made_up = with_relatives(weighed, owners, weigher, settler, rules, self.scratch)
            derived = self._derived(owners, settler.predictors) if is_final else None
        if derived:
            weighed = weighed.extended(partial(derived.weigh, weigher), self.scratch, derived.replaces)[0]
            settler = replace(settler, has_derived=True)
        settled = list(weighed.settled(partial(_set_aside, settler, rules, self.scratch)))
        shifts = ConfidentShifts(*map(np.concatenate, zip(*(own.shifts for own in settled), strict=True)))
        learned = Learned.of(derived, np.concatenate([own.derived for own in settled])) if derived else None
        winners = best_of_precursors(pa.concat_tables(own.winners for own in settled))
        parcels = [own.candidates for own in settled]
        strengths = [own.example_strengths for own in settled]
        networks = learn_ion_networks(measurer, parcels, strengths, len(winners)) if is_final else None
        parts = (partial(_finished, parcel, shifts, learned, networks, measurer) for parcel in parcels)
        return rules, parts, made_up.summary(winners)

    def _learned(self, examples: pa.Table, models: PeptideModels) -> Predictors:
        return calibrated(adapt(models, examples), examples, motif_of(examples, self.searched))

    def _teachers(self, examples: pa.Table, models: PeptideModels) -> tuple[Confident, pa.Table, Predictors | None]:
        """The matches to learn from, as such and as examples; and their predictors, if those are known already."""
        confident = self.searched.confident
        if len(confident.targets) >= ENOUGH_TO_LEARN or self.measurer.is_dda:
            return confident, examples, None
        predictors = self._learned(examples, models)
        settler = Settler(self.measurer, predictors, self.index, self.settings)
        refined = self._settled(settler, self._least_odds(predictors, confident), None, is_final=False)[1]
        more = confident_by_evidence(pa.concat_tables(make() for make in refined))
        if len(more.targets) > len(confident.targets):
            return more, refined_examples(more.targets), None
        return confident, examples, predictors

    def _second_pass(self, predictors: Predictors, confident: Confident, sought: SoughtForms) -> Found | None:
        if predictors.gradient.spread == np.inf or len(sought.fold) == 0:
            return None
        targets = confident.targets.select(["theoretical_mz", "time", "charge"]).sort_by("time").combine_chunks()
        charges = np.flatnonzero(np.bincount(numbers(targets["charge"])) / len(targets) >= RAREST_IN_RUN).tolist()
        mz = numbers(targets["theoretical_mz"])
        rough = fit_rough_models(self.index, sought, predictors.models, charges, (mz.min(), mz.max()))
        proposer = Proposer(self.index, self.traced, self.measurer, predictors, targets, sought, charges, rough)
        return proposer.search(self._stretches)

    def refined(self, examples: pa.Table, models: PeptideModels) -> tuple[RunModel, Parts, Metadata, int]:
        """The run's model, its candidates by stretch, what later stages must know, and the matches that taught it."""
        measurer = self.measurer
        settings = self.settings
        confident, examples, predictors = self._teachers(examples, models)
        misfits = meanwhile(partial(find_misfits, self.index, measurer, confident.targets))
        adapted = meanwhile(partial(adapt, models, examples)) if predictors is None else None
        motif = motif_of(examples, self.searched)
        sought = None
        if self._has_second_pass and not measurer.is_dda and len(confident.targets):
            priors = fit_priors(self.index, confident.matches, settings.protein_evidence)
            sought = priors.applied_to(self.index, database_forms(self.index, motif))
            sought = with_library_odds(self.index, sought, confident.matches, self.favoured)
        predictors = predictors or calibrated(adapted() if adapted else models, examples, motif)
        if predictors.gradient.spread == np.inf:
            log.warning("%s: too few clear matches to learn retention from", measurer.store.run)
        found = self._second_pass(predictors, confident, sought) if sought else None
        del sought
        residues, warnings = zip(*found_misfits, strict=True) if (found_misfits := misfits()) else ((), ())
        settler = Settler(measurer, predictors, self.index, settings, "".join(residues))
        least = self._least_odds(predictors, confident) if found else -np.inf
        rules, parts, relatives = self._settled(settler, least, found, is_final=True)
        if relatives["made_up"]:
            log.info("%s: %s", measurer.store.run, RELATIVES_MEASURED.format_map(relatives))
        if self._derived_kinds and (measurer.is_dda or predictors.gradient.spread == np.inf):
            warnings = (*warnings, NO_DERIVED_FORMS.format("it is DDA" if measurer.is_dda else "too little is found"))
        notes = _warnings(measurer, list(warnings)) | {"relatives": relatives}
        notes |= {"shifts": [own._asdict() for own in self.shifts]} if self.shifts else {}
        return RunModel(measurer.model, predictors, rules), parts, notes, len(confident.targets)


def _warnings(measurer: Measurer, warnings: list[str]) -> Metadata:
    """Log what casts doubt on a run's masses, and return it as metadata for the report."""
    run = measurer.store
    windows = [run.lanes[lane] for lane in run.lanes_of("dia")]
    if not run.lanes_of("ms1") and any(window.high > TWO_CHARGES * window.low for window in windows):
        warnings = [*warnings, UNMEASURED_CHARGES]
    for warning in warnings:
        log.warning("%s: %s", run.run, warning)
    warnings = warnings + mass_warnings(run, measurer.model)
    return {"warnings": warnings, "lacks_b_and_y": run.metadata.get("lacks_b_and_y", False)} if warnings else {}


def _write(out: Path, parts: Parts, searched: Metadata, measurer: Measurer, settings: RefineSettings) -> dict[str, int]:
    metadata = searched | {
        "settings": searched["settings"] | asdict(settings),
        "fixed_score": searched["fixed_score"] if measurer.is_dda else "refined_score",
        "calibration": {
            "precursor_spread": measurer.precursor_calibration.spread,
            "fragment_spread": measurer.fragment_calibration.spread,
        },
        "acquisition": measurer.store.metadata["acquisition"],
    }
    kept = write_in_tasks(out, CANDIDATES, partial(with_evidence, metadata), parts, ROWS_PER_GROUP)
    spectrum = numbers(read_table(out, CANDIDATES, ["spectrum"])[0]["spectrum"])
    return {"kept": kept, "second_pass": int(np.count_nonzero(spectrum == 0))}


def _study_shifts(candidates: Path, models: Path | None, searched: Searched, measurer: Measurer) -> list[StudyShift]:
    """A run that comes with none is all of its study."""
    if models and (known := read_metadata(models, MODELS).get("shifts")) is not None:
        return [StudyShift(**own) for own in known]
    return recurring_shifts(observed_shifts(candidates, searched.confident.targets, measurer))


@takes_text_paths
def refine(
    candidates: Path,
    features: Path,
    store: Path,
    index: Path,
    out: Path,
    settings: RefineSettings = RefineSettings(),
    *,
    models: Path | None = None,
    run_model: Path | None = None,
    threads: int | None = None,
) -> dict[str, int]:
    """Learn from the confident matches, propose more candidates, and weigh all of them against the raw data.

    `candidates`, `features` and `store` are one run's files from open-search, trace4d and convert, and `index` is the
    folder that was searched. `models` is a file from adapt-models; without it, learning starts from the shipped ones.
    Writes candidates to `out`, and returns how many came in, stand, and are new. What was learned of the run is
    written to `run_model`, for `quantify`.
    """
    refuse_overwrite([out, run_model], [candidates, features, store, index, *filter(None, [models])])
    known = read_models(models) if models else shipped_models()
    metadata = read_metadata(candidates, CANDIDATES)
    run = RunStore(store)
    peptides = PeptideIndex(index)
    traced = FeatureFile(features, run)
    check_origin(candidates, metadata, traced)
    check_index(candidates, metadata, peptides)
    with workers(threads), scratch_beside(out) as scratch:
        searched = read_searched(candidates)
        examples, measurer = measured_examples(searched, calibrated_measurer(run, traced, searched.confident.targets))
        log_calibration(run, measurer.model)
        search = metadata["settings"]
        shifts = _study_shifts(candidates, models, searched, measurer) if search["search"] != "closed" else []
        of_study = shifts, read_favoured(models) if models else NO_PAIRS
        refinement = _Refinement(candidates, searched, search, traced, measurer, peptides, settings, *of_study, scratch)
        model, parts, notes, taught = refinement.refined(examples, known)
        counts = _write(out, parts, metadata | notes, measurer, settings)
    if run_model:
        write_run_model(run_model, model, run)
    counts = {"candidates": len(searched.time), **counts, "clear_matches": taught}
    log.info(f"{run.run}: {counts['kept']:,} candidates stand, {counts['second_pass']:,} of them from the second pass")
    return counts
