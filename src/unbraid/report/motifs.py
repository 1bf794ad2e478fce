"""Sequence logos by peptide length, in which the anchor residues of HLA peptides show."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.report.page import card
from unbraid.report.svg import BLUE, GREEN, PALETTE, RED, Plot
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers, text_bytes

KINDS = {"AFILMPVW": "#323f4b", "CGSTY": GREEN, "NQ": PALETTE[3], "HKR": BLUE, "DE": RED}
FILLS = {letter: fill for letters, fill in KINDS.items() for letter in letters}
RESIDUES = "".join(FILLS)
FEWEST_PEPTIDES = 20
MOST_LENGTHS = 6
SMALLEST_LETTER = 0.004  # of the axis; under a pixel
NOTE = "All alleles of the study are mixed. I and L have one mass, and are as the database has them."


def letter_heights(peptides: pa.Array, length: int) -> Array:
    """Bits by position and residue: its share p times the position's log2(20) + sum(p log2 p) - 19 / (2 n ln 2).

    The last term is what n peptides would show by chance (Schneider and Stephens 1990).
    """
    cell = text_bytes(peptides).reshape(-1, length) + 256 * np.arange(length)
    counts = np.bincount(cell.ravel(), minlength=256 * length).reshape(length, 256)[:, list(RESIDUES.encode())]
    total = np.maximum(counts.sum(axis=1, keepdims=True), 1)
    share = counts / total
    entropy = -(share * np.log2(np.where(share > 0, share, 1))).sum(axis=1, keepdims=True)
    by_chance = (len(RESIDUES) - 1) / (2 * np.log(2) * total)
    return share * np.maximum(np.log2(len(RESIDUES)) - entropy - by_chance, 0)


def _logo(heights: Array, top: float) -> str:
    positions = [str(at + 1) for at in range(len(heights))]
    plot = Plot((-0.5, len(heights) - 0.5), (0, top), "Position", "Bits", names=positions)
    for position, own in enumerate(heights):
        order = np.argsort(own, kind="stable")
        for residue, upper in zip(order, own[order].cumsum(), strict=True):
            if own[residue] > SMALLEST_LETTER * top:
                letter = RESIDUES[residue]
                tip = f"{letter} at {position + 1}: {own[residue] / own.sum():.0%}"
                plot.letter(
                    (position - 0.45, position + 0.45), (upper - own[residue], upper), letter, FILLS[letter], tip
                )
    return plot.html()


def motifs(sequences: pa.ChunkedArray) -> Iterator[str]:
    """A card for each of the commonest lengths. A peptide counts once, and all cards share one scale."""
    peptides = sequences.unique()
    length = numbers(pc.binary_length(peptides))
    counts = np.bincount(length)
    commonest = np.sort(np.argsort(-counts, kind="stable")[:MOST_LENGTHS])
    shown = commonest[counts[commonest] >= FEWEST_PEPTIDES].tolist()
    heights = [letter_heights(peptides.filter(length == own), own) for own in shown]
    top = 1.05 * max([1.0, *(own.sum(axis=1).max() for own in heights)])
    for size, own in zip(shown, heights, strict=True):
        note = f"{counts[size]:,} peptides. {NOTE if size == shown[0] else ''}"
        yield card(f"Motif of {size} residues", _logo(own, top), note.strip())
