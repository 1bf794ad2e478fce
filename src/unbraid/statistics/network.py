"""A small neural network that tells targets from decoys. A member's weights are one flat array."""

import math

import numpy as np

from unbraid.runtime.kernels import Array, kernel
from unbraid.statistics.learner import Model

MEMBERS, HIDDEN, SECOND = 3, 32, 16
BATCH, EPOCHS, MOST_STEPS = 256, 12, 2500
LEARNING_RATE, WEIGHT_DECAY, INPUT_NOISE = 6e-3, 0.15, 0.15


def fan_in(columns: int) -> Array:
    """For each weight, the inputs of its layer; 0 for a bias. The order is that of `_layers`."""
    sizes = [columns * HIDDEN, HIDDEN * SECOND, SECOND, columns, HIDDEN + SECOND + 1]
    return np.repeat([columns, HIDDEN, SECOND, columns, 0], sizes)


@kernel
def _layers(weights: Array, columns: int) -> tuple[Array, Array, Array, Array, Array]:
    """Views of the two hidden layers, the output layer, the bypass, and the biases of the three layers."""
    second, output = columns * HIDDEN, (columns + SECOND) * HIDDEN
    return (
        weights[:second].reshape(columns, HIDDEN),
        weights[second:output].reshape(HIDDEN, SECOND),
        weights[output : output + SECOND],
        weights[output + SECOND : output + SECOND + columns],
        weights[output + SECOND + columns :],
    )


@kernel
def _rectified(inputs: Array, layer: Array, bias: Array) -> Array:
    sums = np.dot(inputs, layer)
    for row in range(len(sums)):
        for unit in range(sums.shape[1]):
            sums[row, unit] = max(sums[row, unit] + bias[unit], np.float32(0))
    return sums


@kernel
def forward(weights: Array, evidence: Array) -> tuple[Array, Array, Array]:
    """The activations of both hidden layers, and the log odds."""
    first_layer, second_layer, output, bypass, bias = _layers(weights, evidence.shape[1])
    first = _rectified(evidence, first_layer, bias)
    second = _rectified(first, second_layer, bias[HIDDEN:])
    logit, direct = np.dot(second, output), np.dot(evidence, bypass)
    for row in range(len(logit)):
        logit[row] += direct[row] + bias[-1]
    return first, second, logit


@kernel
def _pass_back(slopes: Array, activations: Array, at_bias: Array) -> None:
    for row in range(len(slopes)):
        for unit in range(slopes.shape[1]):
            slopes[row, unit] *= np.float32(activations[row, unit] > 0)
            at_bias[unit] += slopes[row, unit]


@kernel
def loss_gradient(weights: Array, evidence: Array, is_target: Array) -> Array:
    """Of the mean logistic loss."""
    first, second, at_logit = forward(weights, evidence)
    gradient, at_second = np.zeros(len(weights), np.float32), np.empty(second.shape, np.float32)
    _, second_layer, output, _, _ = _layers(weights, evidence.shape[1])
    parts = _layers(gradient, evidence.shape[1])
    for row in range(len(evidence)):
        at_logit[row] = (0.5 + 0.5 * math.tanh(0.5 * at_logit[row]) - is_target[row]) / len(evidence)
        gradient[-1] += at_logit[row]
        for unit in range(SECOND):
            at_second[row, unit] = at_logit[row] * output[unit]
    _pass_back(at_second, second, parts[4][HIDDEN:])
    at_first = np.dot(at_second, second_layer.T)
    _pass_back(at_first, first, parts[4])
    np.dot(evidence.T, at_first, parts[0])
    np.dot(first.T, at_second, parts[1])
    np.dot(second.T, at_logit, parts[2])
    np.dot(evidence.T, at_logit, parts[3])
    return gradient


@kernel
def _train(weights: Array, evidence: Array, targets: int, batches: Array, noise: Array, noise_at: Array) -> None:
    """AdamW, a step for each batch of rows. The first `targets` rows of the evidence are targets."""
    mean, square = np.zeros(len(weights)), np.zeros(len(weights))
    batch, is_target = np.empty((BATCH, evidence.shape[1]), np.float32), np.empty(BATCH, np.float32)
    for step in range(len(batches)):
        for at in range(BATCH):
            row, jitter = evidence[batches[step, at]], noise[noise_at[step] + at]
            is_target[at] = batches[step, at] < targets
            for column in range(len(row)):
                batch[at, column] = row[column] + jitter[column]
        gradient = loss_gradient(weights, batch, is_target)
        rate, memory = LEARNING_RATE * min((step + 1) / 20, 1.02 - (step + 1) / len(batches)), max(0.01, 1 / (step + 1))
        for at in range(len(weights)):
            mean[at] += 0.1 * (gradient[at] - mean[at])
            square[at] += memory * (gradient[at] * gradient[at] - square[at])
            decay = WEIGHT_DECAY * (at < len(weights) - HIDDEN - SECOND - 1)
            weights[at] -= rate * (mean[at] / (math.sqrt(square[at]) + 1e-6) + decay * weights[at])


def neural_network(targets: Array, decoys: Array) -> Model:
    """An ensemble with two hidden layers and a linear bypass, trained from a fixed seed."""
    random, evidence = np.random.default_rng(0), np.vstack([targets, decoys])
    centre, inputs = evidence.mean(axis=0), fan_in(evidence.shape[1])
    evidence = evidence - centre
    members = (random.standard_normal((MEMBERS, len(inputs))) * (inputs > 0) / np.sqrt(2 * inputs.clip(1))).astype("f4")
    noise = INPUT_NOISE * random.standard_normal((8 * BATCH, evidence.shape[1]), np.float32)
    steps = min(max(EPOCHS * len(evidence) // BATCH, 300), MOST_STEPS)
    for weights in members:
        batches = random.integers(len(evidence), size=(steps, BATCH))
        _train(weights, evidence, len(targets), batches, noise, random.integers(7 * BATCH, size=steps))

    def model(rows: Array) -> Array:
        parts = np.array_split(rows - centre, len(rows) // 20_000 + 1)
        return np.concatenate([np.mean([forward(weights, part)[2] for weights in members], axis=0) for part in parts])

    return model
