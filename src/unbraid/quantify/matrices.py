"""Rolling precursors up to peptides, protein groups, genes and sites, a block of them at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from unbraid.formats.exports.matrices import PROTEIN
from unbraid.quantify.samples import Samples
from unbraid.runtime.kernels import Array
from unbraid.statistics.maxlfq import maxlfq
from unbraid.tables.columns import numbers, with_columns
from unbraid.tables.groups import group_numbers

CELLS_PER_BLOCK = 2_000_000


@dataclass(frozen=True)
class Level:
    """Groups of precursors: precursor member[i] belongs to group[i]. `labels` has a row for each group."""

    labels: pa.Table
    member: Array
    group: Array

    @staticmethod
    def of(labels: pa.Table, keys: list[str], member: Array) -> "Level":
        """`labels` has a row for each member. Groups of equal `keys` come in the order of their first members."""
        group = group_numbers(labels, keys)
        order = np.argsort(group, kind="stable")
        return Level(labels.take(np.unique(group, return_index=True)[1]), member[order], group[order])

    def without(self, label: str) -> "Level":
        return Level(self.labels.drop_columns(label), self.member, self.group)

    def presence(self, matrix: Array, samples: Samples, usable: Array) -> Array:
        """By sample and group: whether any of its `usable` cells has a quantity."""
        rows = ((own[self.member] > 0) & cells[self.member] for own, cells in zip(matrix, usable, strict=True))
        by_injection = np.array([np.bincount(self.group, own, len(self.labels)) > 0 for own in rows])
        return samples.joined(by_injection) > 0

    def blocks(
        self, matrix: Array, samples: Samples | None = None, usable: Array | None = None
    ) -> Iterator[tuple[pa.Table, Array]]:
        """Labels and MaxLFQ quantities, for each injection or else for each sample; there is at least one block.

        Of the `matrix` of injections by precursors, only the `usable` cells count.
        """
        step = max(CELLS_PER_BLOCK * len(self.labels) // max(len(self.member) * len(matrix), 1), 1)
        for first in range(0, max(len(self.labels), 1), step):
            labels = self.labels.slice(first, step)
            own = slice(*np.searchsorted(self.group, [first, first + step]))
            block = matrix[:, self.member[own]] * (True if usable is None else usable[:, self.member[own]])
            block = samples.joined(block) if samples else block
            yield labels, maxlfq(block, np.arange(block.shape[1]), self.group[own] - first, len(labels))

    def whole(self, matrix: Array, samples: Samples | None = None, usable: Array | None = None) -> Array:
        return np.hstack([values for _, values in self.blocks(matrix, samples, usable)])


def protein_level(known: pa.Table, member: Array, counted: Array) -> Level:
    """The groups of the `member` precursors, quantified by those that are `counted`."""
    own = known.take(member)
    level = Level.of(own.select([*PROTEIN, "Global.PG.Q.Value"]), ["Protein.Group"], member)
    group = group_numbers(own, ["Protein.Group"])
    peptides = np.unique(group_numbers(own, ["Protein.Group", "Stripped.Sequence"]), return_index=True)[1]
    proteotypic = peptides[numbers(own["Proteotypic"])[peptides] > 0]
    counts = {
        name: np.bincount(group[rows], minlength=len(level.labels))
        for name, rows in (("N.Sequences", peptides), ("N.Proteotypic.Sequences", proteotypic))
    }
    kept = counted[level.member]
    return Level(with_columns(level.labels, counts), level.member[kept], level.group[kept])
