"""Counting the missed cleavages of peptides that were found."""

import numpy as np
import pyarrow as pa

from unbraid.chemistry.enzymes import parse_enzyme, specific_residues
from unbraid.chemistry.modifications import blocks_cleavage
from unbraid.formats.libraries.peptidoforms import letters_of, parse
from unbraid.peptides.proteome import cut_before
from unbraid.runtime.kernels import Array, starts_of


def missed_cleavages(modified_sequences: pa.Array | pa.ChunkedArray, enzyme: str) -> Array:
    """For each peptide, the sites inside it that the enzyme could have cut. One with a GlyGly, say, is not missed."""
    sequence, mods = parse(modified_sequences)
    start, letters = letters_of(sequence)
    cleavages = parse_enzyme(enzyme)
    cut = np.append(cut_before(letters, cleavages), False)
    on_residue = (mods.site >= 1) & (mods.site <= np.diff(start)[mods.peptide])
    residue = (start[mods.peptide] + mods.site - 1)[on_residue]
    mass = mods.mass[on_residue]
    # A cut after a residue lies in front of the next one.
    for step, specific in zip((1, 0), specific_residues(cleavages), strict=True):
        for letter in specific:
            here = letters[residue] == ord(letter)
            blocking = [one for one in np.unique(mass[here]) if blocks_cleavage(one, letter)]
            cut[residue[here & np.isin(mass, blocking)] + step] = False
    cut[start] = False
    return np.diff(starts_of(cut)[start])
