"""A run's peptides in their proteins, and its protein groups, as mzIdentML says them."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.formats.exports.mzid_terms import term, valued
from unbraid.formats.libraries.entries import protein_links
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import flat_column, joined, joined_by_owner, numbers, whole
from unbraid.tables.groups import group_numbers
from unbraid.tables.library import ALL_STARTS

ENTRY_COLUMNS = ("protein_ids", "protein_start", ALL_STARTS)


class Links(NamedTuple):
    """One for each protein of each row, in order of the rows."""

    row: Array
    protein: Array  # in `accessions`
    accessions: pa.Array
    rank: Array  # among the proteins of the row's group, from 0; -1 for one outside it


def links_of(entries: pa.Table, rows: pa.Table) -> Links:
    """`entries` has a row for each of `rows`. The schema wants a protein for every peptide."""
    ids = whole(entries["protein_ids"])
    row, accession = protein_links(pa.table({"ids": pc.if_else(pc.equal(ids, ""), "unknown", ids)}), "ids")
    holder, member = protein_links(rows, "Protein.Group")
    place = numbers(pc.index_in(joined(row, ";", accession), joined(holder, ";", member)).fill_null(-1))
    rank = np.append(np.arange(len(holder)) - np.searchsorted(holder, holder), -1)[place]
    proteins = accession.dictionary_encode()
    return Links(row, numbers(proteins.indices), proteins.dictionary, rank)


def _starts(entries: pa.Table, rows: pa.Table, links: Links) -> Array:
    """From 1; 0 where not known. Libraries of earlier releases know only the first protein of a group."""
    start = np.zeros(len(links.row), np.int64)
    if "protein_start" in entries.column_names:
        start = np.where(links.rank == 0, numbers(entries["protein_start"])[links.row] + 1, 0)
    if ALL_STARTS in entries.column_names:
        first, before = flat_column(entries[ALL_STARTS])
        start[np.diff(first)[links.row] > 0] = before + 1
    if "Start" in rows.column_names:
        published = numbers(rows["Start"].fill_null(0))[links.row]
        start = np.where((links.rank == 0) & (published > 0), published, start)
    return start


def evidence_lines(entries: pa.Table, rows: pa.Table, links: Links) -> pa.Array:
    start = _starts(entries, rows, links)
    end = start + numbers(pc.binary_length(rows["Stripped.Sequence"]))[links.row] - 1
    attributes = [pc.if_else(start > 0, joined(' start="', start, '" end="', end, '"'), "")]
    for attribute, name in (("pre", "Before"), ("post", "After")):
        if name in rows.column_names:
            residue = whole(rows[name]).cast("string").fill_null("").take(links.row)
            is_known = (links.rank == 0) & numbers(pc.match_substring_regex(residue, "^[A-Z-]$"))
            attributes.append(pc.if_else(is_known, joined(f' {attribute}="', residue, '"'), ""))
    return joined(
        '<PeptideEvidence id="ev', np.arange(len(start)), '" peptide_ref="pep', numbers(rows["entry"])[links.row],
        '" dBSequence_ref="prot', links.protein, '"', *attributes, ' isDecoy="false"/>\n',
    )  # fmt: skip


def protein_groups(rows: pa.Table, links: Links, fdr: float) -> tuple[pa.Array, int]:
    """A line for each group, and how many pass study-wide. All proteins of a group lead it; its first stands for it."""
    group = group_numbers(rows, ["Protein.Group"])[links.row]
    link = np.flatnonzero(links.rank >= 0)
    link = link[np.lexsort((links.rank[link], group[link]))]
    opens_group = np.diff(group[link], prepend=-1) != 0
    opens_protein = opens_group | (np.diff(links.rank[link], prepend=-1) != 0)
    peptides = joined(
        '<PeptideHypothesis peptideEvidence_ref="ev', link,
        '"><SpectrumIdentificationItemRef spectrumIdentificationItem_ref="sii', numbers(rows["entry"])[links.row[link]],
        '"/></PeptideHypothesis>',
    )  # fmt: skip
    q = numbers(rows["Global.PG.Q.Value"].fill_null(1.0))[links.row[link]]
    count = int(opens_protein.sum())
    is_first = opens_group[opens_protein]
    proteins = joined(
        '<ProteinDetectionHypothesis id="pdh', np.arange(count), '" dBSequence_ref="prot',
        links.protein[link[opens_protein]], '" passThreshold="', q[opens_protein] <= fdr, '">',
        joined_by_owner(opens_protein.cumsum() - 1, peptides, count), term(1002401, "leading protein"),
        pc.if_else(is_first, term(1002403, "group representative"), ""), "</ProteinDetectionHypothesis>",
    )  # fmt: skip
    q = q[opens_group]
    lines = joined(
        '<ProteinAmbiguityGroup id="pag', np.arange(len(q)), '">',
        joined_by_owner(is_first.cumsum() - 1, proteins, len(q)),
        valued(1002415, "protein group passes threshold", q <= fdr), valued(1002373, "protein group-level q-value", q),
        "</ProteinAmbiguityGroup>\n",
    )  # fmt: skip
    return lines, int((q <= fdr).sum())
