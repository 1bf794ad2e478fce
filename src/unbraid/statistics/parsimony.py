"""Few protein groups that explain all peptides. Labels play no part, so decoys are grouped exactly as targets."""

from typing import NamedTuple

import numpy as np

from unbraid.runtime.kernels import Array, kernel, starts_of


class Grouping(NamedTuple):
    """A group is known by the number of its first protein; -1 stands for none."""

    of_protein: Array
    of_peptide: Array
    unique: Array  # whether a peptide occurs in no other group


@kernel
def _greedy_cover(
    order: Array,
    protein_start: Array,
    peptides: Array,
    peptide_start: Array,
    proteins: Array,
    left: Array,
    owner: Array,
) -> None:
    """Again and again, give the protein with the most peptides `left` all of them. `order` has the largest first.

    Protein p has peptides[protein_start[p]:protein_start[p + 1]], and `peptide_start` and `proteins` list the same
    links by peptide.
    left: (proteins,) how many of their peptides have no owner yet.
    owner: (peptides,) the result, -1 at first.

    With A = {1, 2, 3}, B = {2, 3} and C = {3, 4}, A takes 1, 2 and 3. Then B has none left, and C takes 4.
    """
    for most in range(left[order[0]], 0, -1):
        for protein in order:
            if protein_start[protein + 1] - protein_start[protein] < most:
                break
            if left[protein] < most:
                continue
            for i in range(protein_start[protein], protein_start[protein + 1]):
                peptide = peptides[i]
                if owner[peptide] < 0:
                    owner[peptide] = protein
                    for j in range(peptide_start[peptide], peptide_start[peptide + 1]):
                        left[proteins[j]] -= 1


def _add_groups(peptide: Array, protein: Array, support: Array, of_peptide: Array, of_protein: Array) -> None:
    """Cover the peptides of these links. Proteins with the same peptides as a chosen one join its group."""
    if len(peptide) == 0:
        return
    size = np.bincount(protein, minlength=len(of_protein))
    by_protein = starts_of(size), peptide[np.argsort(protein, kind="stable")]
    by_peptide = starts_of(np.bincount(peptide, minlength=len(of_peptide))), protein[np.argsort(peptide, kind="stable")]
    order = np.lexsort((-np.bincount(protein, support[peptide], len(size)), -size))
    _greedy_cover(order, *by_protein, *by_peptide, size.copy(), of_peptide)
    # Sums of random 64-bit tags are equal just for equal sets of peptides.
    tags = np.random.default_rng(0).integers(0, 2**64, len(of_peptide), np.uint64)
    fingerprint = np.zeros(len(of_protein), np.uint64)
    np.add.at(fingerprint, protein, tags[peptide])
    _, first, inverse = np.unique(fingerprint, return_index=True, return_inverse=True)
    member = np.isin(first[inverse], of_peptide[peptide])
    of_protein[member] = first[inverse][member]


def group_proteins(peptide: Array, protein: Array, support: Array, protein_count: int) -> Grouping:
    """Group by the distinct links (peptide[i], protein[i]). Ties go to more support, and then to the lower number.

    Confident peptides alone shape the first groups, so that a chance match cannot split one. Other peptides join one
    of those where they can, and form groups of their own otherwise.

    peptide, protein: (links,) numbers from 0. support: (peptides,) such as the runs that have each; 0 unless confident.
    """
    confident = support > 0
    of_peptide = np.full(len(confident), -1)
    of_protein = np.full(protein_count, -1)
    _add_groups(peptide[confident[peptide]], protein[confident[peptide]], support, of_peptide, of_protein)
    joins = (of_peptide[peptide] < 0) & (of_protein[protein] >= 0)
    np.maximum.at(of_peptide, peptide[joins], of_protein[protein[joins]])
    first_tier = of_protein >= 0
    rest = of_peptide[peptide] < 0
    _add_groups(peptide[rest], protein[rest], support, of_peptide, of_protein)
    rival = np.where(rest, of_protein[protein] >= 0, first_tier[protein]) & (of_protein[protein] != of_peptide[peptide])
    return Grouping(
        of_protein, of_peptide, (of_peptide >= 0) & (np.bincount(peptide[rival], minlength=len(confident)) == 0)
    )
