"""The mass shifts that recur in a study: one mass for each, with its residues and its effect on time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from unbraid.chemistry.labile import COMMON_GROUPS
from unbraid.chemistry.masses import ISOTOPE_SPACING, RESIDUE_MASSES
from unbraid.chemistry.modifications import COMMON_OFFSETS
from unbraid.chemistry.unimod import specificities
from unbraid.runtime.kernels import Array

# A confident shifted match. `reach` is how far off its mass may be, and `seconds` are from its unmodified peptide.
OBSERVATION = np.dtype(
    [("mass", "f8"), ("reach", "f8"), ("pair", "i8"), ("letter", "u1"), ("at_start", "?"), ("seconds", "f8")]
)
FEWEST_PEPTIDES = 3  # beyond chance, for a shift to be sought on all others
MOST_SOUGHT = 30  # this and the next are budgets
MOST_SHIFTS = 1000
USUAL_SHARE = 0.2  # of a shift's matches, on one kind of site; chance gives a residue a twentieth
TERMINAL_SHARE = 0.5  # a shift that no b ion places falls on the first residue
NEIGHBOURS = 1.0005 * np.r_[-10:-2, 3:11]  # chance shifts lie whole spacings apart; the nearest hold isotopes
SYSTEMATIC_ERROR = 1e-3  # Da; what calibration leaves in a mean of many
SMALLEST_SHIFT = 0.5  # Da


class StudyShift(NamedTuple):
    mass: float  # Unimod's, if one of its records fits
    peptides: int
    residues: str  # empty if none stands out
    at_start: bool
    seconds: float
    is_sought: bool  # false for one that only gives its matches in several runs one mass


def as_metadata(observations: Array) -> dict[str, list[Any]]:
    """JSON has no NaN."""
    columns = {name: observations[name].tolist() for name in OBSERVATION.names or ()}
    return columns | {"seconds": [None if np.isnan(value) else value for value in columns["seconds"]]}


def from_metadata(columns: dict[str, list[Any]]) -> Array:
    observations = np.zeros(len(columns["mass"]), OBSERVATION)
    for name, values in columns.items():
        observations[name] = np.array(values, OBSERVATION[name])
    return observations


def _known_mass(mass: float, error: float, residues: str) -> float:
    """That of a common modification or, failing one, of a record for these residues; or else the measured one."""
    common = [
        known for known in (*COMMON_OFFSETS, *(own.mass for own in COMMON_GROUPS)) if abs(known - mass) <= 2 * error
    ]
    rare = [
        known.mass
        for known in specificities()
        if abs(known.mass - mass) <= error and known.residue and known.residue in residues
    ]
    return min(common or rare or [round(mass, 4)], key=lambda known: abs(known - mass))


def _shift_of(own: Array, chance: float) -> StudyShift:
    distinct = own[np.unique(own["pair"], return_index=True)[1]]
    usual = max(USUAL_SHARE * len(distinct), 2)
    counts = np.bincount(distinct["letter"][~distinct["at_start"]], minlength=1)
    residues = "".join(map(chr, np.flatnonzero(counts >= usual)))
    error = SYSTEMATIC_ERROR + np.median(own["reach"]) / 2 / np.sqrt(len(distinct))
    seconds = distinct["seconds"][~np.isnan(distinct["seconds"])]
    return StudyShift(
        _known_mass(float(np.median(own["mass"])), error, residues),
        len(distinct),
        residues,
        bool(np.count_nonzero(distinct["at_start"]) >= max(TERMINAL_SHARE * len(distinct), 2)),
        round(float(np.median(seconds)), 2) if len(seconds) >= FEWEST_PEPTIDES else 0.0,
        bool(len(distinct) >= FEWEST_PEPTIDES + chance + 3 * np.sqrt(chance)),
    )


def _is_artefact(shift: StudyShift, reach: float, stronger: Sequence[StudyShift]) -> bool:
    """A residue more or less, or an isotope of no shift or of a stronger one, unless a common modification fits."""
    residues = np.array(list(RESIDUE_MASSES.values()))
    if shift.mass in COMMON_OFFSETS and np.abs(residues + shift.mass).min() > reach:
        return False
    explained = np.r_[0, residues, -residues, [known.mass for known in stronger if known.is_sought]]
    isotopes = ISOTOPE_SPACING * np.arange(-1, 4)
    is_near = np.abs(explained[:, None] + isotopes - shift.mass) < reach
    return abs(shift.mass) < SMALLEST_SHIFT or bool(is_near.any())


def recurring_shifts(observations: Array) -> list[StudyShift]:
    """The fullest cluster of masses is taken first, until none has two matches. Each run gives a peptide once."""
    observations = np.sort(observations, order=["mass", "pair"])
    masses = observations["mass"]
    half = observations["reach"] / 2
    near = np.searchsorted(masses, masses + half, "right") - np.searchsorted(masses, masses - half)
    is_left = np.ones(len(masses), bool)
    shifts: list[StudyShift] = []
    while len(shifts) < MOST_SHIFTS and (near * is_left).max(initial=0) > 1:
        peak = np.argmax(near * is_left)
        reach = observations["reach"][peak]
        away = np.abs(masses - masses[peak])
        own = observations[is_left & (away <= reach)]
        is_left &= away > 1.5 * reach
        beside = (np.abs(masses - masses[peak] - step) <= reach for step in NEIGHBOURS)
        chance = np.median([len(np.unique(observations["pair"][rows])) for rows in beside])
        shift = _shift_of(own, float(chance))
        recurs = shift.is_sought or len(own) > shift.peptides
        if recurs and shift.mass not in [known.mass for known in shifts] and not _is_artefact(shift, reach, shifts):
            has_room = sum(known.is_sought for known in shifts) < MOST_SOUGHT
            shifts.append(shift._replace(is_sought=shift.is_sought and has_room))
    return shifts


def snapped(shift: Array, reach: Array, known: Sequence[StudyShift]) -> tuple[Array, Array]:
    """Each shift as the study's that lies within its reach, the most frequent first; and whether there is one."""
    is_known = np.zeros(len(shift), bool)
    shift = shift.copy()
    for own in known:
        rows = ~is_known & (shift != 0) & (np.abs(shift - own.mass) <= reach)
        shift[rows] = own.mass
        is_known |= rows
    return shift, is_known
