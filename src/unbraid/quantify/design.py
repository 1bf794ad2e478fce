"""The linear model of a study's samples, and fitting it."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.formats.design.contrasts import SIGNS, Contrast
from unbraid.formats.design.covariates import covariate_columns
from unbraid.quantify.samples import Samples
from unbraid.runtime.kernels import Array
from unbraid.statistics.linear_models import Fit, consensus_correlation, fit_models
from unbraid.statistics.moderated import f_test, moderated


class Estimates(NamedTuple):
    """Each is by contrast and feature."""

    ratio: Array
    error: Array
    freedom: Array
    variance: Array  # of one sample


def _numbered(names: Sequence[object]) -> Array:
    known = {name: number for number, name in enumerate(dict.fromkeys(names))}
    return np.array([known[name] for name in names], np.int64)


def tested_samples(samples: Samples) -> tuple[Array, Array]:
    """Those with a condition, and those of them that are left out.

    A failed sample is, unless most of its condition is as weak: the controls of a pull-down can be.
    """
    conditions = np.array([own[0].condition for own in samples.injections], object)
    sizes = Counter(conditions)
    failures = Counter(conditions[samples.failed])
    left_out = samples.failed & np.array([2 * failures[name] <= sizes[name] for name in conditions], bool)
    return np.flatnonzero((conditions != "") & ~left_out), np.flatnonzero((conditions != "") & left_out)


class Design:
    """An effect for each condition, batch and covariate, and a level for each pair.

    Where pairs are nested in conditions, their levels would take up the difference. Such a contrast has them as a
    random effect.
    """

    def __init__(self, samples: Samples, covariates: str) -> None:
        self.rows = tested_samples(samples)[0]
        used = [samples.injections[row] for row in self.rows]
        self.condition = np.array([own[0].condition for own in used], object)
        self.names = list(dict.fromkeys(self.condition))
        pair, batch = (
            _numbered([frozenset(getattr(one, name).casefold() for one in own) for own in used])
            for name in ("pair", "batch")
        )
        self._has_pairs = bool(pair.any())
        self._block, batch = (pair, batch) if self._has_pairs else (batch, pair)
        of_samples = [(own[0].sample, own[0].others) for own in used]
        others = np.eye(batch.max(initial=0) + 1)[batch, 1:], covariate_columns(covariates, of_samples)
        self._effects = np.hstack([np.eye(len(self.names))[_numbered(self.condition.tolist())], *others])

    def _weights(self, contrasts: Sequence[Contrast]) -> Array:
        weights = np.zeros((len(contrasts), self._effects.shape[1]))
        for own, contrast in zip(weights, contrasts, strict=True):
            for name, sign in zip(contrast.conditions, SIGNS, strict=False):
                own[self.names.index(name)] += sign
        return weights

    def _dry_fit(self, contrasts: Sequence[Contrast], correlation: float | None = None) -> Fit:
        return fit_models(
            np.zeros((len(self.rows), 1)), self._effects, self._block, self._weights(contrasts), correlation
        )

    def is_within_blocks(self, contrasts: Sequence[Contrast]) -> Array:
        return np.isfinite(self._dry_fit(contrasts).estimate[:, 0])

    def can_test(self, contrasts: Sequence[Contrast]) -> Array:
        return np.isfinite(self._dry_fit(contrasts, 0.0 if self._has_pairs else None).estimate[:, 0])

    def has_replicates(self, contrasts: Sequence[Contrast]) -> bool:
        is_random = self._has_pairs and not self.is_within_blocks(contrasts).any()
        return bool(self._dry_fit(contrasts, 0.0 if is_random else None).freedom[0])

    def estimates(self, logs: Array, contrasts: Sequence[Contrast], abundance: Array | None) -> Estimates:
        """`logs` has a row for each of `rows`. With the features' `abundance`, their variance follows it."""
        found = Estimates(*np.full((4, len(contrasts), logs.shape[1]), np.nan))
        is_random = ~self.is_within_blocks(contrasts) & self._has_pairs
        for own in (own for own in (~is_random, is_random) if own.any()):
            correlation = consensus_correlation(logs, self._effects, self._block) if own is is_random else None
            fit = fit_models(logs, self._effects, self._block, self._weights(contrasts)[own], correlation)
            variance, freedom = moderated(fit, abundance)
            for column, values in zip(
                found, (fit.estimate, np.sqrt(fit.unscaled * variance), freedom, variance), strict=True
            ):
                column[own] = values
        return found

    def any_difference(self, logs: Array, abundance: Array | None) -> tuple[Array, Array]:
        """The F and the p-value of each feature, over all conditions."""
        is_random = self._has_pairs and not self.is_within_blocks(self.steps()).all()
        correlation = consensus_correlation(logs, self._effects, self._block) if is_random else None
        alike = np.column_stack([np.ones(len(self.rows)), self._effects[:, len(self.names) :]])
        fit, without = (fit_models(logs, own, self._block, own[:0], correlation) for own in (self._effects, alike))
        return f_test(fit, without, moderated(fit, abundance))

    def steps(self) -> list[Contrast]:
        """Each condition but the first against an earlier one, within pairs if that can be."""
        steps = []
        for at, name in enumerate(self.names[1:], 1):
            options = [Contrast((name, earlier)) for earlier in self.names[:at]]
            steps.append(options[int(np.argmax(self.is_within_blocks(options)))])
        return steps
