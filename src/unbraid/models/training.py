"""Training a site network, from nothing for the shipped models and onwards from them for a study."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.models.residues import encode
from unbraid.models.sequences import Sequences
from unbraid.models.site_network import Activations, backward, forward, new_activations, output, summed_output
from unbraid.models.slots import SERIES, is_sought, residues_in, slot_of
from unbraid.peptides.forms import MAX_SLOTS
from unbraid.runtime.kernels import Array, kernel, leaf, signed
from unbraid.runtime.vectors import aligned
from unbraid.statistics.adam import FLOOR, Adam, new_adam, take_step

BATCH = 32  # peptides
SQUARE_MEMORY = 0.005  # of Adam; the shipped weights were trained with it
WARM_UP_STEPS = 10
SUM_SCALE = 1 / 16  # a summed output is scaled by this, about one over a peptide's length
LINEAR_FROM = 0.05  # larger errors of a summed output count linearly, so that wrong examples do little harm


class Examples(NamedTuple):
    """Peptides with what was measured of them: either `heights` or `values`. The other is empty."""

    sequences: Sequences
    style: Array
    heights: Array  # square roots of intensities, by peptide and slot; negative where an ion could not be seen
    values: Array  # one for each peptide, with a deviation of about 1 among all


@leaf
def _ion_slopes(network: Array, state: Activations, size: int, charge: int, heights: Array, slopes: Array) -> None:
    """Of the cross entropy between the measured and the predicted shares of the ions. Outputs are logs of heights."""
    seen = 1e-30
    predicted = 1e-30
    for bond in range(size - 1):
        for series in range(SERIES):
            slot = slot_of(bond, series)
            slopes[bond, series] = 0.0
            if heights[slot] >= 0 and is_sought(series, residues_in(slot, size), charge):
                slopes[bond, series] = math.exp(min(max(output(network, state, bond, series), -30.0), 30.0))
                seen = seen + heights[slot]
                predicted = predicted + slopes[bond, series]
    for bond in range(size - 1):
        for series in range(SERIES):
            if slopes[bond, series] > 0:
                share = slopes[bond, series] / predicted if seen > 1e-30 else 0.0
                slopes[bond, series] = share - heights[slot_of(bond, series)] / seen


@kernel
def add_gradient(network: Array, examples: Examples, rows: Array, gradient: Array) -> None:
    sequences = examples.sequences
    state = new_activations()
    of_ions = np.empty((MAX_SLOTS, SERIES), np.float32)
    of_sum = np.empty((MAX_SLOTS, 1), np.float32)
    for row in rows:
        first = sequences.start[row]
        size = sequences.start[row + 1] - sequences.start[row]
        charge = signed(sequences.charge[row])
        style = signed(examples.style[row])
        sites = size if len(examples.values) else size - 1
        encode(sequences.letters, sequences.masses, first, size, state.tokens)
        forward(network, state, size, sites, charge, style)
        if len(examples.values):
            error = SUM_SCALE * summed_output(network, state, sites) - examples.values[row]
            of_sum[:] = SUM_SCALE * min(max(error / LINEAR_FROM, -1.0), 1.0)
        else:
            _ion_slopes(network, state, size, charge, examples.heights[SERIES * (first - row) :], of_ions)
        backward(network, state, size, sites, charge, style, of_sum if len(examples.values) else of_ions, gradient)


@kernel
def _descend(network: Array, examples: Examples, order: Array, rate: float, gradient: Array, adam: Adam) -> None:
    steps = (len(order) + BATCH - 1) // BATCH
    for step in range(steps):
        add_gradient(network, examples, order[step * BATCH : (step + 1) * BATCH], gradient)
        take_step(adam, step, rate * min((step + 1) / WARM_UP_STEPS, 1 - step / steps))


def trained(
    network: Array, examples: Examples, rows: Array, epochs: int, rate: float, decay: float = 0.0, floor: float = FLOOR
) -> Array:
    """A copy of `network` after AdamW on some rows of the examples, in a fixed random order.

    The `rate` falls linearly to 0. Weights whose gradients are well under `floor` hardly move.
    """
    random = np.random.default_rng(0)
    order = np.concatenate([random.permutation(rows) for _ in range(epochs)])
    network = aligned(network)
    gradient = aligned(np.zeros_like(network))
    _descend(network, examples, order, rate, gradient, new_adam(network, gradient, decay, SQUARE_MEMORY, floor))
    return network
