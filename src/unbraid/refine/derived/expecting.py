"""Where a derived form should be and how it should break: like its parent, but for what the predictors tell."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.evidence.assays import Places
from unbraid.evidence.measuring import Measurer
from unbraid.models.charges import CHARGES
from unbraid.models.intensities import predict_heights
from unbraid.models.mobility import mobility_errors
from unbraid.models.predictors import Predictors
from unbraid.models.retention import eluting_indices, eluting_times
from unbraid.models.sequences import Sequences
from unbraid.models.slots import SERIES, layout_of_slots
from unbraid.models.summed import REFERENCE_MZ, corrected_predictions
from unbraid.refine.derived.changes import RAGGED, SUBSTITUTION
from unbraid.refine.derived.families import FORM, Families, mz_of
from unbraid.refine.derived.parents import relative_heights, sequences_of
from unbraid.runtime.kernels import Array, starts_of
from unbraid.statistics.folds import fold_of
from unbraid.tables.columns import flat_column

SOURCE_SPREAD = 0.4  # deviations of a peak: how well two apexes of one signal agree
# The error of a form's retention index: this many times the predictor's, whose errors for a form and its parent add up
# and which knows no modification or ragged end well; and this share of the predicted change.
FORM_SPREAD = 2.0
CHANGE_SPREAD = 0.25
LOOSEST_MOBILITY = 0.04  # relative; a whole charge state scatters about this much
UNKNOWN_MOBILITY = 0.06  # the same, where glycopeptides lie beside that
PARENT_SHARE = 0.5  # of the heights of a form with other residues; the rest is predicted for those


class Expected(NamedTuple):
    retention: Array  # index
    spread: Array
    mobility: Array  # 0 without
    slack: Array  # its relative deviation


@dataclass(frozen=True)
class Expectations:
    families: Families
    predictors: Predictors
    measurer: Measurer

    def sequences(self, forms: Array) -> Sequences:
        """As the predictors read them, and alike for a target and its decoy."""
        families = self.families
        picks = families.backbones(forms)._replace(
            shift=families.of_change(forms, "shift"), site=forms["site"].astype(np.int64)
        )
        sequences = sequences_of(families.changes.index, picks, families.of_parent(forms, "pair"))
        new_letter = families.of_change(forms, "new_letter")
        sequences.letters[(sequences.start[:-1] + forms["site"])[new_letter > 0]] = new_letter[new_letter > 0]
        return sequences

    def _has_other_residues(self, forms: Array) -> Array:
        return np.isin(self.families.of_change(forms, "kind"), (RAGGED, SUBSTITUTION))

    def _predictions(self, sequences: Sequences, time: Array) -> tuple[Array, Array]:
        """The retention index, and the log mobility at an m/z of 1."""
        models, _, scale, _ = self.predictors
        index = corrected_predictions(models.retention, sequences.uncharged())
        ones = np.ones(len(index))
        return index, -mobility_errors(models.mobility, scale, sequences, ones, time, ones * self._has_mobility)

    @cached_property
    def _has_mobility(self) -> bool:
        return bool(self.measurer.store.has_mobility)

    def _as_parents(self, forms: Array) -> Array:
        parents = np.zeros(len(forms), FORM)
        parents["parent"] = forms["parent"]
        for name in ("length", "charge"):
            parents[name] = self.families.of_parent(forms, name)
        return parents

    def _of_backbones(self, forms: Array, with_letters: Array) -> tuple[Array, Array]:
        """`_predictions`, made once for all forms that the predictors read alike."""
        families = self.families
        key = forms["parent"].astype(np.int64)
        for values, bits in ((forms["first"] + 64, 7), (forms["length"], 6), (forms["charge"], 3)):
            key = key << bits | values
        key = key << 19 | (forms["change"].astype(np.int64) + 1 << 6 | forms["site"]) * with_letters
        _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
        distinct = forms[first]
        pair = families.of_parent(distinct, "pair")
        sequences = sequences_of(families.changes.index, families.backbones(distinct), pair)
        rows = np.flatnonzero(with_letters[first])
        changed = self.sequences(distinct[rows])
        residues = sequences.start[rows] + distinct["site"][rows]
        sequences.letters[residues] = changed.letters[changed.start[:-1] + distinct["site"][rows]]
        sequences.masses[residues] = changed.masses[changed.start[:-1] + distinct["site"][rows]]
        index, mobility = self._predictions(sequences, families.of_parent(distinct, "time"))
        return index[inverse], mobility[inverse]

    def _line(self, forms: Array) -> tuple[Array, Array]:
        """Of the log mobility of each form's charge: its value at an m/z of 1, and its slope on the log of m/z."""
        fold = fold_of(self.families.of_parent(forms, "pair"))
        intercept, slope = self.predictors.mobility_scale.lines[fold, forms["charge"].clip(0, CHARGES - 1)].T
        return intercept - slope * np.log(REFERENCE_MZ), slope

    def _mobility(self, forms: Array, own: Array, of_parent: Array) -> Array:
        """A parent of the same charge tells the predictor's error."""
        families = self.families
        slope = self._line(forms)[1]
        measured = families.of_parent(forms, "mobility")
        error = np.log(np.maximum(measured, 1e-9)) - of_parent - slope * np.log(families.of_parent(forms, "mz"))
        is_known = (measured > 0) & (forms["charge"] == families.of_parent(forms, "charge"))
        return np.exp(own + slope * np.log(mz_of(forms)) + error * is_known) * self._has_mobility

    def _substitution_effects(self, forms: Array) -> Array:
        """On the retention index, for forms that have no sites yet: by one example of each change."""
        families = self.families
        substituted = forms[families.of_change(forms, "new_letter") > 0]
        examples = families.at_all_sites(substituted[np.unique(substituted["change"], return_index=True)[1]])
        with_new, with_old = (self._of_backbones(examples, np.full(len(examples), own))[0] for own in (True, False))
        effects = np.zeros(len(families.changes.each))
        effects[examples["change"]] = with_new - with_old
        return effects[forms["change"]]

    def expected(self, forms: Array, *, has_sites: bool) -> Expected:
        families = self.families
        gradient = self.predictors.gradient
        with_letters = (families.of_change(forms, "new_letter") > 0) & has_sites
        index, mobility = self._of_backbones(forms, with_letters)
        index = index if has_sites else index + self._substitution_effects(forms)
        of_parent = self._of_backbones(self._as_parents(forms), np.zeros(len(forms), bool))
        time = families.of_parent(forms, "time") + families.of_change(forms, "seconds")
        eluting = eluting_indices(gradient, time, fold_of(families.of_parent(forms, "pair")))
        change = index - of_parent[0]
        spread = np.hypot(FORM_SPREAD * gradient.spread, CHANGE_SPREAD * change)
        slack = self.predictors.mobility_scale.spread[forms["charge"].clip(0, CHARGES - 1)].clip(0, LOOSEST_MOBILITY)
        # The network knows no peptide with the charges that a large group lends it, so only their line is left.
        is_unknown = (families.of_change(forms, "lost") > 0) & (forms["charge"] != families.of_parent(forms, "charge"))
        mobility = np.where(is_unknown, self._line(forms)[0], mobility)
        slack = np.where(is_unknown, UNKNOWN_MOBILITY, slack)
        return Expected(eluting + change, spread, self._mobility(forms, mobility, of_parent[1]), slack)

    def places(self, forms: Array, expected: Expected, deviations: float) -> Places:
        """Each reaches so many `deviations` to either side."""
        families = self.families
        fold = fold_of(families.of_parent(forms, "pair"))
        early, late = (
            eluting_times(self.predictors.gradient, expected.retention + side * deviations * expected.spread, fold)
            for side in (-1, 1)
        )
        of_parent = families.of_parent(forms, "time")
        seconds = self.measurer.widths.at(of_parent)
        in_source = families.of_change(forms, "in_source")
        time = np.where(in_source, of_parent, (early + late) / 2)
        reach = np.where(in_source, 2 * SOURCE_SPREAD * seconds, (late - early) / 2 + 2 * seconds)
        return Places(time, reach, expected.mobility, expected.slack)

    def offsets(self, forms: Array) -> tuple[Array, Array]:
        """Of the places where they were found, in deviations of time and of mobility."""
        families = self.families
        expected = self.expected(forms, has_sites=True)
        eluting = eluting_indices(self.predictors.gradient, forms["time"], fold_of(families.of_parent(forms, "pair")))
        from_parent = self.from_parent(forms) / SOURCE_SPREAD
        in_time = np.where(
            families.of_change(forms, "in_source"), from_parent, (eluting - expected.retention) / expected.spread
        )
        ratio = np.maximum(forms["mobility"], 1e-9) / np.maximum(expected.mobility, 1e-9)
        return in_time, np.log(ratio) / expected.slack

    def from_parent(self, forms: Array) -> Array:
        """In deviations of a peak."""
        return (forms["time"] - self.families.of_parent(forms, "time")) / self.measurer.widths.at(forms["time"])

    def heights(self, forms: Array) -> Array:
        """By form and slot, and 1 for a form's highest."""
        length = forms["length"].astype(np.int64)
        row, bond, series, _ = layout_of_slots(length)
        start, of_parents = flat_column(self.families.parents["heights"])
        slot = SERIES * (bond + forms["first"][row]) + series
        is_inside = (slot >= 0) & (slot < np.diff(start)[forms["parent"]][row])
        heights = of_parents[start[forms["parent"]][row] + slot * is_inside]
        is_other = self._has_other_residues(forms)
        predicted = predict_heights(self.predictors.models.intensities, self.sequences(forms[is_other]))
        own = is_other[row]
        share = PARENT_SHARE * is_inside[own] * (predicted > 0)
        heights[own] = predicted + share * (heights[own] - predicted)
        return relative_heights(starts_of(SERIES * (length - 1)), heights)
