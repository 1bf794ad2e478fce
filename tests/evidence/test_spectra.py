import numpy as np
import pytest
from made_peaks import ion_peaks

from unbraid.chemistry.isotopes import deisotope, envelope
from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON
from unbraid.evidence.spectra import Anchors, PeakCriteria, extract_spectra, order_by_mobility
from unbraid.raw.profiles import GAUSSIAN
from unbraid.raw.shape import PeakShape

SHAPE = PeakShape(2.0, 0.01, 5.0, 5.0)


@pytest.mark.parametrize("seed", range(3))
def test_a_spectrum_holds_its_own_faint_fragments_and_not_its_neighbours(seed):
    random = np.random.default_rng(seed)
    own, later, heavier = random.uniform(300, 1200, (3, 12))
    ions = (
        [(mz, 30, 1.0, 14) for mz in own] + [(mz, 37, 1.0, 60) for mz in later] + [(mz, 30, 1.04, 60) for mz in heavier]
    )
    anchors = Anchors(np.array([30.0]), np.array([1.0]), np.int8([2]), np.array([600.0]), GAUSSIAN[None].copy())
    _, mz, intensity = extract_spectra(
        order_by_mobility(ion_peaks(random, ions), SHAPE), anchors, SHAPE, PeakCriteria(0.3, 3.0, 0.02, 300)
    )
    assert (np.diff(mz) > 0).all()
    assert (np.abs(mz[np.argsort(-intensity)[:11], None] / own - 1) < 8e-6).any(axis=1).all()


def test_isotopes_are_folded_in_and_charges_taken_out():
    def cluster(mass, charge):
        return [
            ((mass + n * ISOTOPE_SPACING) / charge + PROTON, 100 * share)
            for n, share in enumerate(envelope(np.array([mass]), 3)[0])
        ]

    # The last peak is far too high to be the isotope of the one before it.
    peaks = sorted([*cluster(1200.6, 2), *cluster(800.4, 1), (1400.0, 5), (1401.003, 90)])
    mz, intensity = np.array(peaks, np.float32).T.copy()
    left = deisotope(mz, intensity, 1e-5, 2)
    assert mz[:left] == pytest.approx([800.4 + PROTON, 1200.6 + PROTON, 1400.0, 1401.003], abs=1e-3)
    assert intensity[:left] == pytest.approx([99.0, 97.2, 5, 90], rel=0.01)
