"""All proteins as one array of letters, and finding the proteins that hold a peptide."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.enzymes import Enzyme, parse_enzyme
from unbraid.chemistry.masses import RESIDUE_MASSES
from unbraid.formats.fasta import Protein
from unbraid.runtime.kernels import Array, first_at_or_after, kernel, leaf, signed
from unbraid.settings import IndexSettings

STOP, ISOLEUCINE, LEUCINE, METHIONINE = b"*ILM"
# Bits of Proteome.bounds.
CUT = 1
PROTEIN_START = 2
WORD = 5  # peptides are looked up by their first residues
USUAL_PROTEINS = 4  # of a peptide; where they have more on average, they are looked up a second time
LETTER_CODE = np.full(256, len(RESIDUE_MASSES), np.int64)
LETTER_CODE[list("".join(RESIDUE_MASSES).encode())] = np.arange(len(RESIDUE_MASSES))
LETTER_CODE[ISOLEUCINE] = LETTER_CODE[LEUCINE]
CODES = len(RESIDUE_MASSES) + 1


class Proteome(NamedTuple):
    """Proteins stand between stops. The places where word w begins are places[word_start[w]:word_start[w + 1]]."""

    letters: Array
    bounds: Array  # what lies in front of each letter
    protein_ends: Array
    word_start: Array
    places: Array


def among(letters: str, text: Array) -> Array:
    table = np.zeros(256, bool)
    table[list(letters.encode())] = True
    return table[text]


def cut_before(text: Array, enzyme: Enzyme) -> Array:
    """Whether the enzyme cuts in front of each letter; a stop has a cut on each side."""
    cuts = np.zeros((256, 256), bool)  # by the letters on the left and on the right of a bond
    for left, right in enzyme:
        cuts[np.ix_(list(left.encode()), list(right.encode()))] = True
    cuts[STOP, :] = cuts[:, STOP] = True
    return np.append(False, cuts.ravel()[text[:-1].astype(np.uint16) << 8 | text[1:]])[: len(text)]


def joined(proteins: Sequence[Protein]) -> Array:
    text = "*" + "*".join(protein.sequence for protein in proteins) + "*"
    return np.frombuffer(text.encode(), np.uint8).copy()


@leaf
def _word(letters: Array, first: int) -> int:
    word = 0
    for at in range(first, first + WORD):
        word = word * CODES + LETTER_CODE[letters[at]]
    return word


@kernel
def _index_words(letters: Array, wanted: Array) -> tuple[Array, Array]:
    following = np.zeros(CODES**WORD + 2, np.int32)
    for first in range(len(letters) - WORD):
        if wanted[first]:
            following[_word(letters, first) + 2] += 1
    for word in range(1, len(following)):
        following[word] += following[word - 1]
    places = np.empty(following[-1], np.int32)
    for first in range(len(letters) - WORD):
        if wanted[first]:
            word = _word(letters, first) + 1
            places[following[word]] = first
            following[word] += 1
    return following[:-1], places


def make_proteome(proteins: Sequence[Protein], settings: IndexSettings) -> Proteome:
    letters = joined(proteins)
    bounds = cut_before(letters, parse_enzyme(settings.enzyme)).astype(np.uint8)
    starts = np.flatnonzero(letters[:-1] == STOP) + 1
    bounds[starts] |= PROTEIN_START
    if settings.clip_methionine:
        bounds[starts[letters[starts] == METHIONINE] + 1] |= PROTEIN_START
    ends = np.cumsum([len(protein.sequence) + 1 for protein in proteins])
    may_begin = bounds > 0 if settings.specificity == "full" else letters != STOP
    return Proteome(letters, bounds, ends, *_index_words(letters, may_begin))


@leaf
def _find_places(proteome: Proteome, peptides: tuple[Array, Array, Array], start: Array, found: Array) -> None:
    """Count all places in `start`, and store as many as `found` holds."""
    letters, bounds, protein_ends, word_start, places = proteome
    position, length, specific_ends = peptides
    count = 0
    for peptide in range(len(position)):
        first = position[peptide]
        size = length[peptide]
        previous = -1
        word = _word(letters, first)
        for at in range(word_start[word], word_start[word + 1]):
            place = signed(places[at])
            site = WORD
            while site < size and LETTER_CODE[letters[place + site]] == LETTER_CODE[letters[first + site]]:
                site += 1
            if site < size or (bounds[place] > 0) + (bounds[place + size] & CUT) < specific_ends[peptide]:
                continue
            protein = first_at_or_after(protein_ends, signed(0), len(protein_ends), place)
            if protein != previous:
                if count < len(found):
                    found[count] = place
                previous = protein
                count = count + 1
        start[peptide + 1] = count


def places_of(proteome: Proteome, position: Array, length: Array, specific_ends: Array) -> tuple[Array, Array]:
    """Starts, and the first place in each protein where a peptide occurs (I counts as L) with its specific ends."""
    peptides = (position, length, specific_ends)
    start = np.zeros(len(position) + 1, np.int64)
    _find_places(proteome, peptides, start, found := np.empty(USUAL_PROTEINS * len(position), np.int64))
    if start[-1] > len(found):
        _find_places(proteome, peptides, start, found := np.empty(start[-1], np.int64))
    return start, found[: start[-1]]
