"""The ions by which derived forms are sought, and those that only a labile group gives."""

import numpy as np

from unbraid.chemistry.labile import CORE, MOST_MARKERS
from unbraid.chemistry.masses import PROTON
from unbraid.evidence.assays import Assays
from unbraid.models.slots import SERIES, Y, is_sought, is_specific, is_y, residues_in, slot_mz, slot_of
from unbraid.peptides.digest import decoy_site
from unbraid.peptides.forms import MAX_SLOTS, Chemistry, Picks, accumulate, weigh
from unbraid.refine.derived.families import Families, mz_of
from unbraid.runtime.kernels import Array, kernel
from unbraid.statistics.folds import fold_of
from unbraid.tables.columns import flat_column

BACKBONE_IONS = 10  # this and the next two are budgets
SOUGHT_STUBS = 3
STUB_CHARGES = 3  # the precursor's and those just below it
UNKNOWN_HEIGHT = 0.5  # of a y ion at a bond that the parent lacks
STUB_SHARE = 0.1  # that is expected of each such ion, beside all b and y ions together


@kernel
def _highest_ions(
    chemistry: Chemistry, letters: Array, picks: Picks, parents: tuple[Array, Array, Array, Array], only_own: Array
) -> tuple[Array, Array]:
    """The m/z and the height of each form's BACKBONE_IONS highest, by its parent's. `only_own` ones hold its site.

    `parents` has for each form where its parent's heights begin and end, and its first residue there; then the heights.
    """
    begin, end, first, heights = parents
    mz = np.zeros((len(picks.length), BACKBONE_IONS))
    best = np.zeros((len(picks.length), BACKBONE_IONS), np.float32)
    masses = np.empty(MAX_SLOTS)
    prefix = np.empty(MAX_SLOTS)
    for row in range(len(picks.length)):
        size = picks.length[row]
        weigh(chemistry, letters, picks.position[row], size, picks.mods[row], masses)
        masses[decoy_site(picks.site[row], size) if picks.decoy[row] else picks.site[row]] += picks.shift[row]
        mass = accumulate(masses, size, picks.decoy[row], prefix)
        for bond in range(size - 1):
            for series in range(SERIES):
                slot = slot_of(bond, series)
                known = begin[row] + slot + SERIES * first[row]
                height = heights[known] if begin[row] <= known < end[row] else UNKNOWN_HEIGHT * (series == Y)
                at = BACKBONE_IONS - 1
                if height <= best[row, at] or (only_own[row] and (bond >= picks.site[row]) == is_y(slot)):
                    continue
                if not (is_specific(slot, size) and is_sought(series, residues_in(slot, size), picks.charge[row])):
                    continue
                while at and best[row, at - 1] < height:
                    best[row, at] = best[row, at - 1]
                    mz[row, at] = mz[row, at - 1]
                    at -= 1
                best[row, at] = height
                mz[row, at] = slot_mz(slot, prefix[bond], mass)
    return mz, best


def _of_groups(families: Families, forms: Array, name: str, width: int) -> Array:
    """A field of each form's labile group, filled up with NaN."""
    table = np.full((len(families.changes.each), width), np.nan)
    for row, change in zip(table, families.changes.each, strict=True):
        values = getattr(change.group, name, ())[:width]
        row[: len(values)] = values
    return table[forms["change"]]


def _stub_ions(families: Families, forms: Array, stubs: int, fewer_charges: range) -> Array:
    """The unbroken peptide with what its group leaves on it; 0 for no ion."""
    group = families.of_change(forms, "lost") + families.of_change(forms, "shift")
    bare = forms["mass"] - group - forms["false_mass"] + families.kept_false_mass(forms)
    mass = bare[:, None] + _of_groups(families, forms, "stubs", stubs)
    charges = (forms["charge"][:, None] - fewer for fewer in fewer_charges)
    return np.nan_to_num(np.hstack([(mass / np.maximum(charge, 1) + PROTON) * (charge > 0) for charge in charges]))


def _assays(families: Families, forms: Array, ions: Array, intensity: Array) -> Assays:
    shares = intensity / np.maximum(intensity.sum(axis=1, keepdims=True), 1e-30)
    fold = fold_of(families.of_parent(forms, "pair"))
    return Assays(mz_of(forms), forms["charge"].astype(np.int64), fold, ions, shares.astype(np.float64))


def sought_ions(families: Families, forms: Array) -> Assays:
    """A form in its parent's window would be found on the parent's peak, so there it is sought by its own ions."""
    index = families.changes.index
    picks = families.as_fragmented(forms)
    start, heights = flat_column(families.parents["heights"])
    low, high = (families.of_parent(forms, name) for name in ("window_low", "window_high"))
    is_labile = families.of_change(forms, "lost") > 0
    only_own = (mz_of(forms) >= low) & (mz_of(forms) <= high) & ~is_labile
    parents = start[forms["parent"]], start[forms["parent"] + 1], forms["first"].astype(np.int64), heights
    ions, heights = _highest_ions(index.chemistry, index.proteome.letters, picks, parents, only_own)
    intensity = heights**2
    if is_labile.any():
        stubs = np.zeros((len(forms), 2 * SOUGHT_STUBS))
        stubs[is_labile] = _stub_ions(families, forms[is_labile], SOUGHT_STUBS, range(1, 3))
        ions = np.hstack([ions, stubs])
        intensity = np.hstack([intensity, STUB_SHARE * intensity.sum(axis=1, keepdims=True) * (stubs > 0)])
    return _assays(families, forms, ions, intensity)


def group_ions(families: Families, forms: Array) -> Assays:
    """Of labile forms: MOST_MARKERS columns of marker ions, and then those of the unbroken peptide."""
    markers = np.nan_to_num(_of_groups(families, forms, "markers", MOST_MARKERS))
    ions = np.hstack([markers, _stub_ions(families, forms, len(CORE), range(STUB_CHARGES))])
    return _assays(families, forms, ions, ions > 0)
