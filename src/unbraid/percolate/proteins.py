"""The protein columns of a study's matches: groups, their names, and picked-group q-values."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.statistics.fdr import picked_q_values
from unbraid.statistics.parsimony import group_proteins
from unbraid.tables.candidates import DECOY_PREFIX, RESPELLINGS, UNIPROT, accessions
from unbraid.tables.columns import flat_column, list_column, numbers, whole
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
    respelling: Array  # for each link, as in RESPELLINGS


def run_links(peptide: Array, matches: pa.Table) -> RunLinks:
    """`peptide` has a number for the peptide of each match."""
    proteins = whole(matches["proteins"])
    genes = whole(matches["genes"])
    row = numbers(pc.list_parent_indices(proteins))
    listed = pa.table([proteins.flatten(), genes.flatten(), matches["decoy"].take(row)], schema=HEADERS)
    hashes = key_hashes(listed, HEADERS.names)
    header = Numbering(HEADERS.names).of_hashes(hashes)
    first = np.flatnonzero(np.diff(np.maximum.accumulate(header), prepend=-1))
    respelling = flat_column(matches[RESPELLINGS])[1] if RESPELLINGS in matches.column_names else np.zeros_like(row)
    return RunLinks(peptide[row], header, listed.take(first), hashes[first], respelling)


class Links:
    """Which peptide lies in which protein, as numbers. The text of each header is held once."""

    def __init__(self) -> None:
        self._numbering = Numbering(HEADERS.names)
        self._headers = [HEADERS.empty_table()]
        self._links = [np.empty((3, 0), np.int64)]

    def add(self, run: RunLinks) -> None:
        """Its peptides have the study's numbers."""
        known = self._numbering.count
        header = self._numbering.of_hashes(run.hashes)
        self._headers.append(run.headers.filter(header >= known))
        self._links.append(np.array([run.peptide, header[run.header], run.respelling], np.int64))

    def gathered(self) -> tuple[Array, pa.Table]:
        """Three rows, with the peptide, the header and the respelling of each link; and the table of headers."""
        return np.concatenate(self._links, axis=1), pa.concat_tables(self._headers).combine_chunks()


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
    """Groups are formed once for the study, and scored by their unique peptides in each run and over all.

    best_score: (peptides,) each peptide's best score in the study, or -inf if it may not speak for its protein.
    support: (peptides,) the runs in which it is found, and at least 1 if it passes study-wide; otherwise 0.
    allowance: the number of further false groups that each decoy group stands for.
    """

    def __init__(self, links: Links, best_score: Array, support: Array, allowance: float = 0.0) -> None:
        (peptide, header, respelling), headers = links.gathered()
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
        # A peptide that cannot vouch for a protein must not part two, or neither might have one of its own that can.
        self._grouping = group_proteins(peptide, protein, support * np.isfinite(best_score), protein_count)
        self.respelling = np.zeros(len(support), np.int64)  # as the first of its group's proteins has each peptide
        in_group = np.flatnonzero(self._grouping.of_protein[protein] == self._grouping.of_peptide[peptide])[::-1]
        self.respelling[peptide[in_group]] = respelling[distinct[in_group]]
        # The extra group at the end stands for peptides that name no protein.
        self._group = np.where(self._grouping.of_peptide < 0, protein_count, self._grouping.of_peptide)
        self._study_q = self._group_q(np.arange(len(best_score)), best_score, support > 0, allowance)

        accession, name = accessions_and_names(bare)
        accession = pc.if_else(decoy, pc.binary_join_element_wise(DECOY_PREFIX, accession, ""), accession)
        self._accessions = TextLists(peptide, header, accession, len(support))
        self._loci = TextLists(peptide, header, pc.if_else(pc.equal(gene, ""), accession, gene), len(support))
        member = np.unique(protein, return_index=True)[1]
        member = member[self._grouping.of_protein[protein[member]] >= 0]
        self._of_group = {
            column: TextLists(self._grouping.of_protein[protein[member]], header[member], texts, protein_count + 1)
            for column, texts in (("protein_group", accession), ("group_names", name), ("group_genes", gene))
        }

    def _group_q(self, peptide: Array, score: Array, passes: Array, allowance: float) -> Array:
        """A group scores as its best unique peptide, or as the sum of those that pass."""
        best = np.full(len(self._group), -np.inf)
        np.maximum.at(best, peptide, np.where(self._grouping.unique[peptide], score, -np.inf))
        of_group = np.full(len(self._grouping.of_protein) + 1, -np.inf)
        np.maximum.at(of_group, self._group, best)
        counted = np.unique(peptide[passes])
        sums = np.bincount(self._group[counted], best[counted].clip(0), len(of_group))
        of_group = np.where(sums > 0, np.maximum(of_group, sums), of_group)
        return picked_q_values(of_group, self._grouping.of_protein, allowance)

    def columns(
        self, peptide: Array, score: Array, passes: Array, allowance: float = 0.0
    ) -> dict[str, Array | pa.Array]:
        """For all matches of one run, given the study's number of each one's peptide, and whether it passes there."""
        group = self._group[peptide]
        return {
            "protein_ids": self._accessions.joined(peptide),
            **{column: texts.joined(group) for column, texts in self._of_group.items()},
            "proteotypic": pc.match_substring_regex(self._loci.joined(peptide), "^[^;]+$"),
            "protein_group_q": self._group_q(peptide, score, passes, allowance)[group],
            "global_protein_group_q": self._study_q[group],
        }
