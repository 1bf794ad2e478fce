"""Predicting the square roots of fragment intensities, as a product of factors that describe each bond and ion."""

import numpy as np

from unbraid.chemistry.masses import WATER
from unbraid.models.coordinates import ARGININE, HISTIDINE, LYSINE, A
from unbraid.models.mass_error import FOLDS
from unbraid.models.sequences import Sequences
from unbraid.models.slots import is_sought
from unbraid.runtime.kernels import Array, kernel, leaf, signed, unsigned

# Where the levels of each factor begin. Each of the four ion series has its own, for precursor charges 1, 2 and more.
BEFORE, AFTER, FROM_START, FROM_END, TENTH, BASIC, MASS_BEFORE, MASS_AFTER, LEVELS = 0, 26, 52, 60, 68, 78, 94, 110, 126
FACTORS, CHARGE_CLASSES = 8, 3
PRIOR_WEIGHT, SWEEPS = 4.0, 8


@leaf
def _is_basic(letter: int) -> int:
    return signed((letter == HISTIDINE) | (letter == LYSINE) | (letter == ARGININE))


@leaf
def bond_levels(letters: Array, masses: Array, first: int, size: int, charge: int, levels: Array) -> None:
    """Put the level of each factor for each bond of the peptide that begins at `first` in a row of `levels`."""
    basic_after, mass_after, basic_before, mass_before = 0, WATER, 0, 0.0
    for site in range(first, first + size):
        basic_after, mass_after = (
            basic_after + _is_basic(letters[unsigned(site)]),
            mass_after + masses[unsigned(site)],
        )
    table, tenths = min(charge - 1, CHARGE_CLASSES - 1) * LEVELS, 10 / size
    for bond in range(size - 1):
        site, row = unsigned(first + bond), unsigned(bond)
        basic_before, basic_after = basic_before + _is_basic(letters[site]), basic_after - _is_basic(letters[site])
        mass_before, mass_after = mass_before + masses[site], mass_after - masses[site]
        levels[row, 0] = table + BEFORE + letters[site] - A
        levels[row, 1] = table + AFTER + letters[site + unsigned(1)] - A
        levels[row, 2], levels[row, 3] = table + FROM_START + min(bond, 7), table + FROM_END + min(size - 2 - bond, 7)
        levels[row, 4] = table + TENTH + int((bond + 1) * tenths)
        levels[row, 5] = table + BASIC + 4 * min(basic_before, 3) + min(basic_after, 3)
        levels[row, 6] = table + MASS_BEFORE + min(max(int(mass_before * 0.006), 0), 15)
        levels[row, 7] = table + MASS_AFTER + min(max(int(mass_after * 0.006), 0), 15)


@leaf
def predict(factors: Array, fold: int, levels: Array, size: int, charge: int, heights: Array) -> None:
    """Put the height of b, y, b2+ and y2+ for each bond in `heights`, with 0 for an ion that is not sought."""
    for bond in range(size - 1):
        b, y = np.float32(1), np.float32(1)
        b2, y2 = np.float32(is_sought(2, bond + 1, charge)), np.float32(is_sought(3, size - 1 - bond, charge))
        for factor in range(FACTORS):
            own, level = unsigned(fold), unsigned(levels[unsigned(bond), factor])
            b, y, b2, y2 = (
                b * factors[own, level, 0],
                y * factors[own, level, 1],
                b2 * factors[own, level, 2],
                y2 * factors[own, level, 3],
            )
        heights[4 * bond], heights[4 * bond + 1], heights[4 * bond + 2], heights[4 * bond + 3] = b, y, b2, y2


@kernel
def _all_levels(sequences: Sequences) -> tuple[Array, Array]:
    start, bonds = sequences.start, sequences.start[-1] - len(sequences.charge)
    levels, sought = np.empty((bonds, FACTORS), np.int32), np.empty(4 * bonds, np.float32)
    ones = np.ones((1, CHARGE_CLASSES * LEVELS, 4), np.float32)
    for row in range(len(start) - 1):
        size, charge, own = start[row + 1] - start[row], signed(sequences.charge[row]), levels[start[row] - row :]
        bond_levels(sequences.letters, sequences.masses, start[row], size, charge, own)
        predict(ones, signed(0), own, size, charge, sought[4 * (start[row] - row) :])
    return levels, sought


def fit_intensities(confident: Sequences, intensity: Array) -> Array:
    """Factors by fold, level and series, by iterative proportional fitting; a level seldom seen stays near 1."""
    (levels, sought), peptide = (
        _all_levels(confident),
        np.repeat(np.arange(len(confident.fold)), 4 * (np.diff(confident.start) - 1)),
    )
    factors = np.ones((FOLDS, CHARGE_CLASSES * LEVELS * 4))
    for fold, table in enumerate(factors):
        ions = np.flatnonzero((sought > 0) & (confident.fold[peptide] != fold))
        own, owner, seen = (
            np.ascontiguousarray(4 * levels[ions // 4].T + ions % 4),
            peptide[ions],
            np.sqrt(intensity[ions], dtype=float),
        )
        seen *= 10 / (np.bincount(owner, seen)[owner] + 1e-9)
        total, expected = np.bincount(owner, seen), np.ones(len(seen))
        observed = [np.bincount(level, seen, len(table)) for level in own]
        for _ in range(SWEEPS):
            expected *= (total / (np.bincount(owner, expected) + 1e-9))[owner]
            for level, wanted in zip(own, observed, strict=True):
                so_far = np.bincount(level, expected, len(table))
                step = np.where(so_far > 0, (wanted + PRIOR_WEIGHT) / (so_far + PRIOR_WEIGHT * table), 1)
                table *= step
                expected *= step[level]
    return factors.astype(np.float32).reshape(FOLDS, -1, 4)
