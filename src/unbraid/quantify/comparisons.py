"""Which proteins, peptides and sites differ between conditions."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.formats.design.contrasts import Contrast
from unbraid.quantify.design import Design, Estimates, tested_samples
from unbraid.quantify.samples import Samples
from unbraid.runtime.kernels import Array
from unbraid.settings import QuantifySettings
from unbraid.statistics.absence import absence_p_values, missing_curve
from unbraid.statistics.moderated import benjamini_hochberg, t_test
from unbraid.statistics.null_centre import null_centre
from unbraid.tables.columns import with_columns
from unbraid.tables.notices import Notice

DIGITS = 5  # keeps the last bits, which differ between linear-algebra builds, out of the tables
TESTS = "Log2.Ratio", "P.Value", "Q.Value"
NOTHING = Contrast(("", ""))


class Features(NamedTuple):
    """What is compared. The matrices are samples by features."""

    labels: pa.Table
    quantities: Array
    may_test: Array | None = None
    of_protein: Array | None = None  # the quantity that each is adjusted for
    is_unplaced: Array | None = None  # its peptide is there, with no sure site
    is_selection: bool = False  # as sites are, which may all change


def _significant(values: Array) -> Array:
    return np.char.mod(f"%.{DIGITS}g", values).astype(np.float64)


def _means(logs: Array) -> Array:
    count = np.isfinite(logs).sum(axis=0)
    return np.nansum(logs, axis=0) / np.where(count > 0, count, np.nan)


class Comparer:
    """One linear model for the samples that have a condition."""

    def __init__(self, samples: Samples, contrasts: Sequence[Contrast], settings: QuantifySettings) -> None:
        self.samples = samples
        self._settings = settings
        self._design = Design(samples, settings.covariates)
        self.contrasts = [own for own in contrasts if set(own.conditions) <= set(self._design.names)]
        self._level_doubts: dict[str, float] = {}
        self.notices = list(self._notices(contrasts)) if contrasts else []

    def _notices(self, wanted: Sequence[Contrast]) -> Iterator[Notice]:
        for row in tested_samples(self.samples)[1]:
            name = self.samples.names[row]
            yield Notice("", f"The sample {name} is left out of the comparisons, as it has a failed run.")
        for contrast in (own for own in wanted if own not in self.contrasts):
            yield Notice("", f"{contrast.name} is not tested, as a condition has no run.")
        if not self.contrasts:
            return
        for contrast, can_test in zip(self.contrasts, self._design.can_test(self.contrasts), strict=True):
            if not can_test:
                problem = f"{contrast.name} cannot be tested, as it cannot be told from the batches or the covariates."
                yield Notice("", problem, "Check the samplesheet; a difference could be that of the batches.")
        if not self._design.has_replicates(self.contrasts):
            yield Notice("", "The comparisons have no p-values, as no replicate is left to tell the variance.")

    def _logs(self, quantities: Array) -> Array:
        own = quantities[self._design.rows]
        return np.log2(np.where(own > 0, own, np.nan))

    def _abundance(self, logs: Array) -> Array | None:
        return _means(logs) if self._settings.variance_trend else None

    def condition_levels(self, quantities: Array) -> dict[str, float]:
        """The log2 ratio of each condition's unchanged features to the mean of all conditions' own."""
        design = self._design
        if len(design.names) < 2 or not self.contrasts:
            return {}
        steps = design.steps()
        logs = self._logs(quantities)
        found = design.estimates(logs, steps, self._abundance(logs))
        levels = {design.names[0]: 0.0}
        for (name, earlier), ratio, error in zip((own.conditions for own in steps), *found[:2], strict=True):
            centre, self._level_doubts[name] = null_centre(ratio, error)
            levels[name] = levels[earlier] + centre
        mean = sum(levels.values()) / len(levels)
        return {name: round(level - mean, 4) for name, level in levels.items()}

    def _counts(self, seen: Array, contrast: Contrast) -> Array:
        """By condition of the contrast and feature."""
        return np.array([seen[self._design.condition == name].sum(axis=0) for name in contrast.conditions])

    def _centre(self, contrast: Contrast, ratio: Array, error: Array, is_selection: bool) -> tuple[float, float]:
        """And its standard error. A selection rests on the `condition_levels`, which its quantities have had."""
        if is_selection or not self._settings.normalise:
            return 0.0, math.hypot(*(self._level_doubts.get(name, 0.0) for name in contrast.conditions))
        return null_centre(ratio, error)

    def _tests(
        self, logs: Array, abundance: Array | None, may_test: Array, is_selection: bool
    ) -> tuple[Estimates, list[list[Array]]]:
        """Also returns the TESTS of each contrast, centred on its unchanged features, with that centre's doubt."""
        settings = self._settings
        found = self._design.estimates(logs, self.contrasts, abundance)
        tests = []
        for contrast, ratio, error, freedom in zip(self.contrasts, *found[:3], strict=True):
            centre, doubt = self._centre(contrast, ratio, error, is_selection)
            p = t_test(ratio - centre, np.hypot(error, doubt), freedom, np.log2(settings.min_fold_change))
            has_values = self._counts(np.isfinite(logs), contrast).min(axis=0) >= settings.min_values
            p = _significant(np.where(may_test & has_values, p, np.nan))
            tests.append([(ratio - centre).round(DIGITS), p, _significant(benjamini_hochberg(p))])
        return found, tests

    def _presence(self, logs: Array, is_unplaced: Array, contrast: Contrast, variance: Array) -> dict[str, Array]:
        """The q-value allows for every feature's chance to be missing in one condition."""
        counts = self._counts(np.isfinite(logs), contrast)
        own, other = (side.sum(axis=0) for side in np.split(counts, 2))
        is_there = self._counts(np.isfinite(logs) | is_unplaced, contrast)
        only = np.zeros(len(own), np.int64)
        p = np.full(len(own), np.nan)
        for side in range(2) if len(counts) == 2 else ():
            rows = np.flatnonzero((counts[side] > 0) & (is_there[1 - side] == 0))
            only[rows] = 1 + side
            if len(rows):
                present, absent = (self._design.condition == contrast.conditions[at] for at in (side, 1 - side))
                deviation = np.sqrt(variance[rows] * (1 / counts[side, rows] + 1 / absent.sum()))
                curve = missing_curve(logs, self._design.condition)
                p[rows] = absence_p_values(curve, _means(logs[present][:, rows]), deviation, absent.sum())
        q = benjamini_hochberg(np.where((only == 0) & (own + other > 0), 1.0, p))
        return {
            "N.Condition": own,
            "N.Reference": other,
            "Only.In": pa.array(["", *contrast.conditions]).take(only),
            "Only.In.P.Value": _significant(p),
            "Only.In.Q.Value": _significant(np.where(only > 0, q, np.nan)),
        }

    def compared(self, features: Features) -> tuple[pa.Table, Array]:
        """A row for each contrast and each feature that its conditions hold, the surest changes first; and its feature.

        Nothing is imputed.
        """
        labels = features.labels
        logs = self._logs(features.quantities)
        is_unplaced = (
            np.zeros(logs.shape, bool) if features.is_unplaced is None else features.is_unplaced[self._design.rows]
        )
        may_test = np.ones(len(labels), bool) if features.may_test is None else features.may_test
        unknown = np.full(len(labels), np.nan)
        variances = [unknown]
        tests = adjusted = [[unknown] * len(TESTS)]
        if self.contrasts:
            found, tests = self._tests(logs, self._abundance(logs), may_test, features.is_selection)
            variances = list(found.variance)
            if features.of_protein is not None:
                relative = logs - self._logs(features.of_protein)
                adjusted = self._tests(relative, self._abundance(logs), may_test, features.is_selection)[1]
        tables = []
        rows = []
        for number, contrast in enumerate(self.contrasts or [NOTHING]):
            columns = dict(zip(TESTS, tests[number], strict=True))
            columns |= self._presence(logs, is_unplaced, contrast, variances[number])
            if features.of_protein is not None:
                columns |= {f"Adjusted.{name}": values for name, values in zip(TESTS, adjusted[number], strict=True)}
            table = labels.add_column(0, "Comparison", pa.array([contrast.name] * len(labels), "string"))
            order = np.argsort(columns["P.Value"], kind="stable")
            rows.append(order[(columns["N.Condition"] + columns["N.Reference"])[order] > 0])
            tables.append(with_columns(table, columns).take(rows[-1]))
        return pa.concat_tables(tables), np.concatenate(rows)

    def over_conditions(self, features: Features) -> pa.Table:
        """An F-test for each feature that at least two conditions hold. It has rows from three conditions on."""
        logs = self._logs(features.quantities)
        ratio, p = np.full((2, len(features.labels)), np.nan)
        held = self._counts(np.isfinite(logs), Contrast((*self._design.names, "")))
        if self.contrasts and len(self._design.names) > 2:
            ratio, p = self._design.any_difference(logs, self._abundance(logs))
        may_test = ((held >= self._settings.min_values).sum(axis=0) > 1) & (
            features.may_test is None or features.may_test
        )
        p = _significant(np.where(may_test, p, np.nan))
        columns = {"F": _significant(ratio), "P.Value": p, "Q.Value": _significant(benjamini_hochberg(p))}
        table = with_columns(features.labels, columns | {"N.Conditions": (held > 0).sum(axis=0)})
        return table.take(np.argsort(p, kind="stable")[: np.isfinite(p).sum()])
