"""The families of forms, against plain references."""

import re

import numpy as np
import pyarrow as pa
import pytest

from unbraid.chemistry.labile import MOST_MARKERS
from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON, RESIDUE_MASSES, WATER
from unbraid.models import slots
from unbraid.open_search import build_index
from unbraid.peptides.digest import FULLY_SPECIFIC
from unbraid.peptides.index import PeptideIndex
from unbraid.refine.derived import changes
from unbraid.refine.derived.families import Families
from unbraid.refine.derived.ions import BACKBONE_IONS, group_ions, sought_ions
from unbraid.refine.derived.learning import _popularity, _recentred
from unbraid.refine.derived.parents import PARENTS
from unbraid.settings import DERIVED_KINDS, RefineSettings, SearchSettings

PROTEIN = "MSTAAGGLEKADNGTEFYLPNPSCHVNKSEQWAVDLLTR"
PARENT = "ADNGTEFYLPNPSCHVNK"


def residue_masses(sequence):
    return np.array([RESIDUE_MASSES[letter] + 57.021464 * (letter == "C") for letter in sequence])


@pytest.fixture(scope="module")
def families(tmp_path_factory):
    folder = tmp_path_factory.mktemp("derived")
    (folder / "db.fasta").write_text(f">P1\n{PROTEIN}\n")
    build_index([folder / "db.fasta"], folder / "index")
    index = PeptideIndex(folder / "index")
    mz = (residue_masses(PARENT).sum() + WATER) / 3 + PROTON
    parent = dict.fromkeys(PARENTS.names, 0) | {"position": 1 + PROTEIN.index(PARENT), "length": len(PARENT)}
    parent |= {"flags": FULLY_SPECIFIC, "charge": 3, "is_seen": True, "is_best": True}
    parent |= {"window_low": mz - 10, "window_high": mz + 10}
    parent["heights"] = np.random.default_rng(0).random(4 * (len(PARENT) - 1)).tolist()
    search = vars(SearchSettings(search="open"))
    known = changes.Changes.of(set(DERIVED_KINDS), index, RefineSettings(), search, [])
    return Families(known, pa.Table.from_pylist([parent], PARENTS))


@pytest.fixture(scope="module")
def forms(families):
    listed = families.at_all_sites(families.listed(np.arange(1)))
    return listed[~listed["is_reversed"]]


def sequence_of(form):
    return PROTEIN[PROTEIN.index(PARENT) + form["first"] :][: form["length"]]


def of_kind(families, forms, kind):
    return forms[(families.of_change(forms, "kind") == kind) & (forms["false_mass"] == 0)]


def test_ragged_forms_have_one_end_of_the_parent_and_one_that_trypsin_does_not_make(families, forms):
    begin = PROTEIN.index(PARENT)
    end = begin + len(PARENT)
    expected = {PROTEIN[at:end] for at in range(2, end - 6) if at != begin}  # the protein's methionine may be clipped
    expected |= {PROTEIN[begin:at] for at in range(begin + 7, len(PROTEIN)) if at != end}
    assert set(map(sequence_of, of_kind(families, forms, changes.RAGGED))) == expected


def test_a_glycan_sits_on_a_sequon_which_may_end_in_the_next_peptide(families, forms):
    glycans = of_kind(families, forms, changes.GLYCAN)
    sequons = [found.start() - PROTEIN.index(PARENT) for found in re.finditer("N(?=[^P][ST])", PROTEIN)]
    assert sequons == [2, 16]
    assert set(glycans["site"]) == {2} and set(glycans["sites"]) == {2}


def test_every_residue_but_the_enzymes_is_substituted_by_every_other(families, forms):
    substituted = of_kind(families, forms, changes.SUBSTITUTION)
    assert np.bincount(substituted["site"]).tolist() == [18] * (len(PARENT) - 1)
    for form in substituted[::7]:
        letters = list(PARENT)
        letters[form["site"]] = chr(families.changes.each[form["change"]].new_letter)
        assert form["mass"] == pytest.approx(residue_masses(letters).sum() + WATER)


