"""Predicting fragment heights, which are the square roots of intensities."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.models.residues import encode
from unbraid.models.sequences import Sequences
from unbraid.models.shipped import shipped
from unbraid.models.site_network import Activations, forward, new_activations, output
from unbraid.models.slots import SERIES, is_sought, residues_in, slot_of
from unbraid.models.training import Examples, trained
from unbraid.runtime.kernels import Array, kernel, leaf, signed
from unbraid.runtime.vectors import aligned
from unbraid.statistics.folds import FOLDS

NOT_SOUGHT = -1e4  # the log height of an ion that is not looked for
KNOWN_STYLES = ("ms2pip", "orbitrap-dia", "orbitrap-dda", "tripletof")
# Fitted on held-out peptides of real slices and of simulated runs.
EPOCHS = 4
RATE = 2e-3
GRADIENT_FLOOR = 0.02
FEWEST_EXAMPLES = 10
JUDGED_EXAMPLES = 500


class Intensities(NamedTuple):
    networks: Array  # by fold
    style: Array  # by fold


def shipped_intensities() -> Intensities:
    return Intensities(np.array([shipped("intensities")] * FOLDS), np.zeros(FOLDS, np.int64))


@leaf
def log_heights(model: Intensities, fold: int, state: Activations, size: int, charge: int, logs: Array) -> float:
    """Put the log height of each slot of the peptide in `state.tokens` in `logs`, and return the highest."""
    network = model.networks[fold]
    top = NOT_SOUGHT
    forward(network, state, size, size - 1, charge, signed(model.style[fold]))
    for bond in range(size - 1):
        for series in range(SERIES):
            slot = slot_of(bond, series)
            sought = is_sought(series, residues_in(slot, size), charge)
            logs[slot] = output(network, state, bond, series) if sought else NOT_SOUGHT
            top = max(top, logs[slot])
    return top


@kernel
def predict_heights(model: Intensities, sequences: Sequences) -> Array:
    """By peptide and slot, relative to each peptide's highest; 0 for an ion that is not looked for."""
    start = sequences.start
    state = new_activations()
    heights = np.empty(SERIES * (start[-1] - start[0] - len(sequences.charge)), np.float32)
    for row in range(len(sequences.charge)):
        size = start[row + 1] - start[row]
        own = heights[SERIES * (start[row] - start[0] - row) :]
        encode(sequences.letters, sequences.masses, start[row], size, state.tokens)
        top = log_heights(model, sequences.fold[row], state, size, signed(sequences.charge[row]), own)
        for slot in range(SERIES * (size - 1)):
            own[slot] = math.exp(np.float32(own[slot] - top)) if own[slot] > NOT_SOUGHT else 0.0
    return heights


def cosines(model: Intensities, sequences: Sequences, heights: Array) -> Array:
    """Of each peptide's predicted heights with the measured ones, over the ions that both cover."""
    predicted = predict_heights(model, sequences)
    first = sequences.slot_start[:-1]
    predicted, heights = predicted * (heights >= 0), np.maximum(heights, 0) * (predicted > 0)
    product, *squares = (np.add.reduceat(values, first) for values in (predicted * heights, predicted**2, heights**2))
    return product / np.sqrt(squares[0] * squares[1] + 1e-30)


def _best_style(network: Array, sequences: Sequences, heights: Array, rows: Array) -> int:
    rows = rows[:: 1 + len(rows) // JUDGED_EXAMPLES]
    sample = (sequences.take(rows), heights[sequences.slots_of(rows)])
    networks = np.array([network] * FOLDS)
    fits = [cosines(Intensities(networks, np.full(FOLDS, style)), *sample).mean() for style in range(len(KNOWN_STYLES))]
    return int(np.argmax(fits))


def adapt_intensities(model: Intensities, sequences: Sequences, heights: Array) -> Intensities:
    """Train each fold's network onwards, in the style that fits best, on the peptides of the other folds."""
    networks = aligned(model.networks)
    styles = model.style.copy()
    for fold in range(FOLDS):
        rows = np.flatnonzero(sequences.fold != fold)
        if len(rows) >= FEWEST_EXAMPLES:
            styles[fold] = _best_style(networks[fold], sequences, heights, rows)
            examples = Examples(sequences, np.full(len(sequences.fold), styles[fold]), heights, np.empty(0))
            networks[fold] = trained(networks[fold], examples, rows, EPOCHS, RATE, floor=GRADIENT_FLOOR)
    return Intensities(networks, styles)
