"""Study-wide error rates, from runs that pass by one at a time. Memory follows the distinct precursors."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.runtime.kernels import Array
from unbraid.statistics.fdr import LEVEL_KEYS, Scores, error_rates, rate_curves
from unbraid.tables.columns import numbers, whole
from unbraid.tables.groups import best_rows
from unbraid.tables.numbering import Numbering, key_hashes, with_room

SCORE_COLUMNS = ["decoy", "fdr_class", "score"]
KEY_COLUMNS = ["sequence", "modified_sequence", "charge"]
MOST_PSMS = 4_000_000  # a budget of about 0.4 GB; a study with more has its PSM-level rates estimated from this many
MATCH = np.dtype(
    [("score", np.float64), ("run", np.int32), ("row", np.int32), ("fdr_class", np.int16), ("decoy", bool)]
)


def _classes(table: pa.Table) -> tuple[list[str], Array]:
    """The names in order of first appearance, and each row's place among them."""
    encoded = whole(table["fdr_class"]).dictionary_encode()
    return encoded.dictionary.to_pylist(), numbers(encoded.indices)


class RunBest(NamedTuple):
    """One run's best match of each precursor, peptidoform or peptide, in order of their first appearance."""

    hashes: Array
    matches: Array  # their classes count in `classes`
    classes: list[str]


def run_best(level: str, table: pa.Table) -> RunBest:
    numbering = Numbering([*LEVEL_KEYS[level], "decoy"])
    hashes = key_hashes(table, numbering.keys)
    score = numbers(table["score"])
    rows = best_rows(numbering.of_hashes(hashes), score)
    classes, fdr_class = _classes(table)
    matches = np.zeros(len(rows), MATCH)
    matches["score"] = score[rows]
    matches["row"] = rows
    matches["fdr_class"] = fdr_class[rows]
    matches["decoy"] = numbers(table["decoy"])[rows]
    return RunBest(hashes[rows], matches, classes)


class BestMatches:
    """The best match so far of each precursor, peptidoform or peptide. Of equal scores, the first is kept.

    `add` every run, then `estimate`, and then ask for each run's `columns`.
    """

    def __init__(self, level: str) -> None:
        self.level = level
        self.numbering = Numbering([*LEVEL_KEYS[level], "decoy"])
        self.q = self._pep = np.empty(0)
        self._best = np.empty(0, MATCH)
        self._classes: dict[str, int] = {}
        self._runs = 0

    @property
    def matches(self) -> Array:
        return self._best[: self.numbering.count]

    def add(self, run: RunBest) -> Array:
        """Returns the study's number for each of the run's entries."""
        known = self.numbering.count
        entry = self.numbering.of_hashes(run.hashes)
        self._best = with_room(self._best, self.numbering.count)
        rows = np.flatnonzero((entry >= known) | (run.matches["score"] > self._best["score"][entry]))
        classes = np.array([self._classes.setdefault(name, len(self._classes)) for name in run.classes], np.int16)
        better = run.matches.take(rows)
        better["fdr_class"] = classes[better["fdr_class"]]
        better["run"] = self._runs
        self._best.put(entry[rows], better)
        self._runs += 1
        return entry

    def corroborate(self, joined: RunBest) -> None:
        """Like `add`, but an entry, decoys alike, then scores as its best match so far and the joined run's together.

        A faint precursor shows both in some run and in their sum, and a chance match mostly in one of the two.
        A score of 0 is that of a typical decoy, so a lower one neither adds nor takes away.
        """
        before = self.matches["score"].clip(0)
        entry = self.add(joined)
        before = np.pad(before, (0, self.numbering.count - len(before)))
        self.matches["score"][entry] = joined.matches["score"].clip(0) + before[entry]

    def estimate(self, allowance: float) -> None:
        score, decoy, fdr_class = (np.ascontiguousarray(self.matches[name]) for name in ("score", "decoy", "fdr_class"))
        self.q, self._pep = error_rates(score, decoy, fdr_class, allowance)

    def columns(self, table: pa.Table) -> dict[str, Array]:
        entry = self.numbering.find(table)
        return {f"global_{self.level}_q": self.q[entry], f"global_{self.level}_pep": self._pep[entry]}


def run_scores(table: pa.Table) -> dict[str, Scores]:
    """Of each class, in order of first appearance."""
    classes, fdr_class = _classes(table)
    score, decoy = (numbers(table[name]) for name in ("score", "decoy"))
    return {name: Scores.of(score[fdr_class == at], decoy[fdr_class == at]) for at, name in enumerate(classes)}


class PsmRates:
    """From the `run_scores` of each run, which have `psm_count` matches in all."""

    def __init__(self, runs: Iterable[dict[str, Scores]], psm_count: int, allowance: float) -> None:
        stride = 1 + psm_count // MOST_PSMS
        sampled: dict[str, tuple[list[Array], list[Array]]] = defaultdict(lambda: ([], []))
        for first, run in enumerate(runs):
            # Every n-th match in this order keeps the shares of classes and of decoys at each score.
            for name in dict.fromkeys([*sampled, *run]):
                for parts, scores in zip(sampled[name], run.get(name, ()), strict=False):
                    parts.append(scores[first % stride :: stride].copy())
                    first -= len(scores)
        names = list(sampled)
        classes = [Scores(*(np.sort(np.concatenate(parts)) for parts in sampled.pop(name))) for name in names]
        self._curves = dict(zip(names, rate_curves(classes, allowance), strict=True))

    def columns(self, table: pa.Table) -> dict[str, Array]:
        """A match has the rates of the best sampled one of its class that scores no higher."""
        classes, fdr_class = _classes(table)
        score = numbers(table["score"])
        order = np.argsort(score)  # rising scores are found several times faster
        q, pep = np.ones((2, len(table)))
        for at, name in enumerate(classes):
            curve = self._curves[name]
            rows = order[fdr_class[order] == at]
            level = np.searchsorted(curve.levels, score[rows], "right") - 1
            q[rows[level >= 0]] = curve.q[level[level >= 0]]
            pep[rows[level >= 0]] = curve.pep[level[level >= 0]]
        return {"global_psm_q": q, "global_psm_pep": pep}
