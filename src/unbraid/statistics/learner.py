"""What rescoring asks of a classifier, and the linear one that it uses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbraid.runtime.kernels import Array

Model = Callable[[Array], Array]  # from rows of evidence to scores; higher is better
# From the evidence of confident targets and of decoys; and the model of the round before, if it had the same columns.
Learner = Callable[[Array, Array, Model | None], Model]

SAMPLE_ROWS = 20_000
LINEAR_RANGE = 4.0  # in robust standard deviations; evidence further out is compressed logarithmically
FARTHEST = 1e30  # in those ranges; a float32 holds it
# A column that few rows have would put them very many deviations out, where no penalty holds its weight.
MOST_DEVIATIONS = 10.0
PENALTY = 40.0
NEWTON_STEPS = 30


def finite(values: Array) -> Array:
    """Missing values become the median, and infinite ones the nearest finite extreme."""
    known = np.isfinite(values)
    if known.all():
        return values
    if not known.any():
        return np.zeros_like(values)
    present = values[known]
    return np.nan_to_num(
        values, nan=np.quantile(present, 0.5, method="lower"), posinf=present.max(), neginf=present.min()
    )


class ColumnScale(NamedTuple):
    """Draws a column's long tails in, and gives it unit variance, or less if it is rare. It uses no label."""

    middle: float
    linear_range: float
    mean: float  # this and the next are of the values once drawn in
    deviation: float

    @staticmethod
    def of(values: Array) -> "ColumnScale":
        if not values.min(initial=np.inf) < values.max(initial=-np.inf):
            return ColumnScale(float(values[:1].sum()), 1.0, 0.0, 1.0)
        sample = values[:: 1 + len(values) // SAMPLE_ROWS].astype(np.float64)
        low, middle, high = np.quantile(sample, [0.16, 0.5, 0.84]).tolist()
        drawing = ColumnScale(middle, LINEAR_RANGE * ((high - low) / 2 or values.std(dtype=np.float64)), 0.0, 1.0)
        drawn = drawing(values)
        mean = float(drawn.mean(dtype=np.float64))
        farthest = max(float(drawn.max()) - mean, mean - float(drawn.min()))
        return drawing._replace(mean=mean, deviation=max(float(drawn.std()), farthest / MOST_DEVIATIONS) or 1.0)

    def __call__(self, values: Array) -> Array:
        values = np.subtract(values, self.middle, dtype=np.float64)
        values /= self.linear_range
        values = np.arcsinh(values.clip(-FARTHEST, FARTHEST), dtype=np.float32, casting="same_kind")
        return (values - np.float32(self.mean)) / np.float32(self.deviation)


def standardised(evidence: Sequence[Array]) -> Array:
    """A matrix of the finite columns that vary, each on its `ColumnScale`."""
    columns = [ColumnScale.of(values)(values) for values in evidence if values.min() < values.max()]
    return np.ascontiguousarray(np.array(columns, np.float32).reshape(len(columns), len(evidence[0])).T)


@dataclass(frozen=True)
class Linear:
    weights: Array  # and last an intercept, which scores leave out

    def __call__(self, evidence: Array) -> Array:
        # Unlike BLAS, einsum gives equal rows equal scores wherever they stand, so ties stay ties.
        return np.einsum("ij,j->i", evidence, self.weights[:-1])


def linear_svm(targets: Array, decoys: Array, earlier: Model | None = None) -> Model:
    """Minimise the squared hinge loss plus PENALTY times the squared weights, by Newton's method from `earlier`.

    The loss is a sum, so the penalty holds a short run's model firmly and a long run's hardly at all.
    """
    signed = np.empty((len(targets) + len(decoys), targets.shape[1] + 1), np.float32)
    signed[: len(targets), :-1] = targets
    signed[: len(targets), -1] = 1
    signed[len(targets) :, -1] = -1
    np.negative(decoys, out=signed[len(targets) :, :-1])
    penalty = np.append(np.full(targets.shape[1], PENALTY), 1e-6)
    weights = earlier.weights if isinstance(earlier, Linear) else np.zeros(len(penalty), np.float32)
    margin = signed @ weights

    def loss(weights: Array, margin: Array) -> float:
        return float(np.square(np.maximum(1 - margin, 0)).sum() + penalty @ np.square(weights))

    for _ in range(NEWTON_STEPS):
        inside = signed.compress(margin < 1, axis=0)
        pull = np.ones(len(inside), np.float32) @ inside
        step = np.linalg.solve(inside.T @ inside + np.diag(penalty), pull).astype(np.float32) - weights
        change = signed @ step
        before = loss(weights, margin)
        after, length = min((loss(weights + size * step, margin + size * change), size) for size in (0.1, 0.5, 1, 2))
        if after < before:
            weights = weights + length * step
            margin = margin + length * change
        if after > 0.999 * before:
            break
    return Linear(weights)
