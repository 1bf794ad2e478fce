"""Writing libraries with a row for each fragment: the TSV of OpenSWATH and DIA-NN, and DIA-NN's Parquet."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from unbraid.formats.libraries.entries import predicted_fragments
from unbraid.runtime.files import written_whole
from unbraid.tables.columns import joined, numbers, whole
from unbraid.tables.groups import group_numbers
from unbraid.tables.library import BASE_PEAK
from unbraid.tables.tsv import write_tsv

DIANN_NAMES = {
    "TransitionGroupId": "Precursor.Id", "ModifiedPeptide": "Modified.Sequence", "PeptideSequence": "Stripped.Sequence",
    "PrecursorCharge": "Precursor.Charge", "Proteotypic": "Proteotypic", "Decoy": "Decoy",
    "NormalizedRetentionTime": "RT", "PrecursorIonMobility": "IM", "QValue": "Q.Value", "PGQValue": "PG.Q.Value",
    "PrecursorMz": "Precursor.Mz", "ProductMz": "Product.Mz", "LibraryIntensity": "Relative.Intensity",
    "FragmentType": "Fragment.Type", "FragmentCharge": "Fragment.Charge",
    "FragmentSeriesNumber": "Fragment.Series.Number", "FragmentLossType": "Fragment.Loss.Type",
    "ProteinId": "Protein.Group", "ids": "Protein.Ids", "names": "Protein.Names", "GeneName": "Genes",
    "PredictedFragment": "Fragment.Predicted",
}  # fmt: skip


def _transitions(entries: pa.Table) -> pa.Table:
    owner = numbers(pc.list_parent_indices(whole(entries["fragment_mz"])))
    entry = entries.select([field.name for field in entries.schema if not pa.types.is_list(field.type)]).take(owner)
    ion = {name[9:]: whole(entries[name]).flatten() for name in entries.column_names if name.startswith("fragment_")}
    # Each program has its own name for the modified sequence and for the protein, so those are given twice.
    # OpenSWATH's form has a dot before an N-terminal label.
    return pa.table(
        {
            "PrecursorMz": np.round(numbers(entry["mz"]), 6),
            "ProductMz": np.round(numbers(ion["mz"]), 6),
            "LibraryIntensity": ion["intensity"],
            "NormalizedRetentionTime": np.round(numbers(entry["retention"]), 5),
            "PrecursorIonMobility": np.round(numbers(entry["mobility"]), 6),
            "TransitionGroupId": joined(entry["modified_sequence"], entry["charge"]),
            "TransitionId": np.arange(len(owner)),
            "PeptideSequence": entry["sequence"],
            "ModifiedPeptideSequence": pc.replace_substring_regex(entry["modified_sequence"], r"^([(\[])", r".\1"),
            "ModifiedPeptide": entry["modified_sequence"],
            "PrecursorCharge": entry["charge"],
            "ProteinId": entry["protein_group"],
            "UniprotID": entry["protein_group"],
            "GeneName": entry["group_genes"],
            "Proteotypic": entry["proteotypic"],
            "FragmentType": pc.if_else(ion["y"], "y", "b"),
            "FragmentCharge": ion["charge"],
            "FragmentSeriesNumber": ion["number"],
            "FragmentLossType": pc.if_else(pc.equal(ion["loss"], ""), "noloss", ion["loss"]),
            "Decoy": np.zeros(len(owner), bool),
            "QValue": entry["q"],
            "PGQValue": entry["protein_q"],
            "PredictedFragment": predicted_fragments(entries),
            "ids": entry["protein_ids"],
            "names": entry["group_names"],
        }
    )


def write_library_tsv(path: Path, entries: pa.Table) -> None:
    absent = [] if numbers(entries["mobility"]).any() else ["PrecursorIonMobility"]
    write_tsv(path, _transitions(entries).drop_columns(["ids", "names", *absent]))


def write_library_parquet(path: Path, entries: pa.Table) -> None:
    """DIA-NN takes only 64-bit integers and 32-bit floats, and wants a flag on each precursor's first fragment."""
    rows = _transitions(entries)
    columns = {}
    for source, name in DIANN_NAMES.items():
        kind = rows[source].type
        columns[name] = rows[source].cast(
            kind if kind == "string" else "float32" if pa.types.is_floating(kind) else "int64"
        )
    columns["Relative.Intensity"] = pc.divide(columns["Relative.Intensity"], pa.scalar(BASE_PEAK, pa.float32()))
    columns["Flags"] = 1 + 16 * (np.diff(group_numbers(rows, ["TransitionGroupId"]), prepend=-1) > 0)
    with written_whole(path) as partial:
        pq.write_table(pa.table(columns), partial)
