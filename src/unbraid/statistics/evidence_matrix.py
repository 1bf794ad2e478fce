"""A run's standardised evidence, of which only a bounded sample is held in memory."""

import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO

import numpy as np

from unbraid.runtime.kernels import Array
from unbraid.statistics.learner import Model, standardised

# Budgets. The first is some minutes of a dense run, and holds about as many examples as the learners take.
MOST_SAMPLED, ROWS_PER_PART = 150_000, 25_000


class EvidenceMatrix:
    """`sample` holds the rows `sampled`, from which models learn. The others wait in a file, a column after another."""

    def __init__(self, sample: Array, sampled: Array, count: int, file: IO[bytes] | None = None) -> None:
        self.sample, self.sampled = sample, sampled
        self._count, self._file, self._reading = count, file, threading.Lock()

    def _part(self, first: int, end: int) -> Array:
        if self._file is None:
            return self.sample[first:end]
        part = np.empty((self.sample.shape[1], end - first), np.float32)
        with self._reading:
            for column, values in enumerate(part):
                self._file.seek(values.itemsize * (column * self._count + first))
                values[:] = np.frombuffer(self._file.read(values.nbytes), np.float32)
        return part.T

    def scores(self, model: Model, wanted: Array | None = None, more: Array | None = None) -> Array:
        """The scores of all rows, or of those in the mask `wanted`. `more` has further columns for every row."""
        scores = []
        for first in range(0, self._count, ROWS_PER_PART):
            end = min(first + ROWS_PER_PART, self._count)
            part = self._part(first, end) if more is None else np.hstack([self._part(first, end), more[first:end]])
            scores.append(model(np.ascontiguousarray(part if wanted is None else part[wanted[first:end]])))
        return np.concatenate(scores)


@contextmanager
def evidence_matrix(evidence: Sequence[Array], competition: Array, threads: int | None) -> Iterator[EvidenceMatrix]:
    """A long run is sampled by whole competitions, which are numbered from 0. No label and no score has a say.

    evidence: columns with a value for each candidate. Those of a long run are asked for one at a time.
    """
    count = len(competition)
    if count <= MOST_SAMPLED:
        yield EvidenceMatrix(standardised(list(evidence), threads), np.arange(count), count)
        return
    is_sampled = np.random.default_rng(0).random(competition.max() + 1) < MOST_SAMPLED / count
    sampled, columns = np.flatnonzero(is_sampled[competition]), 0
    sample = np.empty((len(sampled), len(evidence)), np.float32)
    with tempfile.TemporaryFile(prefix="unbraid-") as file:
        for values in evidence:
            for column in standardised([values]).T:  # there is none if the values do not vary
                file.write(column.tobytes())
                sample[:, columns] = column[sampled]
                columns += 1
        yield EvidenceMatrix(sample[:, :columns], sampled, count, file)
