"""Whether a match's own ions put its modifications on the library's sites, and not on others that could carry them."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.evidence.measuring import Measured
from unbraid.formats.libraries.peptidoforms import letters_of, modifications_of, residue_of
from unbraid.models.slots import SERIES
from unbraid.runtime.kernels import Array, gather_ranges

USUAL_RESIDUES = {21: "STY"}  # by Unimod record; a library may happen to have a modification on only some of them
# Log odds for an ion of perfect fit. As in the search, one site-determining ion alone gives less than 0.75.
ODDS_PER_ION = 1.0
# A peak is an isomer's if that one's summed fits exceed the entry's own by this much, and this many times.
ISOMER_LEAD = 1.0
ISOMER_FACTOR = 2.0


class Moves(NamedTuple):
    """Site isomers: each is a candidate with one modification moved. Residues count from 0 in the peptide."""

    candidate: Array
    modification: Array
    source: Array
    destination: Array
    mass: Array


def carriers(entries: pa.Table) -> Array:
    """The sorted codes, 128 times a Unimod record plus a letter, of the residues that may carry each record."""
    mods = modifications_of(entries)
    start, letters = letters_of(entries["sequence"])
    on_residue = (mods.site > 0) & (mods.site <= np.diff(start)[mods.peptide])
    usual = [128 * record + ord(letter) for record, residues in USUAL_RESIDUES.items() for letter in residues]
    return np.union1d((128 * mods.unimod.astype(np.int64) + letters[residue_of(mods, start)])[on_residue], usual)


def possible_moves(entries: pa.Table, allowed: Array) -> Moves:
    """A modification may move to any free residue that can carry it. A bare mass fits any; a terminus stays."""
    mods = modifications_of(entries)
    start, letters = letters_of(entries["sequence"])
    length = np.diff(start)[mods.peptide]
    movable = np.flatnonzero((mods.site > 0) & (mods.site <= length))
    is_free = np.bincount(residue_of(mods, start)[movable], minlength=len(letters)) == 0
    mod = movable.repeat(length[movable])
    residue = gather_ranges(start[mods.peptide[movable]], length[movable])
    fits = (mods.unimod[mod] == 0) | np.isin(128 * mods.unimod[mod].astype(np.int64) + letters[residue], allowed)
    mod = mod[fits & is_free[residue]]
    residue = residue[fits & is_free[residue]]
    return Moves(mods.peptide[mod], mod, mods.site[mod] - 1, residue - start[mods.peptide[mod]], mods.mass[mod])


def _between(measured: Measured, fits: Array, rows: Array, moves: Moves) -> Array:
    """The summed fit of each row's ions from bonds between the two sites of its move."""
    counts = np.diff(measured.ions.start)[rows]
    ion = gather_ranges(measured.ions.start[rows], counts)
    move = np.repeat(np.arange(len(rows)), counts)
    bond = measured.ions.slot[ion] // SERIES
    inside = (bond >= moves.source[move]) != (bond >= moves.destination[move])
    return np.bincount(move, fits[ion] * inside, len(rows))


def site_support(measured: Measured, fits: Array, moves: Moves, candidates: int) -> tuple[Array, Array]:
    """Each candidate's lowest site confidence, and whether its peak is plainly an isomer's.

    `measured` holds the candidates and then the isomers of `moves`. `fits` is 0 for an ion that another owns.
    """
    own = _between(measured, fits, moves.candidate, moves)
    other = _between(measured, fits, candidates + np.arange(len(own)), moves)
    odds = np.bincount(moves.modification, np.exp(np.minimum(ODDS_PER_ION * (other - own), 50)))
    confidence = np.ones(candidates)
    is_isomers = np.zeros(candidates, bool)
    np.minimum.at(confidence, moves.candidate, 1 / (1 + odds[moves.modification]))
    is_isomers[moves.candidate[other > np.maximum(own + ISOMER_LEAD, ISOMER_FACTOR * own)]] = True
    return confidence, is_isomers
