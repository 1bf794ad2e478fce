"""Holding a candidate's measured ions against the predicted ones."""

import math

import numpy as np

from unbraid.evidence.features import Evidence, by_name, feature_record
from unbraid.evidence.ion_sums import COUNTED_FIT
from unbraid.evidence.ions import MeasuredIons
from unbraid.models.slots import SERIES, is_specific
from unbraid.peptides.forms import MAX_SLOTS
from unbraid.runtime.kernels import Array, kernel, signed

# Heights are square roots of intensities, and predicted ones are relative to the highest.
PREDICTION_EVIDENCE = feature_record(
    "predicted_cosine",
    "predicted_weight",  # the ions' weights times their predicted heights
    "unpredicted_weight",  # of ions that should hardly be seen
    "consistent_weight",  # of ions whose heights are in the predicted proportion
    "predicted_found",  # the share of the predicted intensity that is seen
    "top_predicted_found",  # the same, with more stress on the highest
    "height_misfit",
    "ion_log_odds",  # of the ions that are seen and missed, for the peptide against chance
    "faint_weight",
    "agreeing_weight",
    "present_weight",  # this and the next three ask only for the right m/z and time, as a lone ion has no shape
    "present_share",
    "present_top_ions",
    "present_log_odds",
    "log_top_height",  # the measured height that stands for a predicted 1
)
# Fitted on simulated runs, and checked on real slices.
TOP_SEEN = 0.8  # the chance that a faint peptide shows its highest ion
UNPREDICTED = 0.15  # a predicted height too low to be seen
HEIGHT_FLOOR = 0.05  # added to predicted heights, as low ones are the least sure
TOP_ION = 0.6  # a predicted height that counts as high
OFFSET_TAIL = 4.0  # a squared offset at which a peak counts half
MISFIT_VARIANCE = 0.5  # an ion counts half where the log of its height is off by the root of this


@kernel
def _compare(slot_start: Array, predicted: Array, ions: MeasuredIons, weights: Array, shared: Array) -> Array:
    start, slots, values = ions
    evidence = np.zeros(len(start) - 1, PREDICTION_EVIDENCE)
    heights = np.empty(SERIES * MAX_SLOTS)
    for row in range(len(start) - 1):
        size = (slot_start[row + 1] - slot_start[row]) // SERIES + 1
        for slot in range(SERIES * (size - 1)):
            heights[slot] = predicted[slot_start[row] + slot]
        total = 1e-9
        log_scale = 0.0
        for ion in range(start[row], start[row + 1]):
            expected = heights[slots[ion]]
            if shared[ion]:
                heights[slots[ion]] = 0
            elif expected > 0:
                total += weights[ion] * expected
                log_scale += weights[ion] * expected * math.log(math.sqrt(values[ion].height) / expected)
        squares = 1e-9
        fourths = 1e-9
        none_seen = 1.0
        for slot in range(SERIES * (size - 1)):
            squares = squares + heights[slot] ** 2
            fourths = fourths + heights[slot] ** 4
            none_seen *= 1 - TOP_SEEN * heights[slot] * is_specific(slot, size)
        out = evidence[row]
        product = 0.0
        seen_squares = 1e-9
        out.ion_log_odds = math.log(none_seen)
        out.log_top_height = log_scale / total
        for ion in range(start[row], start[row + 1]):
            expected = heights[slots[ion]]
            fit = values[ion].fit
            weight = weights[ion]
            if expected <= 0:
                continue
            seen = math.sqrt(values[ion].height * min(fit / COUNTED_FIT, 1.0))
            misfit = math.log(math.sqrt(values[ion].height) / (expected + HEIGHT_FLOOR)) - log_scale / total
            product = product + seen * expected
            seen_squares = seen_squares + seen * seen
            out.predicted_weight += weight * expected
            out.unpredicted_weight += weight * (expected < UNPREDICTED)
            out.consistent_weight += weight * math.sqrt(expected) / (1 + misfit * misfit / MISFIT_VARIANCE)
            out.predicted_found += fit * expected**2 / squares
            out.top_predicted_found += fit * expected**4 / fourths
            out.height_misfit += weight * expected * abs(misfit) / total
            if is_specific(signed(slots[ion]), size):
                # By the root of its fit, a faint ion counts for more than it does in the sums above.
                rarity = weight / fit
                fitting = math.sqrt(fit) / (1 + misfit * misfit / MISFIT_VARIANCE)
                odds = fitting * math.exp(rarity) * TOP_SEEN * expected / (1 - TOP_SEEN * expected)
                out.ion_log_odds += math.log1p(odds)
                out.faint_weight += expected * rarity * fitting
                out.agreeing_weight += expected * rarity * math.sqrt(fit) * max(values[ion].agreement, 0.0)
                ion_at = values[ion]
                offset = ion_at.mass_error**2 + 2 * (ion_at.time_offset**2 + ion_at.mobility_offset**2)
                present = 1 / (1 + offset / OFFSET_TAIL)
                out.present_weight += present * rarity * expected
                out.present_share += present * expected**2 / squares
                out.present_top_ions += present * (expected >= TOP_ION)
                out.present_log_odds += math.log1p(present * math.exp(rarity) * expected**2 / (1 + misfit * misfit))
        out.predicted_cosine = product / math.sqrt(seen_squares * squares)
    return evidence


def prediction_evidence(
    slot_start: Array, predicted: Array, ions: MeasuredIons, weights: Array, shared: Array
) -> Evidence:
    """PREDICTION_EVIDENCE, from the `predicted` heights by candidate and slot.

    An ion that another candidate owns, as `shared` marks it, counts neither for nor against.
    """
    return by_name(_compare(slot_start, predicted, ions, weights, shared))
