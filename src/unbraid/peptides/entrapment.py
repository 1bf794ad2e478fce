"""Proteins that cannot be in the sample, searched as targets, so that the true error rate can be estimated."""

from collections.abc import Sequence

import numpy as np

from unbraid.chemistry.enzymes import ANY, parse_enzyme, specific_residues
from unbraid.formats.fasta import Protein
from unbraid.peptides.digest import sequence_keys
from unbraid.peptides.proteome import among, cut_before, joined
from unbraid.runtime.kernels import HASH_FACTOR, Array, kernel, signed
from unbraid.settings import IndexSettings


@kernel
def _shuffle(letters: Array, position: Array, length: Array, keys: Array, movable: Array) -> None:
    sites = np.empty(length.max(), np.int64)
    for piece in range(len(position)):
        count = 0
        state = np.uint64(keys[piece])
        for site in range(position[piece] + 1, position[piece] + length[piece] - 1):
            sites[count] = site
            count += movable[site]
        for last in range(count - 1, 0, -1):
            state = state * HASH_FACTOR + np.uint64(1)
            other = sites[signed(state >> np.uint64(33)) % (last + 1)]
            letters[sites[last]], letters[other] = letters[other], letters[sites[last]]


def shuffled_twins(proteins: Sequence[Protein], settings: IndexSettings) -> list[Protein]:
    """Each protein with the residues between its cuts shuffled, so that every peptide has a twin of its mass.

    A piece is shuffled by its own hash, so a peptide that many proteins share has one twin. Its ends stay, and so do
    the residues that decide where the enzyme cuts.
    """
    enzyme = parse_enzyme(settings.enzyme)
    letters = joined(proteins)
    cuts = np.flatnonzero(cut_before(letters, enzyme))
    position = cuts[:-1]
    length = np.diff(cuts)
    after, before = (among(residues, letters) for residues in specific_residues(enzyme))
    movable = ~(after | np.roll(after, 1) | before)
    if any(len(right) < len(left) < len(ANY) for left, right in enzyme):
        movable &= ~np.roll(before, -1)
    _shuffle(letters, position, length, sequence_keys(letters, position, length, False), movable)
    text = letters.tobytes().decode()
    twins = []
    first = 1
    for protein in proteins:
        twins.append(protein._replace(sequence=text[first : first + len(protein.sequence)]))
        first += len(protein.sequence) + 1
    return twins
