"""Summing a candidate's measured ions into the evidence that the classifier weighs."""

import math

import numpy as np

from unbraid.evidence.ions import (
    AGREEMENT,
    ALONG,
    CORRELATION,
    FIT,
    HEIGHT,
    ISOTOPE,
    LATE,
    MASS_ERROR,
    MZ,
    Ions,
    chance_bin,
)
from unbraid.runtime.kernels import Array, kernel

ION_EVIDENCE = (
    "b_evidence",
    "y_evidence",
    "b2_evidence",
    "y2_evidence",
    "best_three_ions",
    "best_six_ions",
    "ladder_evidence",
    "complement_evidence",
    "clear_ions",
    "ion_correlation",
    "ion_agreement",
    "ion_isotopes",
    "ion_mass_error",
    "ion_time_offset",
    "ion_mobility_offset",
    "log_ion_height",
    "ion_height_spread",
    "shared_evidence",
)


@kernel
def _chance_bins(ions: Ions) -> Array:
    place = np.empty(len(ions.slot), np.int64)
    for ion in range(len(place)):
        place[ion] = chance_bin(np.float64(ions.values[ion, MZ]), int(ions.slot[ion]))
    return place


def ion_worth(ions: Ions, tried: Array) -> Array:
    """Each ion's fit, times how unlikely a fit is by chance at its nominal m/z and charge.

    Nearly all candidates, targets and decoys alike, are wrong, so their mean fit is the chance level. It is high for y1
    and b2, which many peptides share, and low above the precursor. `tried` counts the ions looked for in each bin.
    """
    place = _chance_bins(ions)
    fits = np.bincount(place, ions.values[:, FIT], len(tried))
    near = np.ones(41)
    local = (np.convolve(fits, near, "same") + 0.5) / (np.convolve(tried, near, "same") + 10)
    chance = (fits + 100 * local) / (tried + 100)
    return (ions.values[:, FIT] * np.log1p(0.5 / (chance + 0.01))[place]).astype(np.float32)


@kernel
def summarise(ions: Ions, worth: Array, shared: Array, lengths: Array) -> Array:
    """A row of ION_EVIDENCE for each candidate, from the ions that no stronger candidate owns."""
    start, slots, values = ions
    evidence = np.zeros((len(lengths), len(ION_EVIDENCE)), np.float32)
    by_bond, best = np.empty((2, 64)), np.empty(6)
    for row in range(len(lengths)):
        out = evidence[row]
        by_bond[:, : lengths[row]], best[:] = 0.0, 0.0
        total, owned, log_height, log_square, height = 1e-6, 0.0, 0.0, 0.0, 0.0
        for ion in range(start[row], start[row + 1]):
            value, seen = worth[ion], values[ion]
            if shared[ion]:
                owned += value
                continue
            total += value
            out[slots[ion] & 3] += value
            by_bond[slots[ion] & 1, slots[ion] >> 2] += value
            at = 5
            if value > best[at]:
                while at and best[at - 1] < value:
                    best[at] = best[at - 1]
                    at -= 1
                best[at] = value
            out[8] += seen[FIT] > 0.3
            out[9] += value * seen[CORRELATION]
            out[10] += value * seen[AGREEMENT]
            out[11] += value * seen[ISOTOPE]
            out[12] += value * abs(seen[MASS_ERROR])
            out[13] += value * seen[LATE]
            out[14] += value * seen[ALONG]
            height += seen[FIT] * seen[HEIGHT]
            log_height += value * math.log(seen[HEIGHT])
            log_square += value * math.log(seen[HEIGHT]) ** 2
        out[4], out[5] = best[:3].sum(), best.sum()
        for bond in range(lengths[row] - 1):
            out[6] += math.sqrt(by_bond[0, bond] * by_bond[0, bond + 1]) + math.sqrt(
                by_bond[1, bond] * by_bond[1, bond + 1]
            )
            out[7] += math.sqrt(by_bond[0, bond] * by_bond[1, bond])
        for column in range(9, 15):
            out[column] /= total
        out[13], out[14], out[15] = abs(out[13]), abs(out[14]), math.log1p(height)
        out[16] = math.sqrt(max(log_square / total - (log_height / total) ** 2, 0.0))
        out[17] = owned / (owned + total)
    return evidence
