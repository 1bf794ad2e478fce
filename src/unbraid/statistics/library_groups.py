"""Protein groups for the entries of a user's library, by the same parsimony as after a search.

`protein_ids` lists every protein of an entry. import-library adds `id_names` and `id_genes`, with an item, perhaps
empty, for each of those proteins.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.statistics.parsimony import group_proteins
from unbraid.tables.columns import joined_by_owner, numbers, whole, with_columns
from unbraid.tables.groups import group_numbers

DESCRIPTIONS = {"group_names": "id_names", "group_genes": "id_genes"}


def items_of(lists: pa.Array | pa.ChunkedArray) -> tuple[Array, pa.Array]:
    """The row and the text of each item of lists that are joined by semicolons, empty items included."""
    split = pc.split_pattern(whole(lists), ";")
    return numbers(pc.list_parent_indices(split)).astype(np.int64), split.flatten()


def distinct_joined(owner: Array, texts: pa.Array, owners: int) -> pa.Array:
    """For each owner, its distinct texts that are not empty, joined by semicolons."""
    table = pa.table({"owner": owner, "text": texts}).filter(pc.not_equal(texts, ""))
    table = table.take(np.unique(group_numbers(table, ["owner", "text"]), return_index=True)[1]).sort_by("owner")
    return joined_by_owner(numbers(table["owner"]), whole(table["text"]), owners, ";")


def _sorted_lists(lists: pa.Array) -> pa.Array:
    encoded = lists.dictionary_encode()
    texts = [";".join(sorted(text.split(";"))) for text in encoded.dictionary.to_pylist()]
    return pa.array(texts, pa.string()).take(encoded.indices)


def regrouped(entries: pa.Table, found: Array) -> pa.Table:
    """The same rows, with protein_group, group_names and group_genes made anew from protein_ids.

    found: [entries], true for those that shape the groups. The others join one of these groups where they can.
    """
    if len(entries) == 0:
        return entries
    peptide = group_numbers(entries, ["sequence"])
    listing = group_numbers(entries, ["protein_ids"])
    listings = entries.select(
        [name for name in ("protein_ids", *DESCRIPTIONS.values()) if name in entries.schema.names]
    )
    listings = listings.take(np.unique(listing, return_index=True)[1])
    item_listing, accession = items_of(listings["protein_ids"])
    accessions = accession.unique().sort()
    item_protein = numbers(pc.index_in(accession, accessions)).astype(np.int64)

    # The forms of one peptide nearly always list the same proteins, so each pair of the two is expanded once.
    pair_peptide, pair_listing = np.divmod(np.unique(peptide * len(listings) + listing), len(listings))
    first = starts_of(np.bincount(item_listing))
    sizes = np.diff(first)[pair_listing]
    links = np.repeat(pair_peptide, sizes) * len(accessions) + item_protein[gather_ranges(first[pair_listing], sizes)]
    link_peptide, link_protein = np.divmod(np.unique(links), len(accessions))
    named = numbers(pc.not_equal(accessions, ""))[link_protein]
    confident = np.bincount(peptide[found], minlength=peptide.max() + 1) > 0
    grouping = group_proteins(link_peptide[named], link_protein[named], confident, len(accessions))

    members = np.flatnonzero(grouping.of_protein >= 0)
    # The extra group at the end stands for peptides that name no protein.
    group = np.where(grouping.of_peptide < 0, len(accessions), grouping.of_peptide)[peptide]

    def of_groups(by_protein: pa.Array) -> pa.Array:
        return distinct_joined(grouping.of_protein[members], by_protein.take(members), len(accessions) + 1).take(group)

    columns = {"protein_group": of_groups(accessions)}
    unchanged = pc.equal(columns["protein_group"], _sorted_lists(whole(entries["protein_group"])))
    for name, source in DESCRIPTIONS.items():
        texts = items_of(listings[source])[1] if source in listings.schema.names else pa.repeat("", len(accession))
        new = of_groups(distinct_joined(item_protein, texts, len(accessions)))
        old = whole(entries[name])
        # A library may describe a group without saying which of its proteins has which name. That text is kept, and
        # given to all the group's entries.
        described = np.flatnonzero(numbers(pc.and_(unchanged, pc.not_equal(old, ""))))[::-1]
        example = np.full(len(accessions) + 1, -1)
        example[group[described]] = described
        columns[name] = pc.if_else(example[group] >= 0, old.take(np.maximum(example[group], 0)), new)
    return with_columns(entries, columns)
