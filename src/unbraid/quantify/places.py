"""Where the reported peptides lie in the first protein of their group, and what follows from that."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.enzymes import Enzyme
from unbraid.formats.fasta import read_fasta
from unbraid.formats.libraries.peptidoforms import letters_of
from unbraid.peptides.index import PeptideIndex
from unbraid.peptides.proteome import LETTER_CODE, STOP, cut_before, joined
from unbraid.runtime.kernels import Array, gather_ranges, kernel, starts_of
from unbraid.tables.candidates import accessions
from unbraid.tables.columns import joined as joined_text
from unbraid.tables.columns import numbers, text_bytes, text_column, whole

WINDOW_REACH = 7  # residues on each side
OBSERVABLE = 7, 30  # the lengths of the peptides that iBAQ counts, as in MaxQuant


class Proteins(NamedTuple):
    """Protein i has the letters[start[i]:end[i]]. Stops stand between them."""

    accession: pa.Array
    description: pa.Array
    letters: Array
    end: Array

    @property
    def start(self) -> Array:
        return np.append(0, self.end[:-1]) + 1

    @staticmethod
    def read(fasta: Sequence[Path], index: Path | None) -> "Proteins":
        """With neither, there are none."""
        if index and not fasta:
            stored = PeptideIndex(index)
            texts = stored.description.get("descriptions", [""] * len(stored.protein_names))
            letters, _, ends, *_ = stored.proteome
            return Proteins(
                accessions(stored.protein_names), pa.array(texts, pa.string()), np.array(letters), np.array(ends)
            )
        proteins = read_fasta(fasta)
        names, descriptions = (pa.array([own[at] for own in proteins], pa.string()) for at in (0, 3))
        ends = np.cumsum([len(own.sequence) + 1 for own in proteins], dtype=np.int64)
        return Proteins(accessions(names), descriptions, joined(proteins), ends)


@kernel
def _first_places(start: Array, letters: Array, proteome: Array, begin: Array, end: Array) -> Array:
    """How many residues of proteome[begin[i]:end[i]] lie in front of peptide i, or -1. I counts as L."""
    before = np.full(len(begin), -1)
    for row in range(len(begin)):
        size = start[row + 1] - start[row]
        for at in range(begin[row], end[row] - size + 1):
            site = 0
            while site < size and LETTER_CODE[proteome[at + site]] == LETTER_CODE[letters[start[row] + site]]:
                site += 1
            if site == size:
                before[row] = at - begin[row]
                break
    return before


@dataclass(frozen=True)
class Places:
    """A value for each precursor."""

    proteins: Proteins
    protein: Array  # -1 where its sequence is not known
    before: Array  # residues in front of it; -1 where that is not known
    length: Array

    @staticmethod
    def of(entries: pa.Table, known: pa.Table, proteins: Proteins) -> "Places":
        """The search's own place holds where there is one: a substituted peptide is in no protein."""
        leaders = pc.replace_substring_regex(known["Protein.Group"], ";.*", "")
        protein = numbers(pc.index_in(leaders, whole(proteins.accession)).fill_null(-1)).astype(np.int64)
        begin, end = (np.append(own, 0)[protein] for own in (proteins.start[: len(proteins.end)], proteins.end))
        start, letters = letters_of(entries["sequence"])
        before = _first_places(start, letters, proteins.letters, begin, end)
        if "protein_start" in entries.column_names:
            searched = numbers(entries["protein_start"].fill_null(-1))
            fits = (searched >= 0) & ((protein < 0) | (begin + searched + np.diff(start) <= end))
            before = np.where(fits, searched, before)
        return Places(proteins, np.where(before >= 0, protein, -1), before, np.diff(start))

    def take(self, rows: Array) -> "Places":
        return Places(self.proteins, self.protein[rows], self.before[rows], self.length[rows])

    def stretches(self, rows: Array, first: Array, size: int, padding: str = "_") -> Array:
        """By row, `size` letters of its protein from a residue on, which is counted from 0 in the peptide."""
        protein = self.protein[rows]
        begin, end = (
            np.append(own, 0)[protein, None]
            for own in (self.proteins.start[: len(self.proteins.end)], self.proteins.end)
        )
        place = begin + (self.before[rows] + first)[:, None] + np.arange(size)
        letters = self.proteins.letters[place.clip(0, len(self.proteins.letters) - 1)]
        return np.where((place >= begin) & (place < end), letters, ord(padding)).astype(np.uint8)

    def texts(self, rows: Array, first: Array, size: int, padding: str = "_") -> pa.Array:
        """The `stretches`; empty where the protein is not known."""
        texts = text_column(size * np.arange(len(rows) + 1), self.stretches(rows, first, size, padding).ravel())
        return pc.if_else(self.protein[rows] >= 0, texts, "")

    def windows(self, rows: Array, residue: Array) -> pa.Array:
        return self.texts(rows, residue - WINDOW_REACH, 2 * WINDOW_REACH + 1)

    def columns(self) -> pa.Table:
        rows = np.arange(len(self.before))
        ends = {"Start": self.before + 1, "End": self.before + self.length}
        flanks = {"Before": self.texts(rows, 0 * rows - 1, 1, "-"), "After": self.texts(rows, self.length, 1, "-")}
        return pa.table({name: pa.array(at, pa.int64(), mask=self.before < 0) for name, at in ends.items()} | flanks)

    def ragged_ends(self, enzyme: Enzyme | None) -> tuple[Array, Array]:
        """Whether each one's first residue, and its last, is an end that neither the enzyme nor the protein gives."""
        if not enzyme:
            return np.zeros(len(self.before), bool), np.zeros(len(self.before), bool)
        rows = np.arange(len(self.before))
        bonds = (self.stretches(rows, at - 1, 2, chr(STOP)) for at in (0 * rows, self.length))
        first, last = (~cut_before(own.ravel(), enzyme)[1::2] & (self.protein >= 0) for own in bonds)
        return first, last

    def protein_facts(self, counted: Array, enzyme: Enzyme | None) -> pa.Table:
        """For each precursor, of its protein: the description, the share that the `counted` cover, and its peptides."""
        proteins = self.proteins
        rows = np.flatnonzero(counted & (self.protein >= 0))
        is_covered = np.zeros(len(proteins.letters), bool)
        is_covered[gather_ranges(proteins.start[self.protein[rows]] + self.before[rows], self.length[rows])] = True
        coverage = np.diff(starts_of(is_covered)[np.append(0, proteins.end)]) / np.maximum(
            proteins.end - proteins.start[: len(proteins.end)], 1
        )
        cuts = np.flatnonzero(cut_before(proteins.letters, enzyme or ()))
        is_observable = (np.diff(cuts) >= OBSERVABLE[0]) & (np.diff(cuts) <= OBSERVABLE[1]) & bool(enzyme)
        peptides = np.bincount(np.searchsorted(proteins.end, cuts[:-1][is_observable]), minlength=len(proteins.end))
        columns = {"Description": proteins.description, "Coverage": coverage.round(4), "observable": peptides}
        return pa.table(columns).take(pa.array(self.protein, mask=self.protein < 0))

    def fasta(self) -> bytes:
        """Of the proteins that hold a precursor."""
        proteins = self.proteins
        rows = np.unique(self.protein[self.protein >= 0])
        length = (proteins.end - proteins.start[: len(proteins.end)])[rows]
        letters = text_column(starts_of(length), proteins.letters[gather_ranges(proteins.start[rows], length)])
        described = pc.utf8_rtrim_whitespace(
            joined_text(proteins.accession.take(rows), " ", proteins.description.take(rows))
        )
        return text_bytes(joined_text(">", described, "\n", letters, "\n")).tobytes()
