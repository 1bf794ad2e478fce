import numpy as np
import pytest
from pyteomics import mass

from unbraid.chemistry import fragments
from unbraid.chemistry.fragments import NEUTRAL_LOSSES, STEPS_PER_DALTON, fragment_ions
from unbraid.chemistry.masses import RESIDUE_MASSES, WATER
from unbraid.models import slots
from unbraid.tables.candidates import ION_SERIES

PEPTIDE = "ASPTYEMK"
MASSES = np.array([RESIDUE_MASSES[letter] for letter in PEPTIDE])


def test_ions_agree_with_pyteomics():
    peptides = ["PEPTIDEK", "K", "ACDR"]
    masses = np.array([RESIDUE_MASSES[letter] for letter in "".join(peptides)])
    ions = fragment_ions(np.array([0, 8, 9, 13]), masses, ION_SERIES)
    expected = [
        (index, len(part), mass.fast_mass(part, ion_type=kind, charge=charge))
        for index, peptide in enumerate(peptides)
        for bond in range(1, len(peptide))
        for kind, charge in ION_SERIES
        for part in [peptide[:bond] if kind == "b" else peptide[bond:]]
    ]
    assert np.column_stack([ions.peptide, ions.number, ions.mz]) == pytest.approx(np.array(expected), abs=1e-5)


def plain_mz(bond, kind, charge):
    return mass.fast_mass(PEPTIDE[: bond + 1] if kind == "b" else PEPTIDE[bond + 1 :], ion_type=kind, charge=charge)


@pytest.mark.parametrize(("kind", "charge"), [*ION_SERIES, ("y", 3)])
def test_kernels_and_arrays_give_the_same_ladder_with_and_without_a_loss(kind, charge):
    prefixes = np.cumsum(MASSES)[:-1]
    whole = MASSES.sum() + WATER
    expected = np.array([plain_mz(bond, kind, charge) for bond in range(len(prefixes))])
    lighter = expected - mass.calculate_mass(formula="NH3") / charge
    ions = [fragments.ion_mz(prefix, whole, kind == "y", charge) for prefix in prefixes]
    loss = NEUTRAL_LOSSES["NH3"]
    assert ions == pytest.approx(expected, abs=1e-5)
    assert [fragments.after_loss(mz, loss, charge) for mz in ions] == pytest.approx(lighter, abs=1e-5)
    assert fragments.ion_mzs(prefixes, whole, kind == "y", charge, loss) == pytest.approx(lighter, abs=1e-5)
    assert [fragments.prefix_of(mz, whole, kind == "y", charge) for mz in expected] == pytest.approx(prefixes, abs=1e-5)


@pytest.mark.parametrize("charge", [1, 2])
def test_whole_number_ions_and_complements_lie_on_the_ladder(charge):
    whole = MASSES.sum() + WATER
    steps = fragments.ions_in_steps(int(MASSES[:3].sum() * STEPS_PER_DALTON), int(whole * STEPS_PER_DALTON), charge - 1)
    assert np.array(steps) / STEPS_PER_DALTON == pytest.approx([plain_mz(2, kind, charge) for kind in "by"], abs=1e-5)
    assert fragments.complement_mz(plain_mz(2, "b", 1), whole) == pytest.approx(plain_mz(2, "y", 1), abs=1e-5)


def test_an_ion_can_lose_only_what_its_own_residues_can():
    losses = np.array([0.0, 98.0, 0.0, 64.0, 0.0])
    assert [fragments.largest_loss(losses, bond, False) for bond in range(4)] == [0, 98, 98, 98]
    assert [fragments.largest_loss(losses, bond, True) for bond in range(4)] == [98, 64, 64, 0]


def test_the_rules_for_charges():
    assert [fragments.highest_possible_charge(charge) for charge in (1, 2, 3, 4)] == [1, 2, 2, 2]
    assert [fragments.highest_counted_charge(charge) for charge in (1, 2, 3, 4)] == [1, 1, 2, 2]

    def sought(residues, charge):
        return [series for series in range(slots.SERIES) if slots.is_sought(series, residues, charge)]

    assert sought(4, 1) == sought(3, 3) == [slots.B, slots.Y]
    assert sought(4, 2) == [slots.B, slots.Y, slots.Y2]
    assert sought(4, 3) == [slots.B, slots.Y, slots.B2, slots.Y2]


def test_losses_weigh_what_their_formulas_do():
    def weights(*formulas):
        return pytest.approx([mass.calculate_mass(formula=formula) for formula in formulas], abs=1e-5)

    assert list(NEUTRAL_LOSSES.values()) == weights(*NEUTRAL_LOSSES)


def test_slots_name_the_ions_of_the_table():
    lengths = np.array([5, 3])
    ions = fragment_ions(np.array([0, 5, 8]), MASSES, ION_SERIES)
    kind, charge = (np.array(column)[ions.series] for column in zip(*ION_SERIES, strict=True))
    named = slots.slots_of_ions(lengths[ions.peptide], kind == "y", ions.number, charge)
    assert named.tolist() == [
        *range(16),
        *range(8),
    ]
    assert slots.specific_slots(lengths).tolist() == (ions.number >= 3).tolist()
    odd = slots.slots_of_ions(np.full(3, 5), np.ones(3, bool), np.array([0, 5, 2]), np.array([1, 1, 3]))
    assert odd.tolist() == [-1, -1, -1]
