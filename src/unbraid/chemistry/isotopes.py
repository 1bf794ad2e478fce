"""The isotope envelope of an average peptide, and removing isotopes from a spectrum."""

import numpy as np

from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON
from unbraid.runtime.kernels import Array, kernel, leaf

# An average peptide gains one extra neutron in about 1,850 Da, nearly as a Poisson process.
NEUTRONS_PER_DALTON = 1 / 1850


def envelope(mass: Array, peaks: int) -> Array:
    """The share of the first isotope peaks in all ions, with a row for each mass."""
    rate = NEUTRONS_PER_DALTON * mass[:, None]
    steps = np.hstack([np.exp(-rate), rate / np.arange(1, peaks)])
    return np.cumprod(steps, axis=1)


@leaf
def _strongest_near(mz: Array, intensity: Array, peak: int, target: float, tolerance: float) -> int:
    found = -1
    for other in range(peak + 1, len(mz)):
        if mz[other] > target * (1 + tolerance):
            break
        if mz[other] >= target * (1 - tolerance) and (found < 0 or intensity[other] > intensity[found]):
            found = other
    return found


@leaf
def deisotope(mz: Array, intensity: Array, tolerance: float, highest_charge: int) -> int:
    """Fold isotopes into their first peak and restate it at charge 1. Works in place, and returns the peaks left.

    A peak counts as an isotope while it is at most 2.5 times what averagine expects. A charge above 1 moves the peak,
    so it needs more: a second isotope of at least 0.4 times the expected height.
    """
    size = len(mz)
    count = 0
    for peak in range(size):
        if intensity[peak] <= 0:
            continue
        position = np.float64(mz[peak])
        total = np.float64(intensity[peak])
        for charge in range(highest_charge, 0, -1):
            rate = NEUTRONS_PER_DALTON * position * charge
            expected = np.float64(intensity[peak])
            isotopes = 0
            for isotope in range(1, 5):
                expected *= rate / isotope
                other = _strongest_near(mz, intensity, peak, position + isotope * ISOTOPE_SPACING / charge, tolerance)
                if other < 0 or not 0 < intensity[other] <= 2.5 * expected + 0.1 * intensity[peak]:
                    break
                if isotope == 1 and charge > 1 and intensity[other] < 0.4 * expected:
                    break
                total = total + intensity[other]
                isotopes = isotope
                intensity[other] = 0
            if isotopes:
                position = (position - PROTON) * charge + PROTON
                break
        at = count
        while at and mz[at - 1] > position:
            mz[at] = mz[at - 1]
            intensity[at] = intensity[at - 1]
            at -= 1
        mz[at] = position
        intensity[at] = total
        count += 1
    return count


@kernel
def deisotope_spectra(
    start: Array, mz: Array, intensity: Array, charge: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """`deisotope` for spectra laid end to end; fragments carry at most the precursor's charge, and at most 3."""
    kept_start = np.zeros_like(start)
    kept_mz = np.empty_like(mz)
    kept_intensity = np.empty_like(intensity)
    for spectrum in range(len(charge)):
        first = kept_start[spectrum]
        size = start[spectrum + 1] - start[spectrum]
        for peak in range(size):
            kept_mz[first + peak] = mz[start[spectrum] + peak]
            kept_intensity[first + peak] = intensity[start[spectrum] + peak]
        highest = min(int(charge[spectrum]), 3) if charge[spectrum] > 0 else 2
        left = deisotope(kept_mz[first : first + size], kept_intensity[first : first + size], tolerance, highest)
        kept_start[spectrum + 1] = first + left
    return kept_start, kept_mz[: kept_start[-1]], kept_intensity[: kept_start[-1]]
