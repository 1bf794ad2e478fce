"""Listing the forms that some changes make of some parents, each with its decoys."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import PROTON, WATER
from unbraid.peptides.columns import spell_out
from unbraid.peptides.digest import FULLY_SPECIFIC
from unbraid.peptides.forms import MAX_SLOTS, RESIDUE, Chemistry, Picks, weigh
from unbraid.peptides.index import PeptideIndex
from unbraid.peptides.proteome import CUT
from unbraid.refine.derived.changes import (
    CODES,
    FALSE_MASSES,
    FIRST,
    GLYCAN,
    INNER,
    LABILE,
    LAST,
    RAGGED,
    SEQUON,
    SUBSTITUTION,
    Changes,
)
from unbraid.refine.derived.parents import plain_picks
from unbraid.runtime.kernels import Array, gather_ranges, kernel, starts_of
from unbraid.tables.columns import numbers

FORM = np.dtype(
    [
        ("parent", "i4"),
        ("change", "i2"),
        ("first", "i1"),  # its first residue, counted in the parent
        ("length", "i1"),
        ("site", "i1"),  # the changed residue, or a ragged form's new end
        ("sites", "i1"),  # that could have the change
        ("charge", "i1"),
        ("false_mass", "f8"),  # 0 for a target
        ("is_reversed", "?"),  # the second decoy of a labile form
        ("mass", "f8"),  # of the precursor, with the false mass
        ("feature", "i4"),  # at which it is sought, or -1
        ("time", "f8"),
        ("mobility", "f4"),
        ("faims", "f4"),
        ("score", "f4"),
    ]
)
# By kind, the fewest and the most charges that a form has beyond its parent's. Large groups take some up.
MORE_CHARGES = {RAGGED: (-2, 1), LABILE: (0, 1), GLYCAN: (0, 2)}
HIGHEST_CHARGE = 6


def mz_of(forms: Array) -> Array:
    return forms["mass"] / forms["charge"] + PROTON


@kernel
def _masses(chemistry: Chemistry, letters: Array, position: Array, length: Array, mods: Array) -> Array:
    """NaN where a letter has no mass."""
    total = np.full(len(position), WATER)
    masses = np.empty(MAX_SLOTS)
    for row in range(len(position)):
        weigh(chemistry, letters, position[row], length[row], mods[row], masses)
        for site in range(length[row]):
            total[row] += masses[site] if chemistry.fixed_mass[RESIDUE, letters[position[row] + site]] else np.nan
    return total


def _mass_keys(index: PeptideIndex, picks: Picks) -> Array:
    """Equal for peptides whose residues weigh the same in turn, to a mDa."""
    spelt = spell_out(index, picks)
    place = gather_ranges(np.zeros_like(picks.length), picks.length)
    weights = np.random.default_rng(0).integers(2**62, size=MAX_SLOTS)
    return np.add.reduceat(np.rint(1000 * spelt.masses).astype(np.int64) * weights[place], spelt.residue_start[:-1])


def _repeated(forms: Array, name: str, lowest: Array, highest: Array) -> Array:
    """Each form with each value of a field in its range."""
    counts = np.maximum(highest - lowest + 1, 0).astype(np.int64)
    forms = forms.repeat(counts)
    forms[name] = gather_ranges(lowest.astype(np.int64), counts)
    return forms


@dataclass(frozen=True)
class Families:
    changes: Changes
    parents: pa.Table  # of PARENTS

    @cached_property
    def _of_parents(self) -> dict[str, Array]:
        return {name: numbers(self.parents[name]) for name in self.parents.column_names if name != "heights"}

    def of_parent(self, forms: Array, name: str) -> Array:
        return self._of_parents[name][forms["parent"]]

    def of_change(self, forms: Array, name: str) -> Array:
        return self.changes.column(name)[forms["change"]]

    def backbones(self, forms: Array) -> Picks:
        """With no shift."""
        position, length, flags, mods = (
            self.of_parent(forms, name) for name in ("position", "length", "flags", "mods")
        )
        flags = np.where(forms["length"] == length, flags, flags & ~FULLY_SPECIFIC)
        return plain_picks(position + forms["first"], forms["length"], flags, mods, forms["charge"])

    def kept_false_mass(self, forms: Array) -> Array:
        """That of a labile group is lost with it, and that of a reversed decoy lies in its peptide."""
        return forms["false_mass"] * ((self.of_change(forms, "lost") == 0) | forms["is_reversed"])

    def as_fragmented(self, forms: Array) -> Picks:
        shift = self.of_change(forms, "shift") + self.kept_false_mass(forms)
        site = forms["site"].astype(np.int64)
        return self.backbones(forms)._replace(shift=shift, site=site, decoy=forms["is_reversed"].astype(np.int64))

    def shifts(self, forms: Array) -> Array:
        """What the precursor has beyond its residues."""
        return self.of_change(forms, "shift") + self.of_change(forms, "lost") + forms["false_mass"]

    def without_true_decoys(self, forms: Array) -> Array:
        """A decoy that spells another form or a parent, as it can among paralogues, would match rightly."""
        index = self.changes.index
        own = _mass_keys(index, self.as_fragmented(forms)._replace(shift=self.shifts(forms)))
        columns = (self._of_parents[name] for name in ("position", "length", "flags", "mods", "charge"))
        is_decoy = forms["false_mass"] != 0
        return forms[~is_decoy | ~np.isin(own, np.append(own[~is_decoy], _mass_keys(index, plain_picks(*columns))))]

    @cached_property
    def _tokens(self) -> tuple[Array, Array]:
        """Where each parent's begin, and those of all residues."""
        letters = self.changes.index.proteome.letters
        length = self._of_parents["length"]
        start = starts_of(length)
        place = gather_ranges(self._of_parents["position"], length)
        next_one, next_but_one = (letters[np.minimum(place + step, len(letters) - 1)] for step in (1, 2))
        is_sequon = (letters[place] == ord("N")) & ~np.isin(next_one, list(b"P*")) & np.isin(next_but_one, list(b"ST"))
        role = np.full(len(place), INNER)
        role[start[:-1]] = FIRST
        role[start[1:] - 1] = LAST
        return start, CODES * role + np.where(is_sequon, SEQUON, letters[place])

    def _new(self, parent: Array, change: Array | int) -> Array:
        forms = np.zeros(len(parent), FORM)
        forms["parent"] = parent
        forms["change"] = change
        forms["length"] = self.of_parent(forms, "length")
        forms["charge"] = self.of_parent(forms, "charge")
        forms["feature"] = -1
        return forms

    def _changed_residues(self, parent: Array) -> Array:
        """Their sites are not chosen yet."""
        start, tokens = self._tokens
        length = np.diff(start)[parent]
        has_token = np.zeros((len(parent), 3 * CODES), np.float32)
        has_token[np.arange(len(parent)).repeat(length), tokens[gather_ranges(start[parent], length)]] = 1
        row, change = np.nonzero(has_token @ self.changes.allowed.T.astype(np.float32))
        forms = self._new(parent[row], change)
        return forms[self.of_parent(forms, "is_seen") | (self.of_change(forms, "kind") != SUBSTITUTION)]

    def _ragged(self, parent: Array, number: int) -> Array:
        """The new end is not the enzyme's, and the other one is. A longer form stays short of the next cut."""
        change = self.changes.each[number]
        settings = self.changes.index.settings
        forms = self._new(parent[self._of_parents["flags"][parent] & FULLY_SPECIFIC > 0], number)
        length = self.of_parent(forms, "length")
        shortest = np.maximum(length - change.cuts[-1], settings.min_length)
        forms = _repeated(forms, "length", shortest, np.minimum(length - change.cuts[0], settings.max_length))
        cut = self.of_parent(forms, "length") - forms["length"]
        forms["first"] = cut * change.at_start
        forms["site"] = 0 if change.at_start else forms["length"] - 1
        bounds = self.changes.index.proteome.bounds
        new_end = self.of_parent(forms, "position") + (cut if change.at_start else forms["length"])
        beyond = np.maximum(-cut, 1)
        bonds = gather_ranges(new_end - (0 if change.at_start else beyond - 1), beyond).clip(0, len(bounds) - 1)
        cuts = np.diff(starts_of(bounds[bonds] & (0xFF if change.at_start else CUT) > 0)[starts_of(beyond)])
        return forms[(cuts == 0) & (new_end > 0) & (new_end < len(bounds))]

    def ragged(self, parent: Array) -> Array:
        changes = np.flatnonzero(self.changes.column("kind") == RAGGED)
        return np.concatenate([np.empty(0, FORM), *(self._ragged(parent, number) for number in changes.tolist())])

    def listed(self, parent: Array) -> Array:
        """The targets and decoys of some parents, at the parents' charges."""
        index = self.changes.index
        forms = np.concatenate([self._changed_residues(parent), self.ragged(parent)])
        picks = self.backbones(forms)
        forms["mass"] = _masses(index.chemistry, index.proteome.letters, picks.position, picks.length, picks.mods)
        forms = forms[~np.isnan(forms["mass"])]
        decoys = forms.copy()
        # Dealt out by mass, so that a form has one decoy, whatever parent and charge it comes from.
        dealt = np.rint(100 * forms["mass"]).astype(np.int64) % FALSE_MASSES
        end = index.proteome.letters[self.of_parent(forms, "position") + forms["first"] + forms["site"]]
        of_ragged = self.changes.false_ends[end, dealt]
        is_ragged = self.of_change(forms, "kind") == RAGGED
        decoys["false_mass"] = np.where(is_ragged, of_ragged, self.changes.false_masses[forms["change"], dealt])
        backwards = decoys[self.of_change(decoys, "lost") > 0]
        backwards["is_reversed"] = True
        forms = np.concatenate([forms, decoys, backwards])
        forms["mass"] += self.of_change(forms, "shift") + self.of_change(forms, "lost") + forms["false_mass"]
        return forms

    def at_all_charges(self, forms: Array) -> Array:
        """Other charges than the parent's derive from the best of a peptide's parents alone."""
        more = np.array([MORE_CHARGES.get(change.kind, (0, 0)) for change in self.changes.each])[forms["change"]]
        more = more * self.of_parent(forms, "is_best")[:, None]
        more[:, 1] = np.maximum(more[:, 1], ~self.of_parent(forms, "is_seen"))
        lowest, highest = (forms["charge"][:, None] + more).clip(1, HIGHEST_CHARGE).T
        return _repeated(forms, "charge", lowest, highest)

    def at_all_sites(self, forms: Array) -> Array:
        """A change that leaves nothing on the fragments gets only its first."""
        is_ragged = self.of_change(forms, "kind") == RAGGED
        changed = forms[~is_ragged]
        start, tokens = self._tokens
        row = np.arange(len(changed)).repeat(changed["length"])
        residue = gather_ranges(start[changed["parent"]], changed["length"].astype(np.int64))
        fits = self.changes.allowed[changed["change"][row], tokens[residue]]
        row = row[fits]
        changed["sites"] = np.bincount(row, minlength=len(changed))
        changed = changed[row]
        changed["site"] = residue[fits] - start[changed["parent"]]
        is_first = np.diff(row, prepend=-1) > 0
        return np.concatenate([forms[is_ragged], changed[is_first | (self.of_change(changed, "shift") != 0)]])
