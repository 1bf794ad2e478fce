import numpy as np
import pytest

from unbraid.chemistry.isotopes import NEUTRONS_PER_DALTON
from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.quantify.isolation import passed_share


@pytest.mark.parametrize("with_next", [False, True])
@pytest.mark.parametrize("high", [700.3, 700.8, 701.3, 720.0])
def test_the_share_is_that_of_drawn_ions(high, with_next):
    """Each of a precursor's extra neutrons lies in the fragment with the chance of its share of the mass."""
    random = np.random.default_rng(0)
    mass_share = np.array([0.2, 0.5, 0.9])
    neutrons = random.poisson(NEUTRONS_PER_DALTON * 1400, (200_000, 1))
    is_measured = random.binomial(neutrons, mass_share) <= with_next
    passes = 700 + neutrons * ISOTOPE_SPACING / 2 < high
    found = passed_share(np.array([700.0]), np.array([2]), mass_share[None], np.array([with_next]), 690.0, high)
    assert found[0] == pytest.approx((is_measured & passes).sum(axis=0) / is_measured.sum(axis=0), abs=0.005)
