"""Which proteins and sites differ between conditions."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from unbraid.formats.design.contrasts import Contrast
from unbraid.quantify.samples import Samples
from unbraid.runtime.kernels import Array
from unbraid.statistics.moderated import benjamini_hochberg, fit_models, moderated_p_values
from unbraid.tables.columns import with_columns
from unbraid.tables.notices import Notice

DIGITS = 5  # keeps the last bits, which differ between linear-algebra builds, out of the tables


def _numbered(names: Sequence[object]) -> Array:
    known = {name: number for number, name in enumerate(dict.fromkeys(names))}
    return np.array([known[name] for name in names], np.int64)


def _significant(values: Array) -> Array:
    return np.char.mod(f"%.{DIGITS}g", values).astype(np.float64)


class Comparer:
    """One linear model for the samples that have a condition, with a level for each pair and each batch.

    A failed sample is left out, unless most of its condition is as weak: the controls of a pull-down can be.
    """

    def __init__(self, samples: Samples, contrasts: Sequence[Contrast]) -> None:
        conditions = np.array([own[0].condition for own in samples.injections], object)
        sizes = Counter(conditions)
        failures = Counter(conditions[samples.failed])
        left_out = samples.failed & np.array([2 * failures[name] <= sizes[name] for name in conditions], bool)
        self._rows = np.flatnonzero((conditions != "") & ~left_out)
        self._conditions = conditions[self._rows]
        self.contrasts = contrasts
        self.notices = list[Notice]()
        if not contrasts:
            return
        for row in np.flatnonzero(left_out & (conditions != "")):
            problem = f"The sample {samples.names[row]} is left out of the comparisons, as it has a failed run."
            self.notices.append(Notice("", problem))
        used = [samples.injections[row] for row in self._rows]
        pair, batch = (
            _numbered([frozenset(getattr(one, name).casefold() for one in own) for own in used])
            for name in ("pair", "batch")
        )
        names = list(dict.fromkeys(self._conditions))
        self._block, batch = (pair, batch) if pair.any() else (batch, pair)
        self._design = np.hstack(
            [np.eye(len(names))[_numbered(self._conditions.tolist())], np.eye(batch.max() + 1)[batch, 1:]]
        )
        self._weights = np.zeros((len(contrasts), self._design.shape[1]))
        for weights, contrast in zip(self._weights, contrasts, strict=True):
            weights[[names.index(name) for name in contrast]] = 1, -1
        self.notices += self._untestable()

    def _untestable(self) -> Iterator[Notice]:
        fit = fit_models(np.zeros((len(self._rows), 1)), self._design, self._block, self._weights)
        for contrast, estimate in zip(self.contrasts, fit.estimate[:, 0], strict=True):
            if np.isnan(estimate):
                problem = f"{contrast.name} cannot be tested, as no batch or pair links its two conditions."
                yield Notice("", problem, "Check the samplesheet; a difference could be that of the batches.")
        if not fit.freedom[0]:
            yield Notice("", "The comparisons have no p-values, as no replicate is left to tell the variance.")

    def compared(self, labels: pa.Table, quantities: Array) -> pa.Table:
        """A row for each contrast and each feature that either of its conditions holds, the surest changes first.

        `quantities` are samples by features, and `labels` has a row for each feature. Nothing is imputed.
        """
        seen = quantities[self._rows] > 0
        logs = np.log2(np.where(seen, quantities[self._rows], np.nan))
        ratios = p_values = np.empty((0, len(labels)))
        if self.contrasts:
            fit = fit_models(logs, self._design, self._block, self._weights)
            ratios = fit.estimate
            p_values = moderated_p_values(fit)
        tables = [self._table(labels, Contrast("", ""), seen & False, *np.full((2, len(labels)), np.nan))]
        tables += [
            self._table(labels, own, seen, *rest) for own, *rest in zip(self.contrasts, ratios, p_values, strict=True)
        ]
        return pa.concat_tables(tables)

    def _table(self, labels: pa.Table, contrast: Contrast, seen: Array, ratio: Array, p: Array) -> pa.Table:
        own, other = (seen[self._conditions == name].sum(axis=0) for name in contrast)
        p = _significant(p)
        table = labels.add_column(0, "Comparison", pa.array([contrast.name] * len(p), "string"))
        columns = {"Log2.Ratio": ratio.round(DIGITS), "P.Value": p, "Q.Value": _significant(benjamini_hochberg(p))}
        only = pa.array(["", *contrast]).take((other == 0) + 2 * (own == 0) * (other > 0))
        table = with_columns(table, columns | {"N.Condition": own, "N.Reference": other, "Only.In": only})
        order = np.argsort(p, kind="stable")
        return table.take(order[(own + other)[order] > 0])
