"""Summing a candidate's measured ions into the evidence that the classifier weighs."""

import math

import numpy as np

from unbraid.evidence.features import Evidence, by_name, feature_record
from unbraid.evidence.ions import MeasuredIons, chance_bin
from unbraid.models.slots import B2, B, Y, bond_of, is_y, series_of
from unbraid.peptides.forms import MAX_SLOTS
from unbraid.runtime.kernels import Array, kernel, leaf, signed

ION_EVIDENCE = feature_record(
    "b_evidence",  # the summed weights of each series
    "y_evidence",
    "b2_evidence",
    "y2_evidence",
    "best_three_ions",
    "best_six_ions",
    "ladder_evidence",  # of neighbours in one series
    "complement_evidence",  # of the b and the y ion of one bond
    "clear_ions",  # a count
    "ion_correlation",  # this and the next five are weighted means over the ions
    "ion_agreement",
    "ion_isotopes",
    "ion_mass_error",
    "ion_time_offset",
    "ion_mobility_offset",
    "log_ion_height",
    "ion_height_spread",
    "shared_evidence",  # the share of the weight that stronger candidates own
)
COUNTED_FIT = 0.3  # an ion that fits better counts among `clear_ions`; fitted on simulated runs
# The chance of a match in one bin is drawn towards that of its neighbours, which starts from one in twenty.
NEIGHBOUR_BINS = 41
NEIGHBOUR_TRIES = 100
PRIOR_FITS = 0.5
PRIOR_TRIES = 10
TRUE_ION_FIT = 0.5  # the usual fit of an ion that is there
LEAST_CHANCE = 0.01  # a floor that bounds the weights


@kernel
def _chance_bins(ions: MeasuredIons) -> Array:
    place = np.empty(len(ions.slot), np.int64)
    for ion in range(len(place)):
        place[ion] = chance_bin(np.float64(ions.values[ion].mz), signed(ions.slot[ion]))
    return place


def ion_rarity(ions: MeasuredIons, tried: Array) -> Array:
    """How unlikely a fit is by chance in each bin of nominal m/z and charge. `tried` counts the ions looked for there.

    Nearly all candidates, targets and decoys alike, are wrong, so their mean fit is the chance level. It is high for y1
    and b2, which many peptides share, and low above the precursor.
    """
    near = np.ones(NEIGHBOUR_BINS)
    fits = np.bincount(_chance_bins(ions), ions.values["fit"], len(tried))
    local = (np.convolve(fits, near, "same") + PRIOR_FITS) / (np.convolve(tried, near, "same") + PRIOR_TRIES)
    chance = (fits + NEIGHBOUR_TRIES * local) / (tried + NEIGHBOUR_TRIES)
    return np.log1p(TRUE_ION_FIT / (chance + LEAST_CHANCE))


def ion_weights(ions: MeasuredIons, rarity: Array) -> Array:
    """Each ion's fit, times its rarity if that has been learned."""
    return (ions.values["fit"] * (rarity[_chance_bins(ions)] if len(rarity) else 1)).astype(np.float32)


@leaf
def _keep_highest(highest: Array, value: float) -> None:
    """`highest` falls from its first value on."""
    at = len(highest) - 1
    if value > highest[at]:
        while at and highest[at - 1] < value:
            highest[at] = highest[at - 1]
            at -= 1
        highest[at] = value


@kernel
def _summarise(ions: MeasuredIons, weights: Array, shared: Array, lengths: Array) -> Array:
    evidence = np.zeros(len(lengths), ION_EVIDENCE)
    b_by_bond = np.empty(MAX_SLOTS)
    y_by_bond = np.empty(MAX_SLOTS)
    best = np.empty(6)
    for row in range(len(lengths)):
        out = evidence[row]
        b_by_bond[: lengths[row]] = 0.0
        y_by_bond[: lengths[row]] = 0.0
        best[:] = 0.0
        total = 1e-6
        owned = 0.0
        log_height = 0.0
        log_square = 0.0
        height = 0.0
        for at in range(ions.start[row], ions.start[row + 1]):
            weight = weights[at]
            ion = ions.values[at]
            slot = signed(ions.slot[at])
            if shared[at]:
                owned += weight
                continue
            total += weight
            if series_of(slot) == B:
                out.b_evidence += weight
            elif series_of(slot) == Y:
                out.y_evidence += weight
            elif series_of(slot) == B2:
                out.b2_evidence += weight
            else:
                out.y2_evidence += weight
            (y_by_bond if is_y(slot) else b_by_bond)[bond_of(slot)] += weight
            _keep_highest(best, np.float64(weight))
            out.clear_ions += ion.fit > COUNTED_FIT
            out.ion_correlation += weight * ion.correlation
            out.ion_agreement += weight * ion.agreement
            out.ion_isotopes += weight * ion.isotope
            out.ion_mass_error += weight * abs(ion.mass_error)
            out.ion_time_offset += weight * ion.time_offset
            out.ion_mobility_offset += weight * ion.mobility_offset
            height += ion.fit * ion.height
            log_height += weight * math.log(ion.height)
            log_square += weight * math.log(ion.height) ** 2
        out.best_three_ions = best[:3].sum()
        out.best_six_ions = best.sum()
        for bond in range(lengths[row] - 1):
            b = b_by_bond[bond]
            y = y_by_bond[bond]
            out.ladder_evidence += math.sqrt(b * b_by_bond[bond + 1]) + math.sqrt(y * y_by_bond[bond + 1])
            out.complement_evidence += math.sqrt(b * y)
        out.ion_correlation /= total
        out.ion_agreement /= total
        out.ion_isotopes /= total
        out.ion_mass_error /= total
        out.ion_time_offset = abs(out.ion_time_offset / total)
        out.ion_mobility_offset = abs(out.ion_mobility_offset / total)
        out.log_ion_height = math.log1p(height)
        out.ion_height_spread = math.sqrt(max(log_square / total - (log_height / total) ** 2, 0.0))
        out.shared_evidence = owned / (owned + total)
    return evidence


def ion_evidence(ions: MeasuredIons, weights: Array, shared: Array, lengths: Array) -> Evidence:
    """ION_EVIDENCE and `ion_score`, from the ions that no stronger candidate owns.

    `weights` and `shared` have a value for each ion, and `lengths` the residues of each candidate.
    """
    sums = by_name(_summarise(ions, weights, shared, lengths))
    total = sums["b_evidence"] + sums["y_evidence"] + sums["b2_evidence"] + sums["y2_evidence"]
    return sums | {"ion_score": total / np.sqrt(lengths)}
