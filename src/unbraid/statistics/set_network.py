"""A small neural network over a set of like items, such as a peptide's ions, that tells targets from decoys.

item    = relu(relu([x, 1] · first) · second)        the same weights for every item, so few examples teach them
summary = [Σ item / ITEMS_PER_UNIT, context, 1]
logit   = relu(summary · hidden) · output + summary · bypass
"""

from typing import NamedTuple

import numpy as np

from unbraid.runtime.kernels import Array
from unbraid.statistics.adam import new_adam, take_step

# Budgets of time.
UNITS = 32
BATCH = 128  # sets
EPOCHS = 25
FEWEST_STEPS = 150
MOST_STEPS = 550
# Empirical.
LEARNING_RATE = 6e-3
WARM_UP_STEPS = 20
WEIGHT_DECAY = 0.1
CONTEXT_NOISE = 0.15  # the deviation of what is added to the context in training
ITEMS_PER_UNIT = np.float32(4)


class Sets(NamedTuple):
    """All is float32, and standardised."""

    items: Array  # [set, item, input]; the last input is 1, and all of an absent item's are 0, so it adds nothing
    context: Array  # [set, input]

    def take(self, rows: Array | slice) -> "Sets":
        return Sets(self.items[rows], self.context[rows])


class SetNetwork(NamedTuple):
    first: Array
    second: Array
    hidden: Array
    output: Array
    bypass: Array


class _Activations(NamedTuple):
    first: Array
    second: Array
    summary: Array
    hidden: Array
    logit: Array


def _rectified(values: Array) -> Array:
    return np.maximum(values, 0, out=values)


def _forward(network: SetNetwork, sets: Sets) -> _Activations:
    count, size, inputs = sets.items.shape
    first = _rectified(sets.items.reshape(-1, inputs) @ network.first)
    second = _rectified(first @ network.second)
    sums = np.full(size, 1 / ITEMS_PER_UNIT) @ second.reshape(count, size, UNITS)
    summary = np.hstack([sums, sets.context, np.ones((count, 1), np.float32)])
    hidden = _rectified(summary @ network.hidden)
    logit = np.einsum("ij,j->i", hidden, network.output) + np.einsum("ij,j->i", summary, network.bypass)
    return _Activations(first, second, summary, hidden, logit)


def loss_gradient(network: SetNetwork, sets: Sets, is_target: Array) -> SetNetwork:
    """Of the mean logistic loss."""
    count, size, inputs = sets.items.shape
    seen = _forward(network, sets)
    at_logit = (0.5 + 0.5 * np.tanh(seen.logit / 2) - is_target) / np.float32(count)
    at_hidden = np.outer(at_logit, network.output) * (seen.hidden > 0)
    at_sums = at_hidden @ network.hidden[:UNITS].T + np.outer(at_logit, network.bypass[:UNITS])
    at_second = (at_sums / ITEMS_PER_UNIT).repeat(size, axis=0)
    at_second *= seen.second > 0
    at_first = at_second @ network.second.T
    at_first *= seen.first > 0
    return SetNetwork(
        first=sets.items.reshape(-1, inputs).T @ at_first,
        second=seen.first.T @ at_second,
        hidden=seen.summary.T @ at_hidden,
        output=at_logit @ seen.hidden,
        bypass=at_logit @ seen.summary,
    )


def logits(network: SetNetwork, sets: Sets) -> Array:
    """How BLAS rounds a row depends on its place. In double precision that lies far below what is returned."""
    precise = SetNetwork._make(layer.astype(np.float64) for layer in network)
    found = np.empty(len(sets.context), np.float32)
    for first in range(0, len(found), BATCH):
        batch = slice(first, first + BATCH)
        found[batch] = _forward(precise, sets.take(batch)).logit
    return found


def first_weights(sets: Sets, random: np.random.Generator) -> tuple[Array, SetNetwork]:
    """All weights end to end, and the same as a network. Their variance is one over a layer's inputs."""
    summary = UNITS + sets.context.shape[1] + 1
    shapes = (sets.items.shape[2], UNITS), (UNITS, UNITS), (summary, UNITS), (UNITS,), (summary,)
    layers = [random.standard_normal(shape) / np.sqrt(shape[0]) for shape in shapes]
    layers[-1][:] = 0
    weights = np.concatenate([layer.ravel() for layer in layers]).astype(np.float32)
    parts = np.split(weights, np.cumsum([layer.size for layer in layers])[:-1])
    return weights, SetNetwork._make(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))


def train_set_network(sets: Sets, is_target: Array, seed: int) -> SetNetwork:
    random = np.random.default_rng(seed)
    weights, network = first_weights(sets, random)
    gradient = np.zeros_like(weights)
    adam = new_adam(weights, gradient, WEIGHT_DECAY)
    steps = min(max(EPOCHS * len(is_target) // BATCH, FEWEST_STEPS), MOST_STEPS)
    for step in range(steps):
        rows = random.integers(len(is_target), size=BATCH)
        batch = sets.take(rows)
        batch.context[:] += CONTEXT_NOISE * random.standard_normal(batch.context.shape, np.float32)
        np.concatenate([layer.ravel() for layer in loss_gradient(network, batch, is_target[rows])], out=gradient)
        take_step(adam, step, LEARNING_RATE * min((step + 1) / WARM_UP_STEPS, 1.02 - (step + 1) / steps))
    return network
