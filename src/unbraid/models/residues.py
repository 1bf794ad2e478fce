"""Residues as the networks read them. A modification is told by its mass, so no notation matters."""

import numpy as np

from unbraid.chemistry.fragments import MASS_OF_CODE
from unbraid.peptides.forms import N_TERM, RESIDUE
from unbraid.runtime.kernels import Array, leaf, signed

A, CYSTEINE, HISTIDINE, LYSINE, METHIONINE, ARGININE, SERINE, THREONINE, TYROSINE = b"ACHKMRSTY"
LETTERS = 26
PLAIN_MASS = np.nan_to_num(MASS_OF_CODE[A : A + LETTERS])
# The tokens after the letters. The letter C stands for any alkylated cysteine, and a residue with any other
# modification is read as its letter.
OXIDISED_M, PHOSPHO_S, PHOSPHO_T, PHOSPHO_Y, FREE_C, OUTSIDE, ACETYL, TOKENS = range(LETTERS, LETTERS + 8)
OXIDATION = 15.994915  # Unimod
PHOSPHATE = 79.966331  # Unimod
ACETYLATION = 42.010565  # Unimod
CARBAMIDOMETHYL = 57.021464  # Unimod
MASS_ERROR = 0.01  # Da
PADDING = 4  # tokens before and after a peptide, so that a window may reach past its ends


@leaf
def _is(delta: float, mass: float) -> bool:
    return abs(delta - mass) < MASS_ERROR


@leaf
def _token(letter: int, delta: float) -> int:
    if letter == CYSTEINE and _is(delta, 0.0):
        return FREE_C
    if letter == METHIONINE and _is(delta, OXIDATION):
        return OXIDISED_M
    if _is(delta, PHOSPHATE) and (letter == SERINE or letter == THREONINE or letter == TYROSINE):  # noqa: SIM109
        return PHOSPHO_S if letter == SERINE else PHOSPHO_T if letter == THREONINE else PHOSPHO_Y
    return letter - A


def are_known_deltas(delta: Array) -> Array:
    """For each rule of `Chemistry.delta`, whether the networks have tokens for all that it can modify."""
    known = np.full(delta.shape[1:], np.inf)
    known[N_TERM] = ACETYLATION
    known[RESIDUE, METHIONINE] = OXIDATION
    known[RESIDUE, [SERINE, THREONINE, TYROSINE]] = PHOSPHATE
    return np.asarray(~(np.abs(delta - known) >= MASS_ERROR).any(axis=(1, 2)))


@leaf
def _is_acetylated(delta: float) -> bool:
    rest = delta - ACETYLATION
    return _is(rest, 0.0) or _is(rest, OXIDATION) or _is(rest, PHOSPHATE) or _is(rest, CARBAMIDOMETHYL)


@leaf
def encode(letters: Array, masses: Array, first: int, size: int, tokens: Array) -> None:
    """Put the residues first:first + size in `tokens`, between PADDING others on each side."""
    for at in range(PADDING):
        tokens[at] = tokens[PADDING + size + at] = OUTSIDE
    for site in range(size):
        letter = signed(letters[first + site])
        delta = masses[first + site] - PLAIN_MASS[letter - A]
        if site == 0 and _is_acetylated(delta):
            tokens[:PADDING] = ACETYL
            delta = delta - ACETYLATION
        tokens[PADDING + site] = _token(letter, delta)
