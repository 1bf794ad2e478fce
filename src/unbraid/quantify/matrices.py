"""Quantities with a row for each precursor, peptide, protein group or site, and a column for each run."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.formats.exports.matrices import PROTEIN
from unbraid.formats.libraries.peptidoforms import letters_of, modifications_of, residue_of
from unbraid.runtime.kernels import Array
from unbraid.statistics.maxlfq import maxlfq
from unbraid.tables.columns import joined, numbers
from unbraid.tables.groups import group_numbers

SITE_CONFIDENCE = "PTM.Site.Confidence"
ALKYLATIONS = (4, 6, 24, 39, 108)  # Unimod records of what sample preparation puts on cysteine


def rolled_up(labels: pa.Table, keys: list[str], member: Array, quantities: Array) -> tuple[pa.Table, Array, Array]:
    """MaxLFQ over the members of equal `keys`: each group's first labels, each member's group, and the matrix."""
    group = group_numbers(labels, keys)
    first = np.unique(group, return_index=True)[1]
    return labels.take(first), group, maxlfq(quantities, member, group, len(first))


def protein_labels(labels: pa.Table, first: pa.Table, group: Array) -> pa.Table:
    peptides = np.unique(group_numbers(labels, ["Protein.Group", "Stripped.Sequence"]), return_index=True)[1]
    own = peptides[numbers(labels["Proteotypic"])[peptides] > 0]
    table = first.select(PROTEIN).append_column(
        "N.Sequences", pa.array(np.bincount(group[peptides], minlength=len(first)))
    )
    return table.append_column("N.Proteotypic.Sequences", pa.array(np.bincount(group[own], minlength=len(first))))


def site_labels(entries: pa.Table, known: pa.Table, member: Array, confidence: float) -> tuple[pa.Table, Array]:
    """A row for each modification of each member that is localised well enough, and that member.

    Peptides that cover one place in a protein share its `site`. Where the place is not known, each has its own.
    """
    if SITE_CONFIDENCE in known.column_names:
        member = member[~(numbers(known[SITE_CONFIDENCE].cast(pa.float64()))[member] < confidence)]
    own = entries.take(member)
    mods, (start, letters) = modifications_of(own), letters_of(own["sequence"])
    residue = letters[residue_of(mods, start)]
    name = pc.if_else(mods.unimod > 0, joined("UniMod:", mods.unimod), joined(mods.mass.round(4)))
    before = numbers(own["protein_start"]) if "protein_start" in own.column_names else np.full(len(own), -1)
    before, rows = before[mods.peptide], known.take(member[mods.peptide]).combine_chunks()
    position = before + residue_of(mods, start) - start[mods.peptide] + 1
    columns = {title: rows[title] for title in PROTEIN} | {
        "Position": pa.array(position, mask=before < 0),
        "Residue": pa.array(residue.view("S1")).cast("string"),
        "Modification": name,
        "Stripped.Sequence": rows["Stripped.Sequence"],
        "Peptide.Position": mods.site,
        "site": pc.if_else(before < 0, joined(rows["Stripped.Sequence"], mods.site), joined(position)),
    }
    kept = ~((residue == ord("C")) & np.isin(mods.unimod, ALKYLATIONS))
    return pa.table(columns).filter(kept), member[mods.peptide[kept]]
