"""The networks that give one number for a peptide, as a sum over its residues: retention and mobility."""

from typing import NamedTuple

import numpy as np

from unbraid.models.composition import NETWORK, TERMS, weighted_terms
from unbraid.models.residues import encode
from unbraid.models.sequences import Sequences
from unbraid.models.site_network import Activations, forward, new_activations, summed_output
from unbraid.models.training import SUM_SCALE
from unbraid.runtime.kernels import Array, kernel, leaf, signed
from unbraid.statistics.folds import FOLDS

MOBILITY_UNIT = 0.15  # in log 1/K0: the mobility network gives what `usual_log_mobility` leaves, in these units
REFERENCE_MZ = 700.0


@leaf
def summed_prediction(network: Array, state: Activations, size: int, charge: int) -> float:
    """For the peptide in `state.tokens`. Retention does not depend on the charge, and takes 0 for it."""
    forward(network, state, size, size, charge, signed(0))
    return SUM_SCALE * summed_output(network, state, size)


@kernel
def summed_predictions(network: Array, sequences: Sequences) -> Array:
    predictions = np.empty(len(sequences.charge))
    state = new_activations()
    for row in range(len(predictions)):
        first = sequences.start[row]
        size = sequences.start[row + 1] - sequences.start[row]
        encode(sequences.letters, sequences.masses, first, size, state.tokens)
        predictions[row] = summed_prediction(network, state, size, signed(sequences.charge[row]))
    return predictions


def usual_log_mobility(mz: Array, charge: Array) -> Array:
    """A rough line through the log 1/K0 of measured peptides; singly charged ones lie far above the rest."""
    return 0.55 * np.log(mz / REFERENCE_MZ) + 0.25 * (charge == 1)


class Summed(NamedTuple):
    """A network with its linear correction. The first axis of both is the fold."""

    networks: Array
    weights: Array  # of the terms in composition.py

    @staticmethod
    def of(network: Array) -> "Summed":
        return Summed(np.array([network] * FOLDS), np.tile(np.eye(TERMS)[NETWORK], (FOLDS, 1)))


@leaf
def corrected_prediction(
    model: Summed, fold: int, state: Activations, letters: Array, masses: Array, size: int, charge: int
) -> float:
    """For the peptide in `state.tokens`, with which `letters` and `masses` begin."""
    weights = model.weights[fold]
    predicted = summed_prediction(model.networks[fold], state, size, charge)
    return weights[NETWORK] * predicted + weighted_terms(weights, letters, masses, size)


@kernel
def corrected_predictions(model: Summed, sequences: Sequences) -> Array:
    """Each peptide by the model of its own fold."""
    predictions = np.empty(len(sequences.charge))
    state = new_activations()
    for row in range(len(predictions)):
        first = sequences.start[row]
        size = sequences.start[row + 1] - sequences.start[row]
        encode(sequences.letters, sequences.masses, first, size, state.tokens)
        letters = sequences.letters[first:]
        masses = sequences.masses[first:]
        charge = signed(sequences.charge[row])
        predictions[row] = corrected_prediction(model, sequences.fold[row], state, letters, masses, size, charge)
    return predictions
