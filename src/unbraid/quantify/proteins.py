"""Which precursors speak for a protein group or a gene, and which proteins are contaminants."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.formats.libraries.entries import protein_links
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import joined, numbers, whole
from unbraid.tables.groups import group_numbers


def is_contaminant(rows: pa.Table, prefixes: str) -> Array:
    """Whether any accession or name of each row's group begins with one of the prefixes, in either letter case."""
    wanted = [re.escape(part.strip()) for part in prefixes.split(",") if part.strip().lower() not in ("", "none")]
    if not wanted:
        return np.zeros(len(rows), bool)
    # A letter that is followed by more of a word, as in CRAPB, is no prefix.
    ends = [part + "([^a-z]|$)" * part[-1].isalpha() for part in wanted]
    groups = joined(rows["Protein.Group"], ";", rows["Protein.Names"].fill_null(""))
    return numbers(pc.match_substring_regex(groups, f"(^|[;|])({'|'.join(ends)})", ignore_case=True))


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
