"""What the other peptides of its protein say for a candidate.

No label is read. A target and its decoy count as one peptide, with one protein, so they give and get the same support,
and a peptide never supports itself. Swapping a target's label with its decoy's therefore changes no evidence.
"""

from typing import NamedTuple

import numpy as np

from unbraid.runtime.kernels import Array

UNSEEN_PEPTIDES = 0.15  # what a protein is credited with beside its matches; small, as most proteins are absent


class Siblings(NamedTuple):
    peptide: Array  # of each candidate, numbered from 0
    protein: Array  # of each peptide
    length: Array  # of each peptide's protein

    @staticmethod
    def of(pair: Array, protein: Array, length: Array) -> "Siblings":
        _, first, peptide = np.unique(pair, return_index=True, return_inverse=True)
        return Siblings(peptide, protein[first], length[first])

    def evidence(self, confidence: Array) -> list[Array]:
        """How many others are found, and how densely. `confidence` is how sure each candidate is, from 0 to 1."""
        best = np.zeros(len(self.protein))
        np.maximum.at(best, self.peptide, confidence)
        others = np.log(np.bincount(self.protein, best)[self.protein] - best + UNSEEN_PEPTIDES)
        return [others[self.peptide], (others - np.log(self.length))[self.peptide]]
