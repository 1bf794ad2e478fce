import numpy as np
import pytest

from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.models.study_shifts import OBSERVATION, as_metadata, from_metadata, recurring_shifts, snapped


def observed(rng, mass, count, letter="A", seconds=np.nan):
    rows = np.zeros(count, OBSERVATION)
    rows["mass"] = mass + rng.normal(0, 0.002, count)
    rows["reach"] = 0.01
    rows["pair"] = rng.integers(2**40, size=count)
    rows["letter"] = ord(letter)
    rows["seconds"] = seconds
    return rows


@pytest.mark.parametrize("seed", range(3))
def test_a_shift_gets_one_mass_and_chance_and_artefacts_get_none(seed):
    rng = np.random.default_rng(seed)
    parts = [
        observed(rng, 173.0623, 40, "H", 9.0),
        observed(rng, 14.01565, 12, "E"),
        observed(rng, 173.0623 + ISOTOPE_SPACING, 8),
        observed(rng, -128.094963, 20),
        observed(rng, -57.021464, 20),
        observed(rng, rng.uniform(-100, 400, 200), 200),
    ]
    shifts = recurring_shifts(from_metadata(as_metadata(np.concatenate(parts))))
    adduct, methyl = shifts
    assert (adduct.mass, adduct.residues, adduct.seconds) == (pytest.approx(173.0623, abs=1.5e-3), "H", 9.0)
    assert (methyl.mass, methyl.residues, methyl.seconds) == (14.01565, "E", 0.0)
    masses, is_known = snapped(np.array([173.058, 173.066, 173.2, 0]), np.full(4, 0.01), shifts)
    assert masses.tolist() == [adduct.mass, adduct.mass, 173.2, 0] and is_known.tolist() == [True, True, False, False]


def test_one_peptide_in_several_runs_gets_one_mass_and_is_not_sought_on_others():
    rows = observed(np.random.default_rng(0), 211.111, 4)
    rows["pair"] = 7
    (shift,) = recurring_shifts(rows)
    assert shift.peptides == 1 and not shift.is_sought
