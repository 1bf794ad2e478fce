"""Sighting what is left of an ion that has lost phosphoric acid, which is often higher than the ion itself."""

import numpy as np

from unbraid.chemistry.masses import RESIDUE_MASSES, WATER
from unbraid.evidence.ions import Peptides, fragment_box, matched_filter
from unbraid.evidence.sightings import count_level, level
from unbraid.models.mass_error import Calibration, interpolate
from unbraid.models.residues import PHOSPHATE
from unbraid.models.slots import bond_of, charge_of, is_y, slot_mz
from unbraid.raw.points import Points, pearson, probe
from unbraid.raw.shape import PeakShape
from unbraid.runtime.kernels import Array, kernel, signed

LOSING_RESIDUES = np.array([RESIDUE_MASSES[letter] + PHOSPHATE for letter in "ST"])  # phosphotyrosine keeps it
SAME_MASS = 0.002  # Da; sulfate is 0.0095 lighter
MOST_PHOSPHATES = 3.0  # that are told apart


@kernel
def _sight(
    points: Points,
    peptides: Peptides,
    loses: Array,
    calibration: Calibration,
    shape: PeakShape,
    ppm: float,
    sightings: Array,
) -> None:
    for row in range(len(peptides.time)):
        own = slice(peptides.residue_start[row], peptides.residue_start[row + 1])
        if not loses[own].any():
            continue
        phosphates = np.cumsum(loses[own])
        prefix = np.cumsum(peptides.masses[own])
        first, weights, _, _, noise = matched_filter(points, peptides, row)
        trace = np.empty(len(weights))
        fold = peptides.fold[row]
        box = fragment_box(peptides, row, first, shape, ppm)
        drift = interpolate(calibration.time_knots, calibration.by_time[fold], peptides.time[row])
        for at in range(sightings.shape[1]):
            seen = sightings[row, at]
            slot = signed(seen.slot)
            if slot < 0:
                break
            held = phosphates[-1] - phosphates[bond_of(slot)] if is_y(slot) else phosphates[bond_of(slot)]
            if held:
                mz = slot_mz(slot, prefix[bond_of(slot)], prefix[-1] + WATER) - (PHOSPHATE + WATER) / charge_of(slot)
                shift = drift + interpolate(calibration.mz_knots, calibration.by_mz[fold], mz)
                total = probe(points, mz * (1 + 1e-6 * shift), box, weights, trace)[0]
                seen.phosphates = level(np.float64(held), MOST_PHOSPHATES)
                seen.count_lost = count_level(total / noise)
                seen.correlation_lost = level(max(pearson(trace, weights), 0.0), 1.0)


def sight_phosphate_losses(
    points: Points, peptides: Peptides, calibration: Calibration, shape: PeakShape, ppm: float, sightings: Array
) -> None:
    """The arguments are those of `measure_ions`."""
    if sightings.size == 0:
        return
    loses = (np.abs(peptides.masses[:, None] - LOSING_RESIDUES) < SAME_MASS).any(axis=1)
    if loses.any():
        _sight(points, peptides, loses, calibration, shape, ppm, sightings)
