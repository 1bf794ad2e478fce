"""Derived forms as candidates: weighing them beside the others, and what only they have as evidence."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from unbraid.chemistry.labile import MOST_MARKERS
from unbraid.evidence.features import Evidence
from unbraid.evidence.place import charge_evidence, place_errors
from unbraid.evidence.precursor_search import feature_reach
from unbraid.evidence.rivals import SAME_APEX
from unbraid.evidence.weighing import Stretch, Weighed
from unbraid.models.slots import SERIES
from unbraid.peptides.columns import form_columns, protein_places, spell_out
from unbraid.peptides.digest import sequence_keys
from unbraid.peptides.proteome import LETTER_CODE
from unbraid.refine.derived.changes import CLASSES, RAGGED
from unbraid.refine.derived.expecting import Expectations
from unbraid.refine.derived.families import mz_of
from unbraid.refine.derived.ions import group_ions
from unbraid.refine.derived.parents import plain_picks
from unbraid.refine.derived.seeking import Seeker, ions_in_place
from unbraid.refine.shifts import calibrated_shifts
from unbraid.refine.weighing import Weigher
from unbraid.runtime.kernels import Array, gather_ranges, pairs_within, starts_of
from unbraid.runtime.parcels import Shared
from unbraid.tables.columns import list_column, numbers

STUB_ODDS = 0.5  # for each clear ion of the unbroken peptide; as much as a b or y ion gives


def _group_evidence(expectations: Expectations, forms: Array) -> Evidence:
    """The ions of labile groups. A marker that is missed speaks against its sugar, so the least counts too."""
    names = "marker_fit", "least_marker_fit", "stub_fits", "best_stub_fit"
    evidence = np.zeros((len(names), len(forms)))
    rows = np.flatnonzero(expectations.families.of_change(forms, "lost") > 0)
    if len(rows):
        assays = group_ions(expectations.families, forms[rows])
        markers, stubs = np.split(ions_in_place(expectations.measurer, forms[rows], assays)["fit"], [MOST_MARKERS], 1)
        counts = np.count_nonzero(assays.ions[:, :MOST_MARKERS], axis=1)
        last_two = (counts[:, None] - [1, 2]).clip(0)  # a sialic acid's are listed last
        least = np.take_along_axis(markers, last_two, 1).max(axis=1)
        evidence[:, rows] = markers.sum(axis=1) / np.maximum(counts, 1), least, stubs.sum(axis=1), stubs.max(axis=1)
    return dict(zip(names, evidence, strict=True))


def _chained(group: Array, values: Array, gap: float) -> Array:
    """Number the runs of values that lie within `gap` of the next one of their group."""
    order = np.lexsort((values, group))
    is_new = (np.diff(values[order], prepend=-np.inf) > gap) | (np.diff(group[order], prepend=-1) != 0)
    chain = np.empty(len(order), np.int64)
    chain[order] = np.cumsum(is_new) - 1
    return chain


@dataclass(frozen=True)
class Derived(Shared):
    """A run's derived forms. A candidate's column `derived` is its row here."""

    expectations: Expectations
    forms: Array  # of FORM
    offsets: tuple[Array, Array]  # from the expected time and mobility, in deviations
    of_groups: Evidence

    @staticmethod
    def found(expectations: Expectations) -> "Derived | None":
        forms = Seeker(expectations).forms()
        if len(forms) == 0:
            return None
        forms = expectations.families.without_true_decoys(forms)
        return Derived(expectations, forms, expectations.offsets(forms), _group_evidence(expectations, forms))

    @cached_property
    def _ragged_pairs(self) -> Array:
        """Of all the ragged forms of the peptides that were found."""
        families = self.expectations.families
        if families.changes.index.settings.specificity != "semi":
            return np.empty(0, np.int64)
        picks = families.backbones(families.ragged(np.flatnonzero(numbers(families.parents["is_seen"]))))
        return np.unique(sequence_keys(families.changes.index.proteome.letters, picks.position, picks.length, False))

    def _has_exact_twin(self, searched: pa.Table) -> Array:
        """Whether each is a free shift with the peptide, the mass and the peak of a derived form or decoy."""
        measurer = self.expectations.measurer
        rows = np.flatnonzero((numbers(searched["mass_shift"]) != 0) & ~numbers(searched["decoy"]))
        free = searched.take(rows)
        shift, reach = calibrated_shifts(free, measurer)
        pair = numbers(free["pair"])
        row, twin = pairs_within(pair, pair, self.expectations.families.of_parent(self.forms, "pair"))
        time = numbers(free["time"])[row]
        twins = self.forms[twin]
        is_same = (np.abs(self.expectations.families.shifts(twins) - shift[row]) <= reach[row]) & (
            twins["charge"] == numbers(free["charge"])[row]
        )
        is_same &= np.abs(twins["time"] - time) <= SAME_APEX * measurer.widths.at(time)
        return np.isin(np.arange(len(searched)), rows[row[is_same]])

    def replaces(self, searched: pa.Table) -> Array:
        """The search's candidates that are derived forms too, whose reversed decoys cannot show a wrong one."""
        is_ragged = np.isin(numbers(searched["pair"]), self._ragged_pairs) & (numbers(searched["is_ragged"]) > 0)
        return is_ragged | self._has_exact_twin(searched)

    def _places(self, forms: Array) -> tuple[Array, Array]:
        """In those of the parent's proteins that hold the whole form."""
        families = self.expectations.families
        index = families.changes.index
        letters = index.proteome.letters
        parents = plain_picks(
            *(families.of_parent(forms, name) for name in ("position", "length", "flags", "mods", "charge"))
        )
        start, place = protein_places(index, parents)
        row = np.arange(len(forms)).repeat(np.diff(start))
        place = place + forms["first"][row]
        length = forms["length"][row].astype(np.int64)
        there, own = (
            LETTER_CODE[letters[gather_ranges(first, length).clip(0, len(letters) - 1)]]
            for first in (place, (parents.position + forms["first"])[row])
        )
        is_held = np.diff(starts_of(there != own)[starts_of(length)]) == 0
        return starts_of(np.bincount(row[is_held], minlength=len(forms))), place[is_held]

    def _columns(self, rows: Array) -> dict[str, Array | pa.Array]:
        """A derived form's mass is not free, so until it is settled it has no `mass_shift`."""
        families = self.expectations.families
        index = families.changes.index
        forms = self.forms[rows]
        fragmented = families.as_fragmented(forms)
        whole = fragmented._replace(shift=families.shifts(forms))
        spelt = spell_out(index, whole)
        spelt.masses[spelt.residue_start[:-1] + forms["site"]] += fragmented.shift - whole.shift
        labelled = families.backbones(forms)._replace(decoy=(forms["false_mass"] != 0).astype(np.int64))
        kind = families.of_change(forms, "kind")
        is_shown = (kind == RAGGED) | (families.of_change(forms, "shift") != 0)
        return form_columns(index, labelled, spelt, self._places(forms)) | {
            **{name: np.ascontiguousarray(forms[name]) for name in ("time", "mobility", "faims")},
            "window_low": mz_of(forms),
            "window_high": mz_of(forms),
            "pair": families.of_parent(forms, "pair"),
            "parent_found": families.of_parent(forms, "is_seen"),
            "fdr_class": pa.array(CLASSES).take(kind),
            "derived": rows,
            "changed_site": np.where(is_shown, forms["site"], -1),
            "is_labile": families.of_change(forms, "lost") > 0,
            "form_odds": STUB_ODDS * self.of_groups["stub_fits"][rows] - families.of_change(forms, "cost"),
        }

    def _rivals(self, forms: Array) -> Array:
        """For each, the first form of its competition. Labile ones on one precursor peak live on the same ions."""
        measurer = self.expectations.measurer
        rows = np.flatnonzero(self.expectations.families.of_change(forms, "lost") > 0)
        labile = forms[rows]
        ion = _chained(labile["charge"], np.log(mz_of(labile)), feature_reach(measurer))
        peak = _chained(ion, labile["time"], SAME_APEX * measurer.shape.seconds)
        rival = np.arange(len(forms))
        rival[rows] = rows[np.unique(peak, return_index=True)[1]][peak]
        return rival

    def weigh(self, weigher: Weigher, stretch: Stretch) -> tuple[Weighed, None]:
        rows = np.flatnonzero(stretch.holds(self.forms["time"]))
        forms = self.forms[rows]
        expectations = self.expectations
        place = place_errors(*(offsets[rows] for offsets in self.offsets))
        place |= charge_evidence(expectations.predictors, expectations.sequences(forms))
        heights = list_column(starts_of(SERIES * (forms["length"].astype(np.int64) - 1)), expectations.heights(forms))
        return weigher.weigh_derived(self._columns(rows), heights, place, self._rivals(forms), stretch), None
