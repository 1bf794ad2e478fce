"""What a run's confident derived forms teach of each change: how often it is there, and what it does to the place.

A form learns only from the other folds, and a decoy gets what its target does.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.evidence.features import Evidence
from unbraid.evidence.place import place_errors
from unbraid.refine.derived.candidates import Derived
from unbraid.refine.derived.changes import RAGGED
from unbraid.refine.derived.families import mz_of
from unbraid.refine.modified_forms import as_unmodified
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.settings import DERIVED_KINDS
from unbraid.statistics.folds import FOLDS, fold_of
from unbraid.statistics.robust import robust_spread
from unbraid.tables.columns import numbers, with_columns

PRIOR_FORMS = 3  # that every change is credited with at no offset and the expected spread
SAME_APEX = 0.5  # deviations of a peak


def _recentred(offset: Array, change: Array, teaches: Array, fold: Array) -> Array:
    """Each offset from the median of its change, in deviations of those of its change."""
    centred = offset.copy()
    for own in range(FOLDS):
        known = np.flatnonzero(teaches & (fold != own))
        centre = np.zeros(change.max() + 1)
        spread = np.ones(len(centre))
        for number in np.flatnonzero(np.bincount(change[known]) >= PRIOR_FORMS):
            values = offset[known[change[known] == number]]
            share = len(values) / (len(values) + PRIOR_FORMS)
            median, deviation = robust_spread(values)
            centre[number] = share * median
            spread[number] = np.sqrt(share * deviation**2 + 1 - share)
        rows = fold == own
        centred[rows] = (offset[rows] - centre[change[rows]]) / spread[change[rows]]
    return centred


def _popularity(change: Array, votes: Array, fold: Array) -> Array:
    """ln(1 + the confident targets of the same change, less its confident decoys)."""
    counts = np.zeros((FOLDS, change.max() + 1))
    np.add.at(counts, (fold, change), votes)
    return np.log1p(np.maximum(counts.sum(axis=0) - counts, 0))[fold, change]


def _precursor_ratios(table: pa.Table) -> Array:
    """The log of a precursor feature's intensity over that of its highest fragment; NaN without a feature."""
    intensity = numbers(table["precursor_intensity"])
    return np.log(np.where(intensity > 0, intensity, np.nan)) - 2 * numbers(table["log_top_height"])


@dataclass(frozen=True)
class Learned(Shared):
    """Columns with a value for each derived form. Other candidates get 0, or keep what they have."""

    columns: dict[str, Array | pa.Array]
    usual_ratio: float  # of the parents, by `_precursor_ratios`

    @staticmethod
    def of(derived: Derived, confident: Array) -> "Learned":
        """`confident` are rows of the forms."""
        forms = derived.forms
        families = derived.expectations.families
        is_confident = np.isin(np.arange(len(forms)), confident)
        is_target = forms["false_mass"] == 0
        known = forms["change"], is_confident & is_target, fold_of(families.of_parent(forms, "pair"))
        kind = families.of_change(forms, "kind")
        is_seen = families.of_parent(forms, "is_seen")
        low, high = (families.of_parent(forms, name) for name in ("window_low", "window_high"))
        evidence: Evidence = {
            **place_errors(*(_recentred(offset, *known) for offset in derived.offsets)),
            **{f"derives_{name}": kind == number for number, name in enumerate(DERIVED_KINDS)},
            **derived.of_groups,
            "change_cost": families.of_change(forms, "cost"),
            "change_popularity": _popularity(known[0], is_confident * np.where(is_target, 1, -1), known[2]),
            "log_parent_height": families.of_parent(forms, "log_top_height"),
            "peaks_with_parent": is_seen / (1 + (derived.expectations.from_parent(forms) / SAME_APEX) ** 2),
            "shares_parents_window": (mz_of(forms) >= low) & (mz_of(forms) <= high),
            **as_unmodified(len(forms)),
        }
        shift = families.shifts(forms)
        groups = [change.group for change in families.changes.each]
        columns = {
            "mass_shift": shift,
            "calibrated_shift": shift,
            "shift_site": ((forms["site"] + 1) * (shift != 0)).astype(np.int8),
            "is_derived": np.ones(len(forms), bool),
            "group_name": pa.array([group.name if group else "" for group in groups]).take(forms["change"].copy()),
            "group_unimod": np.array([group.unimod if group else 0 for group in groups], np.int32)[forms["change"]],
            "group_sites": forms["sites"] * (kind != RAGGED),
        }
        ratios = _precursor_ratios(families.parents)
        usual_ratio = float(np.nanmedian(ratios)) if np.isfinite(ratios).any() else np.nan
        return Learned({name: values.astype(np.float32) for name, values in evidence.items()} | columns, usual_ratio)

    def _proportions(self, settled: pa.Table, is_derived: Array) -> Evidence:
        """A form is seldom brighter than its parent. A precursor that is too high for its fragments is another's."""
        of_parent = numbers(settled["log_top_height"]) - numbers(settled["log_parent_height"])
        of_parent *= is_derived & (numbers(settled["parent_found"]) > 0)
        of_precursor = np.nan_to_num(_precursor_ratios(settled) - self.usual_ratio)
        evidence = {
            "height_over_parent": of_parent,
            "excess_over_parent": np.maximum(of_parent, 0),
            "precursor_misfit": np.log1p(of_precursor**2),
            "precursor_excess": np.maximum(of_precursor, 0) * is_derived,
        }
        return {name: values.astype(np.float32) for name, values in evidence.items()}

    def applied_to(self, settled: pa.Table) -> pa.Table:
        row = numbers(settled["derived"])
        columns = {}
        for name, values in self.columns.items():
            own = pa.array(values).take(row.clip(0))
            nothing = pa.scalar("" if own.type == pa.string() else 0).cast(own.type)
            columns[name] = pc.if_else(row >= 0, own, settled[name] if name in settled.column_names else nothing)
        settled = with_columns(settled, columns)
        return with_columns(settled, self._proportions(settled, row >= 0))
