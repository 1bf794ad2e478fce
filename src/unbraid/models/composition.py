"""A peptide as a short list of linear terms, by which a study corrects the networks' retention and mobility.

These learn what no shipped example shows, such as a label or a rare modification, from a few hundred peptides.
"""

import numpy as np

from unbraid.models.residues import LETTERS, MASS_ERROR, PLAIN_MASS, A
from unbraid.models.sequences import Sequences
from unbraid.runtime.kernels import Array, kernel, leaf, signed

MODIFICATION_TERMS = 37  # a nominal mass has the term of its remainder by this prime
USUAL_LENGTH = 14
# Where each block of terms begins: residue counts, those times and over the length, both end residues, modifications.
COUNT, LONG, SHARE, FIRST, LAST, MODIFIED = (block * LETTERS for block in range(6))
NETWORK = MODIFIED + MODIFICATION_TERMS  # the last term is the network's prediction
TERMS = NETWORK + 1


@leaf
def _modification_term(letter: int, mass: float) -> int:
    """-1 for an unmodified residue."""
    delta = abs(mass - PLAIN_MASS[letter])
    return MODIFIED + int(delta + 0.5) % MODIFICATION_TERMS if delta > MASS_ERROR else -1


@leaf
def weighted_terms(weights: Array, letters: Array, masses: Array, size: int) -> float:
    """The product of `weights` with a peptide's row of `term_matrix`, but for the network's term."""
    longer = (size - USUAL_LENGTH) / USUAL_LENGTH
    share = USUAL_LENGTH / size
    total = weights[FIRST + letters[0] - A] + weights[LAST + letters[size - 1] - A]
    for site in range(size):
        letter = signed(letters[site]) - A
        total += weights[COUNT + letter] + longer * weights[LONG + letter] + share * weights[SHARE + letter]
        term = _modification_term(letter, masses[site])
        total += weights[term] if term >= 0 else 0.0
    return total


@kernel
def term_matrix(sequences: Sequences, predicted: Array) -> Array:
    """[peptide, TERMS]. `predicted` is the network's value for each."""
    start = sequences.start
    letters = sequences.letters
    matrix = np.zeros((len(predicted), TERMS))
    for row in range(len(predicted)):
        terms = matrix[row]
        size = start[row + 1] - start[row]
        terms[FIRST + letters[start[row]] - A] = terms[LAST + letters[start[row + 1] - 1] - A] = 1.0
        terms[NETWORK] = predicted[row]
        for site in range(start[row], start[row + 1]):
            letter = signed(letters[site]) - A
            terms[COUNT + letter] += 1
            terms[LONG + letter] += (size - USUAL_LENGTH) / USUAL_LENGTH
            terms[SHARE + letter] += USUAL_LENGTH / size
            term = _modification_term(letter, sequences.masses[site])
            if term >= 0:
                terms[term] += 1
    return matrix
