"""The tables that users read, cut from the matches of one run."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.tables.columns import numbers
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.psms import RATE_COLUMNS

SOURCES = {
    "Run": "run", "Modified.Sequence": "modified_sequence", "Stripped.Sequence": "sequence",
    "Precursor.Charge": "charge", "Precursor.Mz": "theoretical_mz", "IM": "mobility", "Proteotypic": "proteotypic",
    "Protein.Group": "protein_group", "Protein.Ids": "protein_ids", "Protein.Names": "group_names",
    "Genes": "group_genes", "Peptidoform.Q.Value": "peptidoform_q",
    "Global.Peptidoform.Q.Value": "global_peptidoform_q", "Peptide.Q.Value": "peptide_q",
    "Global.Peptide.Q.Value": "global_peptide_q", "PG.Q.Value": "protein_group_q",
    "Global.PG.Q.Value": "global_protein_group_q", "CScore": "score", "MS2.Scan": "spectrum",
    "Measured.Mz": "precursor_mz", "Isotope.Error": "isotope_error", "FDR.Class": "fdr_class",
    "Mass.Shift": "mass_shift", "Mass.Shift.Name": "shift_name",
}  # fmt: skip
RATES = ["Q.Value", "PEP", "Global.Q.Value"]
PROTEINS = ["Protein.Group", "Protein.Ids", "Protein.Names", "Genes", "Proteotypic"]
PSM_COLUMNS = [
    "Run", "MS2.Scan", "Modified.Sequence", "Stripped.Sequence", "Precursor.Charge", "Precursor.Mz", "Measured.Mz",
    "Isotope.Error", "RT", "IM", *PROTEINS, "PTM.Site.Confidence", "Mass.Shift", "Mass.Shift.Name", "FDR.Class",
    "CScore", *RATES,
]  # fmt: skip
PEPTIDE_COLUMNS = ["Run", "Stripped.Sequence", "Modified.Sequence", "RT", *PROTEINS, "CScore", *RATES]
COLUMNS = [
    *SOURCES.values(), "decoy", "time", "variable_mods", "site_confidence", *RATE_COLUMNS, "global_psm_q",
    "global_precursor_q",
]  # fmt: skip
PROTEIN_COLUMNS = ["Run", "Protein.Group", "Protein.Names", "Genes", "PG.Q.Value", "Global.PG.Q.Value"]


def _passing(psms: pa.Table, level: str, fdr: float, *keys: str) -> pa.Table:
    """The targets that pass at a level, the best first. With `keys`, only the best row of each."""
    rows = np.flatnonzero(~numbers(psms["decoy"]) & (numbers(psms[f"{level}_q"]) <= fdr))
    score = numbers(psms["score"])
    rows = rows[np.argsort(-score[rows], kind="stable")]
    if keys:
        rows = rows[best_rows(group_numbers(psms.select(keys).take(rows), keys), score[rows])]
    return psms.take(rows)


def _named(table: pa.Table, level: str, names: list[str]) -> pa.Table:
    charge = table["charge"].cast(pa.string())
    unmodified = (numbers(table["variable_mods"]) == 0) & (numbers(table["mass_shift"]) == 0)
    columns = {name: table[source] for name, source in SOURCES.items()} | {
        "Precursor.Id": pc.binary_join_element_wise(table["modified_sequence"], charge, ""),
        "RT": pc.divide(table["time"], 60.0),
        "IM": pa.array(np.round(numbers(table["mobility"]).astype(np.float64), 6)),
        # As in DIA-NN, a peptide with nothing to place has a confidence of 1.
        "PTM.Site.Confidence": pa.array(
            np.where(unmodified, 1.0, numbers(table["site_confidence"]).astype(float).round(4))
        ),
        **dict(zip(RATES, table.select([f"{level}_q", f"{level}_pep", f"global_{level}_q"]).columns, strict=True)),
    }
    return pa.table({name: columns[name] for name in names})


def _count_in_groups(groups: pa.Table, rows: pa.Table) -> pa.Array:
    index = pc.index_in(rows["protein_group"], groups["protein_group"].combine_chunks()).drop_null()
    return pa.array(np.bincount(numbers(index), minlength=len(groups)))


def target_precursors(psms: pa.Table, fdr: float) -> pa.Table:
    """The best match of each target precursor of a run that passes."""
    return _passing(psms, "precursor", fdr, "modified_sequence", "charge")


def report_tables(psms: pa.Table, fdr: float) -> dict[str, pa.Table]:
    """The accepted targets of a run at each level, by the name of their file."""
    psms = psms.select(list(dict.fromkeys(COLUMNS)))
    precursors = _passing(psms, "precursor", fdr, "modified_sequence", "charge")
    peptides = _passing(psms, "peptide", fdr, "sequence")
    groups = _passing(psms, "protein_group", fdr, "protein_group").filter(pc.field("protein_group") != "")
    return {
        "psms": _named(_passing(psms, "psm", fdr), "psm", PSM_COLUMNS),
        "precursors": _named(precursors, "precursor", PRECURSORS.schema.names).cast(PRECURSORS.schema),
        "peptides": _named(peptides, "peptide", PEPTIDE_COLUMNS),
        "proteins": _named(groups, "peptide", PROTEIN_COLUMNS)
        .append_column("N.Sequences", _count_in_groups(groups, peptides))
        .append_column("N.Precursors", _count_in_groups(groups, precursors)),
    }
