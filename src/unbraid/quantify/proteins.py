"""Which precursors speak for a protein group or a gene, and which proteins are contaminants."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.formats.fasta import named_files, read_fasta
from unbraid.formats.libraries.entries import protein_links
from unbraid.runtime.kernels import Array
from unbraid.settings import QuantifySettings
from unbraid.tables.candidates import accessions
from unbraid.tables.columns import numbers, whole, with_columns
from unbraid.tables.groups import group_numbers
from unbraid.tables.notices import Notice

# Pig trypsin, bovine trypsin and albumin, and the four keratins of skin.
USUAL_CONTAMINANTS = "P00761", "P00760", "P02769", "P04264", "P35908", "P35527", "P13645"


class Contaminants(NamedTuple):
    prefixes: str
    listed: pa.Array  # accessions

    @staticmethod
    def of(settings: QuantifySettings, fasta: Sequence[Path]) -> "Contaminants":
        proteins = read_fasta(named_files(fasta, settings.contaminant_fasta, "--contaminant-fasta"))
        return Contaminants(settings.contaminants, accessions(pa.array([own.name for own in proteins], pa.string())))

    def _has_prefix(self, names: pa.Array) -> Array:
        wanted = [
            re.escape(part.strip()) for part in self.prefixes.split(",") if part.strip().lower() not in ("", "none")
        ]
        if not wanted:
            return np.zeros(len(names), bool)
        # A letter that is followed by more of a word, as in CRAPB, is no prefix.
        ends = [part + "([^a-z]|$)" * part[-1].isalpha() for part in wanted]
        return numbers(pc.match_substring_regex(names, f"(^|[|])({'|'.join(ends)})", ignore_case=True))

    def of_groups(self, rows: pa.Table) -> tuple[Array, Array]:
        """Whether any protein of each row's group is one, and whether another of it is none.

        A prefix may stand in front of the accession or of the entry's name, in either letter case.
        """
        row, members = protein_links(rows, "Protein.Group")
        named, names = protein_links(
            with_columns(rows, {"Protein.Names": rows["Protein.Names"].fill_null("")}), "Protein.Names"
        )
        is_marked = self._has_prefix(members) | numbers(pc.is_in(members, self.listed))
        marked = np.maximum(
            np.bincount(row, is_marked, len(rows)), np.bincount(named, self._has_prefix(names), len(rows))
        )
        return marked > 0, (marked > 0) & (marked < np.bincount(row, minlength=len(rows)))

    def unmarked(self, rows: pa.Table) -> Iterator[Notice]:
        members = protein_links(rows.filter(~self.of_groups(rows)[0]), "Protein.Group")[1]
        found = [name for name in USUAL_CONTAMINANTS if name in set(members.unique().to_pylist())]
        if found and self.prefixes.strip().lower() != "none":
            problem = f"Usual contaminants are identified and not marked as such: {', '.join(found)}."
            remedy = "Unless they belong to the sample, add a FASTA of contaminants and name it in --contaminant-fasta."
            yield Notice("", problem, remedy)


def is_reported_group(known: pa.Table, fdr: float) -> Array:
    return numbers(pc.not_equal(known["Protein.Group"], "")) & (numbers(known["Global.PG.Q.Value"]) <= fdr)


def is_unshared(known: pa.Table, key: str, fdr: float) -> Array:
    """For each precursor, whether all the reported groups that hold its peptide have its own value of `key`.

    A peptide of two paralogues changes with either, so it would lend each the other's change.
    """
    value = group_numbers(known, [key])
    reported = np.flatnonzero(is_reported_group(known, fdr))
    first = reported[np.unique(group_numbers(known, ["Protein.Group"])[reported], return_index=True)[1]]
    group, members = protein_links(known.take(first), "Protein.Group")
    row, proteins = protein_links(known, "Protein.Ids")
    member = numbers(pc.index_in(proteins, whole(members)).fill_null(-1))
    row = row[member >= 0]
    member = member[member >= 0]
    return np.bincount(row, value[first[group[member]]] != value[row], len(known)) == 0
