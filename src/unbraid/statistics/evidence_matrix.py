"""A run's standardised evidence, of which only a bounded sample is held in memory."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from unbraid.runtime.files import scratch_folder
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.runtime.tasks import in_batches
from unbraid.statistics.learner import ColumnScale, Model

MOST_SAMPLED = 150_000  # a budget: some minutes of a dense run, and about as many examples as the learners take
ROWS_PER_PART = 25_000  # a budget


@dataclass(frozen=True)
class EvidenceMatrix(Shared):
    """`sample` holds the rows `sampled`, from which models learn. If there are others, each column waits in a file."""

    sample: Array
    sampled: Array
    count: int
    files: list[Path]

    def _part(self, first: int, end: int) -> Array:
        if not self.files:
            return self.sample[first:end]
        part = np.empty((len(self.files), end - first), np.float32)
        for path, values in zip(self.files, part, strict=True):
            values[:] = np.fromfile(path, np.float32, end - first, offset=values.itemsize * first)
        return part.T

    def scores(self, model: Model, wanted: Array | None = None, more: Array | None = None) -> Array:
        """The scores of all rows, or of those in the mask `wanted`. `more` has further columns for every row."""
        scores = []
        for first in range(0, self.count, ROWS_PER_PART):
            end = min(first + ROWS_PER_PART, self.count)
            rows = slice(None) if wanted is None else wanted[first:end]
            part = self._part(first, end)[rows]
            scores.append(
                model(np.ascontiguousarray(part if more is None else np.hstack([part, more[first:end][rows]])))
            )
        return np.concatenate(scores)


def _column(evidence: Sequence[Array], sampled: Array, folder: Path | None, number: int) -> Array | None:
    """The sample of one column, whose whole goes into the `folder`. None if it does not vary."""
    values = evidence[number]
    if not values.min() < values.max():
        return None
    values = ColumnScale.of(values)(values)
    if folder:
        (folder / str(number)).write_bytes(values.data)
    return values[sampled]


def _matrix(evidence: Sequence[Array], sampled: Array, count: int, folder: Path | None) -> EvidenceMatrix:
    sample = np.empty((len(sampled), len(evidence)), np.float32)
    numbers: list[int] = []
    for number, values in enumerate(in_batches(partial(_column, evidence, sampled, folder), range(len(evidence)))):
        if values is not None:
            sample[:, len(numbers)] = values
            numbers.append(number)
    files = [folder / str(number) for number in numbers] if folder else []
    return EvidenceMatrix(np.ascontiguousarray(sample[:, : len(numbers)]), sampled, count, files)


@contextmanager
def evidence_matrix(evidence: Sequence[Array], competition: Array, scratch: Path | None) -> Iterator[EvidenceMatrix]:
    """A long run is sampled by whole competitions, which are numbered from 0. No label and no score has a say.

    evidence: columns with a value for each candidate, which are asked for one at a time.
    scratch: where a long run's files wait; by default the system's folder for such.
    """
    count = len(competition)
    if count <= MOST_SAMPLED:
        yield _matrix(evidence, np.arange(count), count, None)
        return
    is_sampled = np.random.default_rng(0).random(competition.max() + 1) < MOST_SAMPLED / count
    with scratch_folder(scratch) as folder:
        yield _matrix(evidence, np.flatnonzero(is_sampled[competition]), count, folder)
