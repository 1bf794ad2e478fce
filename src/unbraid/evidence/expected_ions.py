"""Holding a candidate's measured ions against the predicted ones."""

import math

import numpy as np

from unbraid.evidence.ions import AGREEMENT, FIT, HEIGHT, Ions
from unbraid.models.intensities import FACTORS, bond_levels, predict
from unbraid.models.sequences import Sequences
from unbraid.peptides.forms import MAX_SLOTS
from unbraid.runtime.kernels import Array, kernel, leaf, signed

PREDICTION_EVIDENCE = (
    "predicted_cosine",
    "predicted_worth",
    "unpredicted_worth",
    "consistent_worth",
    "predicted_found",
    "top_predicted_found",
    "height_misfit",
    "ion_log_odds",
    "faint_worth",
    "agreeing_worth",
    "log_top_height",
)
SHORTEST_ION = 3  # shorter ones are common to many peptides
TOP_SEEN = 0.8  # the chance that a faint peptide shows its highest ion


@leaf
def is_telling(slot: int, size: int) -> bool:
    return (size - 1 - (slot >> 2) if slot & 1 else (slot >> 2) + 1) >= SHORTEST_ION


@kernel
def compare_ions(sequences: Sequences, factors: Array, ions: Ions, worth: Array, shared: Array) -> Array:
    """A row of PREDICTION_EVIDENCE for each candidate. An ion that another owns counts neither for nor against."""
    start, slots, values = ions
    evidence = np.zeros((len(start) - 1, len(PREDICTION_EVIDENCE)), np.float32)
    levels, heights = np.empty((MAX_SLOTS, FACTORS), np.int32), np.empty(4 * MAX_SLOTS, np.float32)
    for row in range(len(start) - 1):
        first, size = sequences.start[row], sequences.start[row + 1] - sequences.start[row]
        bond_levels(sequences.letters, sequences.masses, first, size, signed(sequences.charge[row]), levels)
        predict(factors, sequences.fold[row], levels, size, signed(sequences.charge[row]), heights)
        top = 1e-9
        for slot in range(4 * (size - 1)):
            top = max(top, heights[slot])
        weight, log_scale = 1e-9, 0.0
        for ion in range(start[row], start[row + 1]):
            expected = heights[slots[ion]] / top
            if shared[ion]:
                heights[slots[ion]] = 0
            elif expected > 0:
                weight += worth[ion] * expected
                log_scale += worth[ion] * expected * math.log(math.sqrt(values[ion, HEIGHT]) / expected)
        squares, fourths, none_seen = 1e-9, 1e-9, 1.0
        for slot in range(4 * (size - 1)):
            squares, fourths = squares + (heights[slot] / top) ** 2, fourths + (heights[slot] / top) ** 4
            none_seen *= 1 - TOP_SEEN * heights[slot] / top * is_telling(slot, size)
        out, product, seen_squares = evidence[row], 0.0, 1e-9
        out[7], out[10] = math.log(none_seen), log_scale / weight
        for ion in range(start[row], start[row + 1]):
            expected, fit = heights[slots[ion]] / top, values[ion, FIT]
            if expected <= 0:
                continue
            seen = math.sqrt(values[ion, HEIGHT] * min(fit / 0.3, 1.0))
            misfit = math.log(math.sqrt(values[ion, HEIGHT]) / (expected + 0.05)) - log_scale / weight
            product, seen_squares = product + seen * expected, seen_squares + seen * seen
            out[1] += worth[ion] * expected
            out[2] += worth[ion] * (expected < 0.15)
            out[3] += worth[ion] * math.sqrt(expected) / (1 + misfit * misfit / 0.5)
            out[4] += fit * expected**2 / squares
            out[5] += fit * expected**4 / fourths
            out[6] += worth[ion] * expected * abs(misfit) / weight
            if is_telling(signed(slots[ion]), size):
                # By the root of its fit, a faint ion counts for more than it does in the sums above.
                rarity, fitting = worth[ion] / fit, math.sqrt(fit) / (1 + misfit * misfit / 0.5)
                out[7] += math.log1p(fitting * math.exp(rarity) * TOP_SEEN * expected / (1 - TOP_SEEN * expected))
                out[8] += expected * rarity * fitting
                out[9] += expected * rarity * math.sqrt(fit) * max(values[ion, AGREEMENT], 0.0)
        out[0] = product / math.sqrt(seen_squares * squares)
    return evidence
