"""Finding the proteins that hold a library's peptides."""

from collections.abc import Sequence

import numpy as np

from unbraid.formats.fasta import Protein
from unbraid.peptides.proteome import WORD, make_proteome, places_of
from unbraid.runtime.kernels import Array
from unbraid.settings import IndexSettings

# An enzyme shows in a library as a few residues that end, or begin, nearly all its peptides.
TELLING_SHARE = 0.03
NEARLY_ALL = 0.85
MOST_RESIDUES = 6


def apparent_enzyme(start: Array, letters: Array) -> str | None:
    for ends, rule in ((letters[start[1:] - 1], "[{}]|[X]"), (letters[start[:-1]], "[X]|[{}]")):
        share = np.bincount(ends) / len(ends)
        telling = np.flatnonzero(share >= TELLING_SHARE)
        if len(telling) <= MOST_RESIDUES and share[telling].sum() >= NEARLY_ALL:
            return rule.format("".join(map(chr, telling)))
    return None


def map_peptides(start: Array, letters: Array, proteins: Sequence[Protein]) -> tuple[Array, Array]:
    """Pairs of a peptide's number and that of a protein which holds it, by peptide. I counts as L.

    Peptide i is letters[start[i]:start[i + 1]]. As in a search, a protein counts only if the enzyme could have cut the
    peptide out of it, unless no protein could give it so. A peptide of under five residues is in none.
    """
    enzyme = apparent_enzyme(start, letters)
    proteome = make_proteome(proteins, IndexSettings(enzyme=enzyme or "trypsin", specificity="none"))
    position = len(proteome.letters) + start[:-1]
    length = np.diff(start)
    proteome = proteome._replace(letters=np.append(proteome.letters, letters))
    left = np.flatnonzero(length >= WORD)
    peptides = []
    places = []
    for specific_ends in (2, 1, 0) if enzyme else (0,):
        first, found = places_of(proteome, position[left], length[left], np.full(len(left), specific_ends))
        peptides.append(np.repeat(left, np.diff(first)))
        places.append(found)
        left = left[np.diff(first) == 0]
    peptide = np.concatenate(peptides)
    order = np.argsort(peptide, kind="stable")
    return peptide[order], np.searchsorted(proteome.protein_ends, np.concatenate(places)[order])
