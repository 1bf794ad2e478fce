"""Study-wide error rates, from runs that pass by one at a time. Memory follows the distinct precursors."""

import numpy as np
import pyarrow as pa

from unbraid.runtime.kernels import Array
from unbraid.statistics.fdr import LEVEL_KEYS, error_rates
from unbraid.tables.columns import numbers
from unbraid.tables.groups import best_rows
from unbraid.tables.numbering import Numbering, with_room

COLUMNS = ["sequence", "modified_sequence", "charge", "decoy", "fdr_class", "score"]
MOST_PSMS = 4_000_000  # a budget of about 0.4 GB; a study with more has its PSM-level rates estimated from this many
MATCH = np.dtype(
    [("score", np.float64), ("run", np.int32), ("row", np.int32), ("fdr_class", np.int16), ("decoy", bool)]
)


class BestMatches:
    """The best match so far of each precursor, peptidoform or peptide. Of equal scores, the first is kept."""

    def __init__(self, level: str) -> None:
        self.numbering = Numbering([*LEVEL_KEYS[level], "decoy"])
        self._best = np.empty(0, MATCH)

    @property
    def matches(self) -> Array:
        return self._best[: self.numbering.count]

    def add(self, table: pa.Table, matches: Array) -> None:
        known, entry = self.numbering.count, self.numbering.of(table)
        self._best = with_room(self._best, self.numbering.count)
        rows = best_rows(np.unique(entry, return_inverse=True)[1], matches["score"])
        rows = rows[(entry[rows] >= known) | (matches["score"][rows] > self._best["score"][entry[rows]])]
        self._best[entry[rows]] = matches[rows]

    def corroborate(self, table: pa.Table, matches: Array) -> None:
        """Like `add`, but an entry then scores as its best match so far and its best of these together.

        A score of 0 is that of a typical decoy, so a lower one neither adds nor takes away.
        """
        before = self.matches["score"].clip(0)
        self.add(table, matches)
        entry, own = self.numbering.of(table), np.zeros(self.numbering.count)
        np.maximum.at(own, entry, matches["score"])
        own[: len(before)] += before
        self.matches["score"][entry] = own[entry]


def _rates(matches: Array, allowance: float) -> tuple[Array, Array]:
    score, decoy, fdr_class = (np.ascontiguousarray(matches[name]) for name in ("score", "decoy", "fdr_class"))
    return error_rates(score, decoy, fdr_class, allowance)


class StudyRates:
    """`add` every run, then `estimate`, and then ask for each run's `columns`."""

    def __init__(self, psm_count: int) -> None:
        self.best = {level: BestMatches(level) for level in LEVEL_KEYS}
        self.q: dict[str, Array] = {}
        self._pep: dict[str, Array] = {}
        self._classes, self._runs = Numbering(["fdr_class"]), 0
        self._stride = 1 + psm_count // MOST_PSMS
        self._sampled: list[Array] = []
        self._class_start, self._psm_scores = np.empty(0, np.int64), np.empty(0)

    def _matches(self, table: pa.Table) -> Array:
        matches = np.empty(len(table), MATCH)
        matches["score"], matches["decoy"] = numbers(table["score"]), numbers(table["decoy"])
        matches["fdr_class"], matches["run"], matches["row"] = (
            self._classes.of(table),
            self._runs,
            np.arange(len(table)),
        )
        return matches

    def add(self, table: pa.Table) -> None:
        matches = self._matches(table)
        for best in self.best.values():
            best.add(table, matches)
        # Every n-th match in this order keeps the shares of classes and of decoys at each score.
        order = np.lexsort((matches["score"], matches["decoy"], matches["fdr_class"]))
        self._sampled.append(matches[order[self._runs % self._stride :: self._stride]])
        self._runs += 1

    def estimate(self, allowance: float) -> None:
        psms, self._sampled = np.concatenate(self._sampled), []
        psms = psms[np.lexsort((psms["score"], psms["fdr_class"]))]
        self.q["psm"], self._pep["psm"] = _rates(psms, allowance)
        for level, best in self.best.items():
            self.q[level], self._pep[level] = _rates(best.matches, allowance)
        self._class_start = np.searchsorted(psms["fdr_class"], np.arange(self._classes.count + 1))
        self._psm_scores = np.ascontiguousarray(psms["score"])

    def add_joined(self, table: pa.Table, allowance: float) -> None:
        """After `estimate`, add the joined run's evidence to each entry's, decoys alike, and estimate again.

        A faint precursor shows both in some run and in their sum, and a chance match mostly in one of the two.
        """
        matches = self._matches(table)
        for level, best in self.best.items():
            best.corroborate(table, matches)
            self.q[level], self._pep[level] = _rates(best.matches, allowance)

    def _psm_columns(self, table: pa.Table) -> dict[str, Array]:
        sampled = self._sampled_at_or_below(table)
        return {
            f"global_psm_{rate}": np.where(sampled < 0, 1.0, values[sampled])
            for rate, values in (("q", self.q["psm"]), ("pep", self._pep["psm"]))
        }

    def columns(self, table: pa.Table) -> dict[str, Array]:
        """The study-wide q-value and PEP of each match of a single run, at every level."""
        return self._psm_columns(table) | self.entry_columns(table)

    def entry_columns(self, table: pa.Table) -> dict[str, Array]:
        """Those of its precursor, its peptidoform and its peptide, which a match of the joined run has too."""
        columns: dict[str, Array] = {}
        for level, best in self.best.items():
            entry = best.numbering.of(table)
            columns |= {f"global_{level}_q": self.q[level][entry], f"global_{level}_pep": self._pep[level][entry]}
        return columns

    def _sampled_at_or_below(self, table: pa.Table) -> Array:
        """For each match, the best sampled PSM of its class that scores no higher, or -1."""
        fdr_class, score, found = self._classes.of(table), numbers(table["score"]), np.full(len(table), -1)
        for number in np.unique(fdr_class):
            rows, (first, end) = fdr_class == number, self._class_start[number : number + 2]
            below = np.searchsorted(self._psm_scores[first:end], score[rows], "right")
            found[rows] = np.where(below > 0, first + below - 1, -1)
        return found
