"""From runs to samples: repeated injections are averaged, and fractions summed."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from unbraid.formats.design.contrasts import Injection
from unbraid.quantify.scaling import anchoring, sampled_logs
from unbraid.runtime.kernels import Array
from unbraid.statistics.normalise import fit_scaling


class Samples:
    """Those of one role, in order of name. A failed injection is left out where its fraction has a good one."""

    def __init__(self, injections: Sequence[Injection], failed: Array, role: str) -> None:
        parts: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
        for row, own in enumerate(injections):
            if own.sample and own.role == role:
                parts[own.sample][own.fraction].append(row)
        self.names = sorted(parts)
        self._fractions = [
            [[row for row in rows if not failed[row]] or rows for rows in parts[name].values()] for name in self.names
        ]
        self.injections = [[injections[row] for rows in own for row in rows] for own in self._fractions]
        self.failed = np.array([any(failed[rows[0]] for rows in own) for own in self._fractions], bool)
        self._factors = np.ones((len(self.names), 1), np.float32)

    def only_injections(self) -> list[int] | None:
        """The one injection of each sample, if that is all that any has."""
        return [own[0][0] for own in self._fractions] if all(len(own) == 1 for own in self.injections) else None

    def joined(self, quantities: Array) -> Array:
        """Samples by precursors, from injections by precursors; 0 is missing in both."""
        result = np.zeros((len(self.names), quantities.shape[1]), np.float32)
        for total, fractions in zip(result, self._fractions, strict=True):
            for rows in fractions:
                total += quantities[rows].sum(axis=0) / np.maximum((quantities[rows] > 0).sum(axis=0), 1)
        return result * self._factors

    def scale_sums(self, matrix: Array, minutes: Array, usable: Array) -> None:
        """Fractions are cut at other places in each sample, so their sums are scaled once more."""
        if any(len(fractions) > 1 for fractions in self._fractions):
            columns = anchoring(matrix, range(len(matrix)), usable)
            scaling = fit_scaling(sampled_logs(self.joined(matrix[:, columns])), minutes[columns])
            self._factors = (2 ** scaling.log_factors.mean(axis=1, keepdims=True)).astype(np.float32)
