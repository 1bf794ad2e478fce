"""The protein columns of a study's matches: groups, their names, and picked-group q-values."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.runtime.kernels import Array
from unbraid.statistics.fdr import q_values
from unbraid.statistics.parsimony import group_proteins
from unbraid.tables.candidates import DECOY_PREFIX, UNIPROT, accessions
from unbraid.tables.columns import joined_by_owner, numbers, whole
from unbraid.tables.groups import best_rows, group_numbers


def accessions_and_names(headers: pa.Array) -> tuple[pa.Array, pa.Array]:
    """sp|P12345|NAME_HUMAN gives P12345 and NAME_HUMAN; any other header is its own accession and has no name."""
    names = pc.replace_substring_regex(headers, f"^{UNIPROT}$", r"\2")
    return accessions(headers), pc.if_else(pc.equal(names, headers), "", names)


def picked_q_values(score: Array, of_protein: Array) -> Array:
    """The q-value of each group, from its score (-inf for none). Proteins 2i and 2i + 1 are a target and its decoy.

    A group drops out, with a q-value of 1, if the twin of any of its proteins is in a better group. Decoys win ties.
    """
    members = np.flatnonzero(of_protein >= 0)
    twin_group = of_protein[members ^ 1]
    own, twin = score[of_protein[members]], np.where(twin_group >= 0, score[twin_group], -np.inf)
    picked = np.isfinite(score)
    picked[of_protein[members[np.where(members % 2, twin > own, twin >= own)]]] = False
    q = np.ones(len(score))
    q[picked] = q_values(score[picked], np.flatnonzero(picked) % 2 == 1)
    return q


def _joined(owner: Array, text: pa.Array, count: int) -> pa.Array:
    """For each of `count` owners, its distinct texts joined by semicolons, empty ones left out."""
    table = pa.table({"owner": owner, "text": text}).filter(pc.not_equal(text, ""))
    table = table.take(np.unique(group_numbers(table, ["owner", "text"]), return_index=True)[1]).sort_by("owner")
    return joined_by_owner(numbers(table["owner"]), whole(table["text"]), count, ";")


def protein_columns(psms: pa.Table, confident: Array) -> dict[str, Array | pa.Array]:
    """Groups are formed once for the study, and scored by their best unique peptide in each run and over all."""
    score, decoy = numbers(psms["score"]), numbers(psms["decoy"])
    peptide = group_numbers(psms, ["sequence", "decoy"])
    peptide_count = int(peptide.max(initial=-1)) + 1
    # A form with a protein-terminal modification can have fewer proteins than its peptide, so every form is read.
    forms = best_rows(group_numbers(psms, ["modified_sequence", "decoy"]), score)
    listed, genes = (psms[name].take(forms).combine_chunks() for name in ("proteins", "genes"))
    row = forms[numbers(pc.list_parent_indices(listed))]
    bare = pc.if_else(
        decoy[row], pc.replace_substring_regex(listed.flatten(), f"^{DECOY_PREFIX}", ""), listed.flatten()
    )
    headers = bare.unique().sort()
    protein_count = 2 * len(headers)
    protein = 2 * numbers(pc.index_in(bare, headers)).astype(np.int64) + decoy[row]
    _, links = np.unique(peptide[row] * protein_count + protein, return_index=True)
    link_peptide, link_protein = peptide[row[links]], protein[links]
    is_confident = np.bincount(peptide[confident], minlength=peptide_count) > 0
    grouping = group_proteins(link_peptide, link_protein, is_confident, protein_count)

    # The extra group at the end stands for peptides that name no protein.
    group = np.where(grouping.of_peptide < 0, protein_count, grouping.of_peptide)[peptide]

    def group_q(rows: Array) -> Array:
        unique = rows[grouping.unique[peptide[rows]]]
        best = np.full(protein_count + 1, -np.inf)
        np.maximum.at(best, group[unique], score[unique])
        return picked_q_values(best, grouping.of_protein)[group[rows]]

    run, run_q = group_numbers(psms, ["run"]), np.ones(len(psms))
    for rows in np.split(np.argsort(run, kind="stable"), np.bincount(run).cumsum()[:-1]):
        run_q[rows] = group_q(rows)

    accession, name = (text.take(link_protein // 2) for text in accessions_and_names(headers))
    accession = pc.if_else(link_protein % 2 == 1, pc.binary_join_element_wise(DECOY_PREFIX, accession, ""), accession)
    gene = genes.flatten().take(links)
    members, member_link = np.unique(link_protein, return_index=True)
    member_link = member_link[grouping.of_protein[members] >= 0]

    def of_group(text: pa.Array) -> pa.Array:
        owner = grouping.of_protein[link_protein[member_link]]
        return pa.DictionaryArray.from_arrays(group, _joined(owner, text.take(member_link), protein_count + 1))

    loci = _joined(link_peptide, pc.if_else(pc.equal(gene, ""), accession, gene), peptide_count)
    return {
        "protein_ids": pa.DictionaryArray.from_arrays(peptide, _joined(link_peptide, accession, peptide_count)),
        "protein_group": of_group(accession),
        "group_names": of_group(name),
        "group_genes": of_group(gene),
        "proteotypic": pc.match_substring_regex(loci, "^[^;]+$").take(peptide),
        "protein_group_q": run_q,
        "global_protein_group_q": group_q(np.arange(len(psms))),
    }
