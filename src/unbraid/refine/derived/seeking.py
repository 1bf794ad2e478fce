"""Finding the places of derived forms, and choosing those that are worth weighing.

A likely form of a peptide that was found is sought in the raw points, all along its stretch of time. Any form is tried
at the precursor features that weigh what it does. No step looks at a label.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from unbraid.evidence.assays import Assays, Places
from unbraid.evidence.locating import MZ_WIDENING, Locator, peak_score
from unbraid.evidence.measuring import Measurer
from unbraid.evidence.precursor_search import calibrated_features, feature_reach
from unbraid.evidence.rivals import SAME_APEX
from unbraid.refine.derived.changes import RAGGED
from unbraid.refine.derived.expecting import Expectations
from unbraid.refine.derived.families import FORM, mz_of
from unbraid.refine.derived.ions import sought_ions
from unbraid.runtime.kernels import Array, pairs_within
from unbraid.runtime.progress import track
from unbraid.tables.columns import numbers
from unbraid.tables.groups import best_rows, group_numbers, ranks_in_groups

# Budgets. The first two are how far from its expected time a form is sought, in deviations.
RAW_REACH = 2.5
FEATURE_REACH = 5.0
MOBILITY_REACH = 4.0
PARENTS_AT_ONCE = 3000
KEPT_PER_PARENT = 0.6  # of each kind, for each way of seeking
FEWEST_KEPT = 200
PEAK_DEVIATIONS = 3.0  # that a peak is wide
COST_WEIGHT = 0.02  # breaks the ties among changes of one mass
FORMS_PER_PEAK = 2  # of one parent; a bright relative's ions fit dozens of them


def locator(measurer: Measurer, assays: Assays, places: Places) -> Locator:
    ppm = MZ_WIDENING * measurer.fragment_ppm
    return Locator(measurer.store, measurer.shape, assays, places, measurer.fragment_calibration, ppm)


def ions_in_place(measurer: Measurer, forms: Array, assays: Assays) -> Array:
    nothing = np.zeros(len(forms))
    places = Places(forms["time"].copy(), nothing, forms["mobility"].astype(np.float64), nothing)
    return locator(measurer, assays, places).ions_in_place(forms["faims"].copy())


def _groups(forms: Array, *names: str, **more: Array) -> Array:
    keys = pa.table({name: np.ascontiguousarray(forms[name]) for name in names} | more)
    return group_numbers(keys, keys.column_names)


@dataclass(frozen=True)
class Seeker:
    expectations: Expectations

    @cached_property
    def _measurer(self) -> Measurer:
        return self.expectations.measurer

    @cached_property
    def _window_width(self) -> float:
        parents = self.expectations.families.parents
        seen = parents.filter(parents["is_seen"])
        return float(np.median(numbers(seen["window_high"]) - numbers(seen["window_low"])))

    def _in_raw_points(self, forms: Array) -> Array:
        families = self.expectations.families
        forms = forms[families.of_change(forms, "is_likely") & families.of_parent(forms, "is_seen")]
        # A y ion that forms in the source often leaves a proton behind.
        is_fragment = families.of_change(forms, "in_source") & (families.of_change(forms, "kind") == RAGGED)
        lower = forms[is_fragment & (forms["charge"] > 1)]
        lower["charge"] -= 1
        forms = families.at_all_sites(np.concatenate([forms, lower]))
        if len(forms) == 0:
            return forms
        places = self.expectations.places(forms, self.expectations.expected(forms, has_sites=True), RAW_REACH)
        found = locator(self._measurer, sought_ions(families, forms), places).locate()
        for name, values in found._asdict().items():
            forms[name] = values
        return forms

    def _at_features(self, forms: Array) -> Array:
        families = self.expectations.families
        measurer = self._measurer
        forms = forms[families.of_parent(forms, "is_seen") | ~families.of_change(forms, "in_source")]
        forms = families.at_all_charges(forms)
        features = calibrated_features(measurer, *self._span(forms), with_lone=True)
        reach = feature_reach(measurer)
        mz = mz_of(forms)
        row, feature = pairs_within(mz * (1 - reach), mz * (1 + reach), features.mz)
        is_usual = families.of_parent(forms, "is_seen") & (forms["charge"] == families.of_parent(forms, "charge"))
        fits = is_usual[row] | (features.charge[feature] == forms["charge"][row])  # a feature's own may be wrong
        forms = forms[row[fits]]
        feature = feature[fits]
        forms["feature"] = feature
        for name in ("time", "mobility", "faims"):
            forms[name] = getattr(features, name)[feature]
        if len(forms) == 0:
            return forms
        places = self.expectations.places(forms, self.expectations.expected(forms, has_sites=False), FEATURE_REACH)
        is_near = np.abs(forms["time"] - places.time) <= places.reach
        is_near &= np.abs(forms["mobility"] - places.mobility) <= MOBILITY_REACH * places.slack * places.mobility
        forms = families.at_all_sites(forms[is_near])
        assays = sought_ions(families, forms)
        forms["score"] = peak_score(ions_in_place(measurer, forms, assays), assays.shares)
        return forms

    def _span(self, forms: Array) -> tuple[float, float]:
        """The times that any of them may have."""
        sample = forms[np.linspace(0, len(forms) - 1, min(len(forms), PARENTS_AT_ONCE)).astype(np.int64)]
        time, reach, _, _ = self.expectations.places(
            sample, self.expectations.expected(sample, has_sites=False), FEATURE_REACH
        )
        return float((time - reach).min()), float((time + reach).max())

    def _best(self, forms: Array, parents: int) -> Array:
        """Each form at its best site; of those the best of each peak; and of those the best of each kind."""
        families = self.expectations.families
        is_hidden = families.of_change(forms, "is_hidden") & families.of_parent(forms, "is_seen")
        is_hidden &= np.abs(self.expectations.from_parent(forms)) < SAME_APEX
        forms = forms[(forms["score"] > 0) & ~is_hidden]
        precursor = _groups(forms, "parent", "change", "length", "charge", "false_mass", "is_reversed", "feature")
        forms = forms[best_rows(precursor, forms["score"])]
        peak = {
            "pair": families.of_parent(forms, "pair"),
            "moment": np.rint(forms["time"] / (PEAK_DEVIATIONS * self._measurer.shape.seconds)),
            "window": np.rint(mz_of(forms) / self._window_width),
        }
        merit = forms["score"] * np.exp(-COST_WEIGHT * families.of_change(forms, "cost"))
        # Only MS1 tells a labile group's mass, and the score knows nothing of it.
        is_labile = families.of_change(forms, "lost") > 0
        forms = forms[is_labile | (ranks_in_groups(_groups(forms, "feature", **peak), merit) < FORMS_PER_PEAK)]
        kinds = {"kind": families.of_change(forms, "kind"), "is_seen": families.of_parent(forms, "is_seen")}
        rank = ranks_in_groups(_groups(forms, **kinds), forms["score"])
        return forms[rank < FEWEST_KEPT + KEPT_PER_PARENT * parents]

    def forms(self) -> Array:
        """Records of FORM with their places, in order of time."""
        families = self.expectations.families
        count = len(families.parents)
        batches = np.array_split(np.arange(count), -(-count // PARENTS_AT_ONCE)) if count else []
        found = [np.empty(0, FORM)]
        for parents in track(batches, f"{self._measurer.store.run}: derived forms", len(batches)):
            if len(listed := families.listed(parents)):
                found += [self._best(seek(listed), len(parents)) for seek in (self._in_raw_points, self._at_features)]
        forms = np.concatenate(found)
        return forms[np.argsort(forms["time"], kind="stable")]
