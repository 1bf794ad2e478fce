"""The names under which MSstatsPTM takes modified precursors: the protein, then each site, as in P1_S12_T15."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.quantify.facts import Facts
from unbraid.quantify.site_labels import site_labels
from unbraid.tables.columns import joined, joined_by_owner, numbers
from unbraid.tables.groups import group_numbers


def site_names(facts: Facts, fixed_mods: str | None) -> pa.Array:
    """One for each reported precursor; empty for one without a site."""
    known = facts.known
    sites, holder = site_labels(facts.study.reported.entries, known, facts.places, fixed_mods, facts.study.labels)
    in_peptide = joined(sites["Stripped.Sequence"], ".", sites["Residue"], sites["Peptide.Position"])
    name = pc.coalesce(joined(sites["Residue"], sites["Position"]), in_peptide)
    # An acetylated and a ubiquitinated lysine must not be summed, so there the name tells the modification too.
    keys = pa.table({"group": sites["Protein.Group"], "name": name, "kind": sites["Modification"]})
    place = group_numbers(keys, ["group", "name"])
    first_of_kind = np.unique(group_numbers(keys, keys.column_names), return_index=True)[1]
    is_mixed = np.bincount(place[first_of_kind])[place] > 1
    name = pc.if_else(is_mixed, joined(name, ".", sites["Modification.Name"]), name)
    order = np.lexsort((numbers(sites["Peptide.Position"]), holder))
    names = joined_by_owner(holder[order], name.take(order), len(known), "_")
    leader = pc.replace_substring_regex(known["Protein.Group"], ";.*", "")  # MSstatsPTM adjusts no name with a list
    return pc.if_else(pc.equal(names, ""), "", joined(leader, "_", names))
