"""Explaining away mass shifts that are no modification."""

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import AMMONIA, ISOTOPE_SPACING, WATER
from unbraid.evidence.measuring import Measurer
from unbraid.evidence.ms1 import PEAK_BELOW
from unbraid.models.mass_error import folds_of
from unbraid.models.sequences import Sequences
from unbraid.peptides.forms import RESIDUE
from unbraid.peptides.index import PeptideIndex
from unbraid.runtime.kernels import Array, kernel, pairs_within
from unbraid.tables.columns import numbers
from unbraid.tables.groups import group_numbers

# Residues at one end.
MOST_GAINED = 6
MOST_LOST = 3
SMALLEST_SHIFT = 0.5  # Da
LOSS_ERROR = 0.02  # Da
ISOTOPE_ERROR = 0.009  # Da; physics: half the gap between a neutron's mass and that of a deamidation
# How far a measured shift may be off.
SHIFT_DEVIATIONS = 4
LEAST_SHIFT_PPM = 1
# Fitted on simulated runs: the MS1 evidence for a wrong charge; one apex, in deviations.
PEAK_BETWEEN = 0.25
SAME_APEX = 0.5


@kernel
def ragged_ends(
    proteome: Array, letter_mass: Array, sequences: Sequences, position: Array, shift: Array, reach: Array
) -> Array:
    """Whether residues gained from the protein or lost, at one end or both, weigh as much as the shift."""
    found = np.zeros(len(shift), np.bool_)
    changes = np.zeros((2, 1 + MOST_GAINED + MOST_LOST))
    for row in range(len(shift)):
        first = sequences.start[row]
        end = sequences.start[row + 1]
        for side in range(2):
            gained = 0.0
            lost = 0.0
            for step in range(MOST_GAINED):
                at = position[row] + end - first + step if side else position[row] - 1 - step
                mass = letter_mass[proteome[at]] if 0 <= at < len(proteome) else 0.0
                gained += mass if mass else np.inf  # a stop
                changes[side, 1 + step] = gained
            for step in range(MOST_LOST):
                lost -= sequences.masses[end - 1 - step if side else first + step]
                changes[side, 1 + MOST_GAINED + step] = lost
        for before in changes[0]:
            for after in changes[1]:
                found[row] |= abs(before + after - shift[row]) <= reach[row]
    return found


def calibrated_shifts(candidates: pa.Table, measurer: Measurer) -> tuple[Array, Array]:
    """Each shift as the calibrated precursor gives it, and how far off it may be."""
    mz, charge, shift = (numbers(candidates[name]) for name in ("theoretical_mz", "charge", "mass_shift"))
    ppm = measurer.precursor_calibration.ppm(mz, numbers(candidates["time"]), folds_of(candidates))
    change = (numbers(candidates["precursor_mz"]) / (1 + 1e-6 * ppm) - mz) * charge
    reach = 1e-6 * (SHIFT_DEVIATIONS * measurer.precursor_calibration.spread + LEAST_SHIFT_PPM) * mz * charge
    return np.where(shift != 0, shift + change, 0), reach


def explained_by_mass(candidates: pa.Table, measurer: Measurer, index: PeptideIndex) -> Array:
    """Shifts that are isotope errors, undo a variable modification, or come of a missed cleavage or a ragged end."""
    shift, reach = calibrated_shifts(candidates, measurer)
    rows = np.flatnonzero(shift)
    shifted = candidates.take(rows)
    shift = shift[rows]
    reach = reach[rows]
    isotopes = np.rint(shift / ISOTOPE_SPACING).clip(-3, 4)
    away = (np.abs(shift - isotopes * ISOTOPE_SPACING) <= np.minimum(reach, ISOTOPE_ERROR)) | (
        np.abs(shift) < SMALLEST_SHIFT
    )
    away |= np.isnan(shift)  # no precursor shows it
    deltas = np.unique(index.chemistry.delta[~np.isnan(index.chemistry.delta)])
    away |= (np.abs(shift[:, None] + deltas) <= reach[:, None]).any(axis=1) & (numbers(shifted["variable_mods"]) > 0)
    database = (index.proteome.letters, index.chemistry.fixed_mass[RESIDUE], Sequences.of(shifted, with_shifts=False))
    for isotope in (0, 1):
        away |= ragged_ends(*database, numbers(shifted["position"]), shift - isotope * ISOTOPE_SPACING, reach)
    return np.isin(np.arange(candidates.num_rows), rows[away])


def explained_by_context(candidates: pa.Table, evidence: dict[str, Array], confident: Array, seconds: float) -> Array:
    """Shifts that come of a wrong precursor or of a loss in the source.

    The precursor is wrong where MS1 shows an isotope below it or a higher charge. A loss of water or ammonia happened
    in the source where a `confident` match of the intact peptide peaks at the same time.
    """
    shift = numbers(candidates["mass_shift"])
    time = numbers(candidates["time"])
    away = np.zeros(len(shift), bool)
    if "ms1_peak_below" in evidence:
        away |= (evidence["ms1_peak_below"] > PEAK_BELOW) | (evidence["ms1_peak_between"] > PEAK_BETWEEN)
    peptide = group_numbers(candidates, ["sequence"])
    intact = np.flatnonzero(confident & (shift == 0))
    losses = np.flatnonzero(np.minimum(abs(shift + WATER), abs(shift + AMMONIA)) < LOSS_ERROR)
    loss, source = pairs_within(peptide[losses], peptide[losses], peptide[intact])
    loss = losses[loss]
    source = intact[source]
    away[loss[np.abs(time[loss] - time[source]) < SAME_APEX * seconds]] = True
    return away & (shift != 0)
