"""The protein columns of a study's matches: groups, their names, and picked-group q-values."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.statistics.parsimony import group_proteins
from unbraid.statistics.picked import picked_q_values
from unbraid.tables.candidates import DECOY_PREFIX, UNIPROT, accessions
from unbraid.tables.columns import list_column, numbers, whole
from unbraid.tables.numbering import Numbering, key_hashes

COLUMNS = ["sequence", "decoy", "proteins", "genes"]
HEADERS = pa.schema([("header", pa.string()), ("gene", pa.string()), ("decoy", pa.bool_())])


def accessions_and_names(headers: pa.Array) -> tuple[pa.Array, pa.Array]:
    """sp|P12345|NAME_HUMAN gives P12345 and NAME_HUMAN; any other header is its own accession and has no name."""
    names = pc.replace_substring_regex(headers, f"^{UNIPROT}$", r"\2")
    return accessions(headers), pc.if_else(pc.equal(names, headers), "", names)


class RunLinks(NamedTuple):
    peptide: Array  # for each link
    header: Array  # its row in `headers`
    headers: pa.Table  # distinct, in order of first appearance
    hashes: Array  # of those


def run_links(peptide: Array, matches: pa.Table) -> RunLinks:
    """`peptide` has a number for the peptide of each match."""
    proteins = whole(matches["proteins"])
    genes = whole(matches["genes"])
    row = numbers(pc.list_parent_indices(proteins))
    listed = pa.table([proteins.flatten(), genes.flatten(), matches["decoy"].take(row)], schema=HEADERS)
    hashes = key_hashes(listed, HEADERS.names)
    header = Numbering(HEADERS.names).of_hashes(hashes)
    first = np.flatnonzero(np.diff(np.maximum.accumulate(header), prepend=-1))
    return RunLinks(peptide[row], header, listed.take(first), hashes[first])


class Links:
    """Which peptide lies in which protein, as numbers. The text of each header is held once."""

    def __init__(self) -> None:
        self._numbering = Numbering(HEADERS.names)
        self._headers = [HEADERS.empty_table()]
        self._links = [np.empty((2, 0), np.int32)]

    def add(self, run: RunLinks) -> None:
        """Its peptides have the study's numbers."""
        known = self._numbering.count
        header = self._numbering.of_hashes(run.hashes)
        self._headers.append(run.headers.filter(header >= known))
        self._links.append(np.array([run.peptide, header[run.header]], np.int32))

    def gathered(self) -> tuple[Array, Array, pa.Table]:
        """The peptide and the header of each link, and the table of headers."""
        peptide, header = np.concatenate(self._links, axis=1)
        return peptide, header, pa.concat_tables(self._headers).combine_chunks()


class TextLists:
    """For each of `count` owners, its distinct texts, empty ones left out. Owner owner[i] has texts[text[i]]."""

    def __init__(self, owner: Array, text: Array, texts: pa.Array, count: int) -> None:
        encoded = texts.dictionary_encode()
        filled = numbers(pc.not_equal(texts, ""))[text]
        owner = owner[filled]
        text = numbers(encoded.indices)[text[filled]]
        first = np.sort(np.unique(owner.astype(np.int64) * len(texts) + text, return_index=True)[1])
        self._texts = encoded.dictionary
        self._text = text[first[np.argsort(owner[first], kind="stable")]]
        self._start = starts_of(np.bincount(owner[first], minlength=count))

    def joined(self, owners: Array) -> pa.Array:
        """The texts of each of `owners`, joined by semicolons."""
        counts = self._start[owners + 1] - self._start[owners]
        texts = self._texts.take(self._text[gather_ranges(self._start[owners], counts)])
        return pc.binary_join(list_column(starts_of(counts), texts), ";")


class ProteinGroups:
    """Groups are formed once for the study, and scored by their best unique peptide in each run and over all.

    best_score: (peptides,) each peptide's best score in the study, or -inf if it may not speak for its protein.
    confident: (peptides,) whether it passes study-wide.
    allowance: the number of further false groups that each decoy group stands for.
    """

    def __init__(self, links: Links, best_score: Array, confident: Array, allowance: float = 0.0) -> None:
        peptide, header, headers = links.gathered()
        listed, gene, decoy = (whole(headers[name]) for name in HEADERS.names)
        bare = pc.if_else(decoy, pc.replace_substring_regex(listed, f"^{DECOY_PREFIX}", ""), listed)
        # Proteins 2i and 2i + 1 are a target and its decoy, in order of name.
        names = bare.unique().sort()
        protein_count = 2 * len(names)
        protein = (2 * numbers(pc.index_in(bare, names)).astype(np.int64) + numbers(decoy))[header]
        distinct = np.unique(peptide.astype(np.int64) * protein_count + protein, return_index=True)[1]
        peptide = peptide[distinct]
        header = header[distinct]
        protein = protein[distinct]
        self._grouping = group_proteins(peptide.astype(np.int64), protein, confident, protein_count)
        # The extra group at the end stands for peptides that name no protein.
        self._group = np.where(self._grouping.of_peptide < 0, protein_count, self._grouping.of_peptide)
        self._study_q = self._group_q(np.arange(len(best_score)), best_score, allowance)

        accession, name = accessions_and_names(bare)
        accession = pc.if_else(decoy, pc.binary_join_element_wise(DECOY_PREFIX, accession, ""), accession)
        self._accessions = TextLists(peptide, header, accession, len(confident))
        self._loci = TextLists(peptide, header, pc.if_else(pc.equal(gene, ""), accession, gene), len(confident))
        member = np.unique(protein, return_index=True)[1]
        member = member[self._grouping.of_protein[protein[member]] >= 0]
        self._of_group = {
            column: TextLists(self._grouping.of_protein[protein[member]], header[member], texts, protein_count + 1)
            for column, texts in (("protein_group", accession), ("group_names", name), ("group_genes", gene))
        }

    def _group_q(self, peptide: Array, score: Array, allowance: float) -> Array:
        unique = self._grouping.unique[peptide]
        best = np.full(len(self._grouping.of_protein) + 1, -np.inf)
        np.maximum.at(best, self._group[peptide[unique]], score[unique])
        return picked_q_values(best, self._grouping.of_protein, allowance)

    def columns(self, peptide: Array, score: Array, allowance: float = 0.0) -> dict[str, Array | pa.Array]:
        """For all matches of one run, given the study's number of each one's peptide."""
        group = self._group[peptide]
        return {
            "protein_ids": self._accessions.joined(peptide),
            **{column: texts.joined(group) for column, texts in self._of_group.items()},
            "proteotypic": pc.match_substring_regex(self._loci.joined(peptide), "^[^;]+$"),
            "protein_group_q": self._group_q(peptide, score, allowance)[group],
            "global_protein_group_q": self._study_q[group],
        }
