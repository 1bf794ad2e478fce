"""A small neural network that tells targets from decoys. A member's weights are one matrix of LANES columns.

Its rows are those of the second layer, that layer's biases, the output layer, the first layer, and a linear bypass.
The evidence gets a column of ones for the other biases, and is padded to whole vectors.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from unbraid.runtime.kernels import Array, leaf, signed
from unbraid.runtime.tasks import in_order
from unbraid.runtime.vectors import LANES, add, aligned, load, load_from, multiply, spread, store, total, where_positive
from unbraid.statistics.adam import Adam, new_adam, take_step
from unbraid.statistics.dense import add_rows, rectify
from unbraid.statistics.learner import Model

# Budgets of time.
MEMBERS = 2
BATCH = 256  # rows
EPOCHS = 6
FEWEST_STEPS = 300
MOST_STEPS = 2500
# Empirical.
LEARNING_RATE = 6e-3
WARM_UP_STEPS = 20
WEIGHT_DECAY = 0.15
INPUT_NOISE = 0.15  # the deviation of what is added to each feature in training

PART = 32  # rows that pass through the network together, and stay in the cache meanwhile
# Where each part of the weights begins.
SECOND = 0
BIAS = LANES
OUTPUT = LANES + 1
FIRST = LANES + 2


class LayerBuffers(NamedTuple):
    """For one PART of rows. Each matrix has LANES columns."""

    evidence: Array  # flat, a padded row after another
    first: Array  # this and the next are the layers' activations
    second: Array
    at_first: Array  # this and the next are the slopes of the loss there
    at_second: Array
    logit: Array
    turned: Array  # the second layer's weights, transposed

    @staticmethod
    def of(width: int) -> "LayerBuffers":
        shapes = [(PART * width,), *[(PART, LANES)] * 4, (PART,), (LANES, LANES)]
        return LayerBuffers._make(aligned(np.zeros(shape, np.float32)) for shape in shapes)


def padded(*evidence: Array) -> Array:
    """The parts' rows, each followed by a 1 and by zeros up to whole vectors."""
    columns = evidence[0].shape[1]
    rows = np.zeros((sum(map(len, evidence)), LANES * (columns // LANES + 1)), np.float32)
    np.concatenate(evidence, out=rows[:, :columns])
    rows[:, columns] = 1
    return rows


@leaf
def _forward(weights: Array, inputs: int, buffers: LayerBuffers, flat_first: Array) -> None:
    width = len(buffers.evidence) // PART
    bypass = FIRST + inputs
    for row in range(PART):
        store(buffers.first, row, spread(0.0))
        add_rows(buffers.evidence, row * width, signed(1), weights[FIRST:], signed(1), inputs, buffers.first, row)
        rectify(buffers.first, row)
    for row in range(PART):
        store(buffers.second, row, load(weights, BIAS))
        add_rows(flat_first, row * LANES, signed(1), weights[SECOND:], signed(1), signed(LANES), buffers.second, row)
        rectify(buffers.second, row)
        sums = multiply(load(buffers.second, row), load(weights, OUTPUT))
        for vector in range(width // LANES):
            own = load_from(buffers.evidence, row * width + vector * LANES)
            sums = add(sums, multiply(own, load(weights, bypass + vector)))
        buffers.logit[row] = total(sums)


@leaf
def _backward(weights: Array, inputs: int, buffers: LayerBuffers, flat: tuple[Array, Array], gradient: Array) -> None:
    """Add to `gradient`. The room's `logit` holds the slopes of the loss at the logits."""
    width = len(buffers.evidence) // PART
    bypass = FIRST + inputs
    flat_first, flat_at_second = flat
    for row in range(PART):
        slope = spread(buffers.logit[row])
        at_second = where_positive(load(buffers.second, row), multiply(slope, load(weights, OUTPUT)))
        store(buffers.at_second, row, at_second)
        store(gradient, BIAS, add(load(gradient, BIAS), at_second))
        for vector in range(width // LANES):
            own = multiply(slope, load_from(buffers.evidence, row * width + vector * LANES))
            store(gradient, bypass + vector, add(load(gradient, bypass + vector), own))
    for row in range(PART):
        store(buffers.at_first, row, spread(0.0))
        add_rows(
            flat_at_second, row * LANES, signed(1), buffers.turned, signed(1), signed(LANES), buffers.at_first, row
        )
        store(buffers.at_first, row, where_positive(load(buffers.first, row), load(buffers.at_first, row)))
    add_rows(buffers.logit, signed(0), signed(1), buffers.second, signed(1), signed(PART), gradient, signed(OUTPUT))
    for unit in range(LANES):
        add_rows(flat_first, unit, signed(LANES), buffers.at_second, signed(1), signed(PART), gradient, SECOND + unit)
    for column in range(inputs):
        add_rows(buffers.evidence, column, width, buffers.at_first, signed(1), signed(PART), gradient, FIRST + column)


class Batches(NamedTuple):
    """The first `targets` rows of the padded `evidence` are targets."""

    evidence: Array
    targets: int
    rows: Array  # [step, row]
    noise: Array  # a step adds the rows from noise_at[step] on
    noise_at: Array


@leaf
def _add_gradient(
    weights: Array,
    inputs: int,
    batches: Batches,
    step: int,
    buffers: LayerBuffers,
    flat: tuple[Array, Array],
    gradient: Array,
) -> None:
    """Of one batch's mean logistic loss."""
    rows = batches.rows[step]
    width = batches.evidence.shape[1]
    for unit in range(LANES):
        for lane in range(LANES):
            buffers.turned[unit, lane] = weights[SECOND + lane, unit]
    for first in range(0, len(rows), PART):
        for row in range(PART):
            own = batches.evidence[rows[first + row]]
            jitter = batches.noise[batches.noise_at[step] + first + row]
            noisy = buffers.evidence[row * width :]
            for column in range(width):
                noisy[column] = own[column] + jitter[column]
        _forward(weights, inputs, buffers, flat[0])
        for row in range(PART):
            chance = 1 / (1 + math.exp(-min(max(buffers.logit[row], -30.0), 30.0)))
            buffers.logit[row] = (chance - (rows[first + row] < batches.targets)) / len(rows)
        _backward(weights, inputs, buffers, flat, gradient)


@leaf
def _descend(
    weights: Array,
    inputs: int,
    batches: Batches,
    buffers: LayerBuffers,
    flat: tuple[Array, Array],
    gradient: Array,
    adam: Adam,
) -> None:
    steps = len(batches.rows)
    for step in range(steps):
        _add_gradient(weights, inputs, batches, step, buffers, flat, gradient)
        rate = np.float32(LEARNING_RATE * min((step + 1) / WARM_UP_STEPS, 1.02 - (step + 1) / steps))
        take_step(adam, step, np.float64(rate))


@leaf
def _add_logits(
    weights: Array, inputs: int, evidence: Array, buffers: LayerBuffers, flat_first: Array, logits: Array
) -> None:
    """`evidence` is flat, and padded."""
    for first in range(0, len(logits), PART):
        own = evidence[first * (len(buffers.evidence) // PART) :]
        for at in range(min(len(buffers.evidence), len(own))):
            buffers.evidence[at] = own[at]
        _forward(weights, inputs, buffers, flat_first)
        for row in range(min(PART, len(logits) - first)):
            logits[first + row] += buffers.logit[row]


def inputs_of(columns: int) -> int:
    """With the column of ones, and rounded up to an even number."""
    return columns + 2 - columns % 2


def mean_logits(members: list[Array], evidence: Array) -> Array:
    rows = padded(evidence)
    logits = np.zeros(len(evidence), np.float32)
    buffers = LayerBuffers.of(rows.shape[1])
    for weights in members:
        _add_logits(weights, inputs_of(evidence.shape[1]), rows.ravel(), buffers, buffers.first.ravel(), logits)
    return logits / np.float32(len(members))


def loss_gradient(weights: Array, targets: Array, decoys: Array) -> Array:
    """What training descends, without its noise. The rows must fill whole PARTs."""
    rows = padded(targets, decoys)
    batches = Batches(rows, len(targets), np.arange(len(rows))[None], 0 * rows, np.zeros(1, np.int64))
    buffers = LayerBuffers.of(rows.shape[1])
    gradient = np.zeros_like(weights)
    flat = buffers.first.ravel(), buffers.at_second.ravel()
    _add_gradient(weights, inputs_of(targets.shape[1]), batches, 0, buffers, flat, gradient)
    return gradient


def first_weights(columns: int, random: np.random.Generator) -> Array:
    """Random, with a variance of a half over the inputs of each layer; biases are 0."""
    inputs = inputs_of(columns)
    bypass = padded(np.ones((1, columns))).reshape(-1, LANES)
    variance = np.vstack([np.ones((FIRST + inputs, LANES)), bypass]) / (2 * columns)
    variance[:FIRST] = 1 / (2 * LANES)
    variance[BIAS] = 0
    variance[FIRST + columns : FIRST + inputs] = 0
    return aligned((random.standard_normal(variance.shape) * np.sqrt(variance)).astype(np.float32))


def _trained(columns: int, lesson: tuple[Array, Batches]) -> Array:
    """The weights of one member, from those that it starts with."""
    weights = aligned(lesson[0])
    batches = lesson[1]
    buffers = LayerBuffers.of(batches.evidence.shape[1])
    gradient = aligned(np.zeros_like(weights))
    flat = buffers.first.ravel(), buffers.at_second.ravel()
    _descend(weights, inputs_of(columns), batches, buffers, flat, gradient, new_adam(weights, gradient, WEIGHT_DECAY))
    return weights


def neural_network(targets: Array, decoys: Array) -> Model:
    """An ensemble with two hidden layers and a linear bypass, trained from a fixed seed."""
    random = np.random.default_rng(0)
    evidence = padded(targets, decoys)
    columns = targets.shape[1]
    centre = evidence[:, :columns].mean(axis=0)
    evidence[:, :columns] -= centre
    noise = padded(INPUT_NOISE * random.standard_normal((8 * BATCH, columns)))
    noise[:, columns] = 0
    steps = min(max(EPOCHS * len(evidence) // BATCH, FEWEST_STEPS), MOST_STEPS)
    starts = [first_weights(columns, random) for _ in range(MEMBERS)]
    lessons = []
    for weights in starts:
        rows = random.integers(len(evidence), size=(steps, BATCH))
        noise_at = random.integers(7 * BATCH, size=steps)
        lessons.append((weights, Batches(evidence, len(targets), rows, noise, noise_at)))
    members = list(in_order(partial(_trained, columns), lessons))
    return lambda rows: mean_logits(members, rows - centre)
