"""Random proteins, and the tryptic or HLA-like peptides of any proteins."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.formats.fasta import Protein
from unbraid.runtime.kernels import Array, starts_of

# Rough percentages in vertebrate proteins.
FREQUENCIES = {
    "A": 7, "C": 2, "D": 5, "E": 7, "F": 4, "G": 7, "H": 2, "I": 5, "K": 6, "L": 10,
    "M": 2, "N": 4, "P": 6, "Q": 5, "R": 5, "S": 8, "T": 5, "V": 6, "W": 1, "Y": 3,
}  # fmt: skip
MIN_LENGTH = 7
MAX_LENGTH = 28
MISSED_CLEAVAGE_SHARE = 0.15
END = ord("*")


class DigestedProteins(NamedTuple):
    """Peptides as rows of letters padded with zeros, each with its protein."""

    letters: Array
    protein: Array


def codes(residues: str) -> Array:
    return np.frombuffer(residues.encode(), np.uint8)


def as_text(letters: Array) -> Array:
    return np.ascontiguousarray(letters).view(f"S{MAX_LENGTH}").ravel()


def as_weighed(letters: Array) -> Array:
    """Sequences as a mass spectrometer tells them apart: I reads as L."""
    return as_text(np.where(letters == ord("I"), np.uint8(ord("L")), letters))


def random_proteins(count: int, rng: np.random.Generator) -> list[Protein]:
    starts = starts_of(np.clip(rng.lognormal(np.log(380), 0.5, count), 80, 2500).astype(np.int64))
    shares = np.array(list(FREQUENCIES.values())) / sum(FREQUENCIES.values())
    letters = rng.choice(codes("".join(FREQUENCIES)), starts[-1], p=shares)
    letters[starts[:-1]] = ord("M")
    text = letters.tobytes().decode()
    return [
        Protein(f"sim|S{i + 1:05d}|SIM{i + 1}_SYNTH", f"SIM{i + 1}", text[starts[i] : starts[i + 1]])
        for i in range(count)
    ]


def digest(proteins: Sequence[Protein], rng: np.random.Generator) -> DigestedProteins:
    """The distinct tryptic peptides, and some of those with one missed cleavage."""
    text = _joined(proteins)
    cut = (np.isin(text[:-1], codes("KR")) & (text[1:] != ord("P"))) | (text[:-1] == END) | (text[1:] == END)
    sites = np.append(0, np.flatnonzero(cut) + 1)
    missed = np.flatnonzero(rng.random(len(sites) - 2) < MISSED_CLEAVAGE_SHARE)
    first = np.append(sites[:-1], sites[missed])
    end = np.append(sites[1:], sites[missed + 2])
    return _peptides(proteins, text, first, end, "".join(FREQUENCIES))


def present(proteins: Sequence[Protein], rng: np.random.Generator) -> DigestedProteins:
    """Peptides like those of HLA class I: mostly nine residues, with an anchor at the end, and no cysteine."""
    text = _joined(proteins)
    end = np.flatnonzero(rng.random(len(text)) < np.where(np.isin(text, codes("LVIFYK")), 0.15, 0.005)) + 1
    first = np.maximum(end - rng.choice([8, 9, 10, 11, 12], len(end), p=[0.08, 0.6, 0.17, 0.1, 0.05]), 0)
    return _peptides(proteins, text, first, end, "".join(FREQUENCIES).replace("C", ""))


def _joined(proteins: Sequence[Protein]) -> Array:
    return codes("".join(f"{protein.sequence}*" for protein in proteins) + "*" * MAX_LENGTH)


def _peptides(proteins: Sequence[Protein], text: Array, first: Array, end: Array, residues: str) -> DigestedProteins:
    odd = starts_of(~np.isin(text, codes(residues)))
    usable = (end - first >= MIN_LENGTH) & (end - first <= MAX_LENGTH) & (odd[end] == odd[first])
    first = first[usable]
    end = end[usable]
    letters = np.lib.stride_tricks.sliding_window_view(text, MAX_LENGTH)[first]
    letters[np.arange(MAX_LENGTH) >= (end - first)[:, None]] = 0
    distinct = np.unique(as_weighed(letters), return_index=True)[1]
    protein_ends = np.cumsum([len(protein.sequence) + 1 for protein in proteins])
    return DigestedProteins(letters[distinct], np.searchsorted(protein_ends, first[distinct], "right"))
