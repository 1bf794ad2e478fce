"""Each sequence's nearest database peptide: the stretch of a protein, as long as it, that differs in fewest places."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.de_novo.run_model import owners_of
from unbraid.peptides.index import PeptideIndex
from unbraid.peptides.proteome import CODES, CUT, LETTER_CODE, STOP
from unbraid.runtime.kernels import Array, gather_ranges, kernel, starts_of
from unbraid.tables.candidates import accessions
from unbraid.tables.columns import joined, joined_by_owner, numbers, text_bytes

SEED = 4  # neighbouring residues that the two must share; a budget
MOST_DIFFERENT = 0.5  # of the residues


@kernel
def _scan(proteins: Array, bounds: Array, start: Array, codes: Array, seed_start: Array, seeds: Array) -> Array:
    """For each sequence its nearest place, or -1. `seeds` holds rows of a sequence and a site in it, by their word.

    Of places that differ equally, the one with more ends that the enzyme cuts is taken.
    """
    places = np.full(len(start) - 1, -1)
    costs = np.empty(len(start) - 1, np.int64)
    word = 0
    for row in range(len(costs)):
        costs[row] = 3 * (int(MOST_DIFFERENT * (start[row + 1] - start[row])) + 1)
    for end in range(len(proteins)):
        word = (word * CODES + LETTER_CODE[proteins[end]]) % CODES**SEED
        for seed in range(seed_start[word], seed_start[word + 1]):
            row = seeds[seed, 0]
            first = end + 1 - SEED - seeds[seed, 1]
            size = start[row + 1] - start[row]
            if first < 0 or first + size >= len(proteins):
                continue
            cost = (bounds[first] == 0) + (bounds[first + size] & CUT == 0)
            for site in range(size):
                letter = proteins[first + site]
                cost += costs[row] if letter == STOP else 3 * (LETTER_CODE[letter] != codes[start[row] + site])
                if cost >= costs[row]:
                    break
            if cost < costs[row]:
                places[row] = first
                costs[row] = cost
    return places


def nearest_places(proteins: Array, bounds: Array, start: Array, letters: Array) -> Array:
    codes = LETTER_CODE[letters]
    counts = np.maximum(np.diff(start) - SEED + 1, 0)
    first = gather_ranges(start[:-1], counts)
    row = owners_of(starts_of(counts))
    words = sum(codes[first + place] * CODES ** (SEED - 1 - place) for place in range(SEED))
    seeds = np.column_stack([row, first - start[row]])[np.argsort(words, kind="stable")]
    return _scan(proteins, bounds, start, codes, starts_of(np.bincount(words, minlength=CODES**SEED)), seeds)


def _texts(start: Array, letters: Array) -> pa.Array:
    return pa.StringArray.from_buffers(len(start) - 1, pa.py_buffer(start.astype(np.int32)), pa.py_buffer(letters))


def nearest_peptides(sequences: pa.ChunkedArray, index: PeptideIndex) -> tuple[dict[str, pa.Array], Array]:
    """The columns that name them, and the database's letter for each residue; 0 where there is no such peptide."""
    lengths = numbers(pc.binary_length(sequences)).astype(np.int64)
    letters = text_bytes(sequences)
    start = starts_of(lengths)
    proteome = index.proteome
    targets = slice(index.parent_lengths.sum() + 1)  # entrapment proteins follow them
    place = nearest_places(proteome.letters[targets], proteome.bounds[targets], start, letters)
    found = place >= 0
    owner = owners_of(start)
    known = np.zeros(len(letters), np.uint8)
    known[found[owner]] = proteome.letters[gather_ranges(place[found], lengths[found])]
    at = np.flatnonzero(found[owner] & (LETTER_CODE[known] != LETTER_CODE[letters]))
    single = np.arange(len(at) + 1)
    changes = joined(_texts(single, known[at]), at - start[owner[at]] + 1, _texts(single, letters[at]))
    protein = accessions(index.protein_names).take(np.searchsorted(proteome.protein_ends, place))
    columns = {
        "Nearest.Peptide": _texts(starts_of(lengths * found), known[found[owner]]),
        "Nearest.Protein": pc.if_else(found, protein, ""),
        "Nearest.Distance": pa.array(np.bincount(owner[at], minlength=len(found)), mask=~found),
        "Nearest.Changes": joined_by_owner(owner[at], changes, len(found), ";"),
    }
    return columns, known
