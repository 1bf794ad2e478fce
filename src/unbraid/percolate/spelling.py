"""I and L weigh alike, so the search has one peptide for both. It is reported as its group's protein spells it."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.peptides.proteome import ISOLEUCINE, LEUCINE
from unbraid.runtime.kernels import Array, starts_of
from unbraid.tables.columns import numbers, text_bytes, text_column

SPELT = ("sequence", "modified_sequence")


def _leucines(letters: Array) -> Array:
    return np.flatnonzero((letters == ISOLEUCINE) | (letters == LEUCINE))


def respelt(matches: pa.Table, bits: Array) -> dict[str, pa.Array]:
    """The SPELT columns, with I and L exchanged at each residue whose bit is set. No label holds an I or an L."""
    if not bits.any():
        return {name: matches[name] for name in SPELT}
    starts = [starts_of(numbers(pc.binary_length(matches[name]))) for name in SPELT]
    texts = [text_bytes(matches[name]) for name in SPELT]
    places = []
    for start, text in zip(starts, texts, strict=True):
        place = _leucines(text)
        places.append(place[bits[np.searchsorted(start, place, "right") - 1] != 0])
    row = np.searchsorted(starts[0], places[0], "right") - 1
    is_exchanged = bits[row] >> (places[0] - starts[0][row]) & 1 > 0
    for place, text in zip(places, texts, strict=True):
        text[place[is_exchanged]] ^= ISOLEUCINE ^ LEUCINE
    return {name: text_column(start, text) for name, start, text in zip(SPELT, starts, texts, strict=True)}
