"""The peptides of a search without an enzyme, as programs that predict HLA binding take them."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.quantify.facts import Facts
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import joined, numbers
from unbraid.tables.groups import group_numbers

LIGAND_FILES = "ligands/peptides.txt", "ligands/peptides.csv"
LENGTHS = 8, 15  # MHCflurry takes no longer ones, and NetMHCpan no shorter
FLANK = 15  # residues; the most that MHCflurry reads


def write_ligands(paths: dict[str, Path], facts: Facts, members: Array) -> dict[str, int]:
    """Each sequence once. After a digest the files list none."""
    is_usual = numbers(
        pc.match_substring_regex(
            facts.known["Stripped.Sequence"], f"^[ACDEFGHIKLMNPQRSTVWY]{{{LENGTHS[0]},{LENGTHS[1]}}}$"
        )
    )
    rows = members[(is_usual & ~facts.in_source & ~facts.is_contaminant & (not facts.enzyme))[members]]
    known = facts.known.take(rows)
    rows = rows[np.unique(group_numbers(known, ["Stripped.Sequence"]), return_index=True)[1]]
    peptides = facts.known["Stripped.Sequence"].take(rows)
    flanks = (
        facts.places.texts(rows, first, FLANK) for first in (np.full(len(rows), -FLANK), facts.places.length[rows])
    )
    before, after = (
        pc.replace_substring_regex(pc.replace_substring(own, "_", ""), "[^ACDEFGHIKLMNPQRSTVWY]", "X") for own in flanks
    )
    lines: tuple[pa.Array, pa.Array] = joined(peptides, "\n"), joined(peptides, ",", before, ",", after, "\n")
    for name, header, own in zip(LIGAND_FILES, ("", "peptide,n_flank,c_flank\n"), lines, strict=True):
        paths[name].write_bytes((header + "".join(own.to_pylist())).encode())
    return {}
