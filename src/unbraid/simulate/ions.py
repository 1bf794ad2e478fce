"""The ions that precursors give, intact and fragmented, and how their flow follows the chromatography."""

from typing import NamedTuple

import numpy as np

from unbraid.chemistry.fragments import ion_masses, ion_mzs
from unbraid.chemistry.masses import AMMONIA, CARBON_MONOXIDE, ISOTOPE_SPACING, WATER
from unbraid.runtime.kernels import Array
from unbraid.simulate.proteome import MAX_LENGTH, codes
from unbraid.simulate.sample import PHOSPHO, SHIFTS, Sample, lookup

DALTONS_PER_HEAVY_ATOM = 1850.0
FRAGMENT_YIELD = 0.8
PHOSPHORIC_ACID = SHIFTS["Phospho"] + WATER
FRAGMENT_RANGE = (140.0, 1650.0)
# Natural logarithms of how much a residue eases the cleavage behind it, and in front of it.
CLEAVES_AFTER = lookup({"D": 0.5, "E": 0.3, "V": 0.5, "I": 0.5, "L": 0.4, "H": 0.3, "G": -0.8, "S": -0.4, "P": -2.0})
CLEAVES_BEFORE = lookup({"P": 1.6, "G": 0.5, "S": 0.3, "V": -0.3, "I": -0.3, "L": -0.2})
TAIL_START = 1.1  # standard deviations after the apex
# Widths at half height, beyond which a peak is too low to matter.
LEAD = 1.6
TRAIL = 3.2


class Ions(NamedTuple):
    """Sorted by precursor, and so by time."""

    precursor: Array
    mz: Array
    share: Array  # of its precursor's ions


def elution(offset: Array) -> Array:
    """A Gaussian with an exponential tail, 1 at its apex. `offset` is in widths at half height."""
    z = offset * 2.38
    return np.exp(np.where(z < TAIL_START, -0.5 * z * z, TAIL_START * (0.5 * TAIL_START - z)))


def _with_isotopes(precursor: Array, mz: Array, charge: Array, share: Array, faintest: float) -> Ions:
    heavy = np.arange(5)
    mean = (mz * charge / DALTONS_PER_HEAVY_ATOM)[:, None]
    shares = share[:, None] * np.exp(-mean) * mean**heavy / np.cumprod(np.maximum(heavy, 1))
    ion, isotope = np.nonzero(shares > faintest)
    return Ions(precursor[ion], mz[ion] + isotope * ISOTOPE_SPACING / charge[ion], shares[ion, isotope])


def intact_ions(sample: Sample) -> Ions:
    return _with_isotopes(np.arange(len(sample)), sample.mz, sample.charge, np.ones(len(sample)), 0.005)


def fragment_ions(sample: Sample, rng: np.random.Generator) -> Ions:
    """b and y ions of charge 1 and 2, a ions, neutral losses, and what survives of the precursor."""
    letters = sample.letters
    charge = sample.charge[:, None]
    length = (letters > 0).sum(axis=1, keepdims=True)
    bond = np.arange(1, MAX_LENGTH)
    masses = np.cumsum(sample.residue_masses(), axis=1)
    basic: Array = np.cumsum(np.isin(letters, codes("KRH")), axis=1)
    prefix = masses[:, :-1]
    mass = masses[:, -1:] + WATER
    b_mass, y_mass = (ion_masses(prefix, mass, is_y) for is_y in (False, True))
    b_basic = basic[:, :-1]
    y_basic = basic[:, -1:] - basic[:, :-1]
    ease = np.exp(CLEAVES_AFTER[letters[:, :-1]] + CLEAVES_BEFORE[letters[:, 1:]]) * (bond < length)
    y = (
        ease
        * np.exp(-(((bond / length - 0.4) / 0.45) ** 2))
        * np.where(y_basic > 0, 1.0, 0.3)
        * np.where(bond > 1, 1, 0.1)
    )
    b = ease * (bond > 1) * (0.7 * np.exp(-bond / 3.5) + 0.06 + 0.25 * (b_basic > 0))
    y_double = (charge > 1) * np.clip(0.25 * (charge + y_basic - 2.7) * (length - bond) / 8, 0, 0.9) * (y_mass > 600)
    b_double = (charge > 2) * 0.4 * (b_basic > 0) * (b_mass > 600)
    series = [
        ("y", 1, 0.0, y * (1 - y_double)),
        ("y", 2, 0.0, y * y_double),
        ("b", 1, 0.0, b * (1 - b_double)),
        ("b", 2, 0.0, b * b_double),
        ("b", 1, CARBON_MONOXIDE, 0.5 * b * (bond == 2)),
        ("b", 1, WATER, 0.15 * b),
        ("y", 1, AMMONIA, 0.04 * y),
    ]
    labile = (sample.unimod == PHOSPHO) & np.isin(letters[np.arange(len(sample)), sample.site], codes("ST"))
    if labile.any():
        in_b = sample.site[:, None] < bond
        series.append(("b", 1, PHOSPHORIC_ACID, 0.6 * b * (labile[:, None] & in_b)))
        series.append(("y", 1, PHOSPHORIC_ACID, 0.4 * y * (labile[:, None] & ~in_b)))
    mz = np.hstack([ion_mzs(prefix, mass, kind == "y", z, loss) for kind, z, loss, _ in series] + [sample.mz[:, None]])
    charges = np.hstack([np.full(prefix.shape, z) for _, z, _, _ in series] + [charge])
    shares = np.hstack([share for *_, share in series] + [np.full(charge.shape, 0.3)])
    shares *= rng.lognormal(0, 0.55, shares.shape)
    shares *= FRAGMENT_YIELD / shares.sum(axis=1, keepdims=True)
    seen = np.nonzero((shares > 0.002) & (mz > FRAGMENT_RANGE[0]) & (mz < FRAGMENT_RANGE[1]))
    return _with_isotopes(seen[0], mz[seen], charges[seen], shares[seen], 0.002)


def unresolved(position: Array, weight: Array, resolved: Array | float) -> tuple[Array, Array]:
    """The centres and sums of the runs of sorted signals that lie too close to be told apart."""
    peak = np.cumsum(np.diff(position, prepend=-np.inf) > resolved) - 1
    total = np.bincount(peak, weight)
    return np.bincount(peak, weight * position) / total, total
