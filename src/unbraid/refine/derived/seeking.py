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
from unbraid.evidence.precursor_search import calibrated_features
from unbraid.refine.derived.changes import RAGGED
from unbraid.refine.derived.expecting import Expectations
from unbraid.refine.derived.families import FORM, mz_of
from unbraid.refine.derived.ions import sought_ions
from unbraid.runtime.kernels import Array, pairs_within
from unbraid.runtime.progress import track
from unbraid.tables.groups import best_rows, group_numbers, ranks_in_groups

# Budgets. The first two are how far from its expected time a form is sought, in deviations.
RAW_REACH = 2.5
FEATURE_REACH = 5.0
MASS_REACH = 3.0  # deviations of a precursor's m/z
MOBILITY_REACH = 4.0
PARENTS_AT_ONCE = 3000
KEPT_PER_PARENT = 0.4  # of each kind, for each way of seeking
FEWEST_KEPT = 200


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
        features = calibrated_features(measurer, *self._span(forms))
        reach = 1e-6 * MASS_REACH * measurer.precursor_calibration.spread
        key = mz_of(forms) + 1e4 * forms["charge"]
        error = reach * mz_of(forms)
        row, feature = pairs_within(key - error, key + error, features.mz + 1e4 * features.charge)
        forms = forms[row]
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
        """Each form at its best site, and of those the best of each kind."""
        families = self.expectations.families
        forms = forms[forms["score"] > 0]
        precursor = _groups(forms, "parent", "change", "length", "charge", "false_mass", "feature")
        forms = forms[best_rows(precursor, forms["score"])]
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