def test_each_form_has_one_decoy_whose_mass_is_that_of_no_form(families, forms):
    is_decoy = forms["false_mass"] != 0
    fields = ["change", "first", "length", "site"]
    assert sorted(forms[is_decoy][fields].tolist()) == sorted(forms[~is_decoy][fields].tolist())
    whole = forms[forms["length"] == len(PARENT)]
    targets, decoys = (np.unique(whole["mass"][(whole["false_mass"] != 0) == own]) for own in (False, True))
    assert np.mean(np.abs(decoys[:, None] - targets).min(axis=1) < 0.002) < 0.03
    deamidated = forms[is_decoy & np.isclose(families.of_change(forms, "shift"), 0.984016, atol=1e-4)]
    assert len(deamidated) and deamidated["false_mass"] == pytest.approx(2 * (ISOTOPE_SPACING - 0.984016), abs=2e-4)


def test_forms_are_sought_by_their_parents_highest_ions(families, forms):
    forms = forms[(forms["first"] >= 0) & (forms["first"] + forms["length"] <= len(PARENT))][::23]
    heights = families.parents["heights"][0].as_py()
    low, high = (families.parents[name][0].as_py() for name in ("window_low", "window_high"))
    assays = sought_ions(families, forms)
    for form, mz, ions in zip(forms, assays.mz, assays.ions, strict=True):
        change = families.changes.each[form["change"]]
        masses = residue_masses(sequence_of(form))
        masses[form["site"]] += change.shift + (0 if change.group else form["false_mass"])
        listed = []
        for slot in range(4 * (len(masses) - 1)):
            bond, is_y, charge = slot // 4, slot % 2, 1 + slot % 4 // 2
            held = range(bond + 1, len(masses)) if is_y else range(bond + 1)
            is_told = form["site"] in held or change.group or not low <= mz <= high
            if len(held) >= 3 and slots.is_sought(slot % 4, len(held), 3) and is_told:
                listed.append(
                    (heights[slot + 4 * int(form["first"])], (masses[held].sum() + is_y * WATER) / charge + PROTON)
                )
        expected = [own for _, own in sorted(listed, reverse=True)[:BACKBONE_IONS]]
        assert ions[: len(expected)] == pytest.approx(expected)


def test_a_glycopeptide_and_its_decoy_have_the_same_oxonium_and_y_ions(families, forms):
    number = next(at for at, own in enumerate(families.changes.each) if own.group and own.group.unimod == 137)
    target, decoy = group_ions(families, forms[forms["change"] == number]).ions
    y1 = (residue_masses(PARENT).sum() + WATER + 203.079373) / 2 + PROTON
    assert target == pytest.approx(decoy)
    assert all(np.abs(target - mz).min() < 1e-4 for mz in (204.08665, 366.13947, y1))


def test_a_labile_form_has_a_second_decoy_with_its_markers_on_another_peptide(families):
    number = next(at for at, own in enumerate(families.changes.each) if own.group and own.group.unimod == 137)
    listed = families.at_all_sites(families.listed(np.arange(1)))
    forms = listed[listed["change"] == number]
    assert forms["is_reversed"].tolist() == [False, False, True] and forms["mass"][1] == forms["mass"][2]
    target, _, decoy = group_ions(families, forms).ions
    assert decoy[:MOST_MARKERS] == pytest.approx(target[:MOST_MARKERS])
    assert decoy[MOST_MARKERS] - target[MOST_MARKERS] == pytest.approx(forms["false_mass"][2] / 3)
    target, _, decoy = sought_ions(families, forms).ions
    assert np.isclose(target[:BACKBONE_IONS], decoy[:BACKBONE_IONS]).sum() <= 2


def test_a_decoy_that_spells_a_real_form_is_dropped(families, forms):
    real = of_kind(families, forms, changes.SUBSTITUTION)[0]
    twin, other = real.copy(), real.copy()
    twin["change"] = other["change"] = 0  # a ragged change, which adds no mass of its own
    twin["false_mass"] = families.changes.each[real["change"]].shift
    other["false_mass"] = twin["false_mass"] + 1
    kept = families.without_true_decoys(np.array([real, twin, other]))
    assert kept["false_mass"].tolist() == [0, other["false_mass"]]


def test_a_form_learns_from_the_other_folds_alone():
    change = np.repeat([0, 1], 30)
    fold = np.arange(60) % 3
    assert _popularity(change, (fold == 0) * (1 - 2 * change), fold)[[0, 1, 31]] == pytest.approx([0, np.log(11), 0])
    offset = 3.0 * (change == 0)
    centred = _recentred(offset, change, fold == 0, fold)
    assert centred[0] == 3 and 0 < centred[1] < 1.5 and centred[31] == 0
