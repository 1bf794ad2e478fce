"""Libraries with a row for each fragment: the TSV of OpenSWATH and DIA-NN, and DIA-NN's Parquet."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from unbraid.errors import InputError
from unbraid.formats.libraries.entries import Fragments, entries_of
from unbraid.runtime.files import read_text, written_whole
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import joined, numbers, whole
from unbraid.tables.groups import group_numbers
from unbraid.tables.library import BASE_PEAK, PROTEIN_FIELDS
from unbraid.tables.tsv import write_tsv

# Compared without case, spaces and punctuation. Of several in one file, the first named here is taken.
SYNONYMS = {
    "modified_sequence": (
        "ModifiedPeptideSequence", "ModifiedPeptide", "ModifiedSequence", "FullUniModPeptideName", "FullPeptideName",
        "PeptideSequence",
    ),
    "charge": ("PrecursorCharge", "Charge"),
    "mz": ("PrecursorMz", "Q1"),
    "retention": ("NormalizedRetentionTime", "Tr_recalibrated", "iRT", "RT", "RetentionTime"),
    "fragment_mz": ("ProductMz", "FragmentMz", "Q3"),
    "intensity": ("LibraryIntensity", "RelativeIntensity", "RelativeFragmentIntensity"),
    "mobility": ("PrecursorIonMobility", "IonMobility", "IM"),
    "protein_group": ("ProteinGroup", "ProteinGroups", "ProteinId", "UniprotID", "ProteinName"),
    "protein_ids": ("ProteinIds", "UniprotID", "UniProtIds"),
    "group_names": ("ProteinNames", "ProteinName"),
    "group_genes": ("Genes", "GeneName"),
    "proteotypic": ("Proteotypic",),
    "q": ("QValue",),
    "protein_q": ("PGQValue",),
    "decoy": ("Decoy",),
    "type": ("FragmentType",),
    "number": ("FragmentSeriesNumber", "FragmentNumber"),
    "fragment_charge": ("FragmentCharge", "ProductCharge"),
    "loss": ("FragmentLossType",),
}  # fmt: skip
REQUIRED = ("modified_sequence", "charge", "mz", "retention", "fragment_mz", "intensity")
NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-")
HEADER_LINES = 20
DIANN_NAMES = {
    "TransitionGroupId": "Precursor.Id", "ModifiedPeptide": "Modified.Sequence", "PeptideSequence": "Stripped.Sequence",
    "PrecursorCharge": "Precursor.Charge", "Proteotypic": "Proteotypic", "Decoy": "Decoy",
    "NormalizedRetentionTime": "RT", "PrecursorIonMobility": "IM", "QValue": "Q.Value", "PGQValue": "PG.Q.Value",
    "PrecursorMz": "Precursor.Mz", "ProductMz": "Product.Mz", "LibraryIntensity": "Relative.Intensity",
    "FragmentType": "Fragment.Type", "FragmentCharge": "Fragment.Charge",
    "FragmentSeriesNumber": "Fragment.Series.Number", "FragmentLossType": "Fragment.Loss.Type",
    "ProteinId": "Protein.Group", "ids": "Protein.Ids", "names": "Protein.Names", "GeneName": "Genes",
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


def _column_places(header: list[str]) -> dict[str, int]:
    def plain(name: str) -> str:
        return re.sub("[^a-z0-9]", "", name.lower())

    names = [plain(name) for name in header]
    found = {key: [names.index(plain(name)) for name in SYNONYMS[key] if plain(name) in names] for key in SYNONYMS}
    return {key: places[0] for key, places in found.items() if places}


def _require_columns(path: Path, places: dict[str, int]) -> None:
    if missing := [SYNONYMS[key][0] for key in REQUIRED if key not in places]:
        remedy = "Give a library in the format of DIA-NN, OpenSWATH, BiblioSpec or EncyclopeDIA"
        raise InputError(path, f"it lacks the columns {', '.join(missing)}", remedy)


def _text_columns(path: Path) -> dict[str, pa.Array]:
    lines = read_text(path).replace("\x1a", "").split("\n", HEADER_LINES)
    headers = [
        (number, delimiter, next(csv.reader([line[:10_000]], delimiter=delimiter), []))
        for number, line in enumerate(lines[:HEADER_LINES])
        for delimiter in "\t,;"
    ]
    number, delimiter, header = max(headers, key=lambda found: len(_column_places(found[2])))
    _require_columns(path, places := _column_places(header))

    def ragged(row: pyarrow.csv.InvalidRow) -> str:
        return "skip" if not row.text.strip(f'{delimiter} "') or row.text.startswith("#") else "error"

    names = [str(place) for place in range(len(header))]
    try:
        table = pyarrow.csv.read_csv(
            io.BytesIO("\n".join([*lines[number + 1 :], ""]).encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter, invalid_row_handler=ragged),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=sorted({names[at] for at in places.values()}),
            ),
        )
    except pa.ArrowInvalid as error:
        cause = f"its rows cannot be read ({str(error)[:160].strip()})"
        raise InputError(path, cause, "Give each row the header's columns, or copy the file again") from None
    # Undo the apostrophe that keeps a cell from being a formula.
    return {
        key: pc.replace_substring_regex(pc.utf8_trim_whitespace(whole(table[names[at]])), r"""^'( *[=+\-@"])""", r"\1")
        for key, at in places.items()
    }


def _parquet_columns(path: Path) -> dict[str, pa.Array]:
    try:
        with pq.ParquetFile(path) as file:
            names = file.schema_arrow.names
            _require_columns(path, places := _column_places(names))
            table = file.read(sorted({names[at] for at in places.values()}))
        return {key: whole(table[names[at]]).cast(pa.string()).fill_null("") for key, at in places.items()}
    except (pa.ArrowException, OSError) as error:
        raise InputError(path, f"it is cut off or damaged ({str(error).strip()})", "Copy the file again") from None


def _as_numbers(path: Path, key: str, text: pa.Array) -> Array:
    # A comma is the decimal mark only if some value shows that it cannot be grouping thousands.
    if pc.any(pc.match_substring_regex(text, r"^[+-]?(0,\d+|\d+,(\d{1,2}|\d{4,}))$")).as_py():
        text = pc.replace_substring(text, ",", ".")
    valid = pc.match_substring_regex(text, NUMBER)
    if odd := [value for value in text.filter(pc.invert(valid)).unique().to_pylist() if value.lower() not in MISSING]:
        cause = f"its column {SYNONYMS[key][0]} holds '{odd[0][:40]}', which is no plain number"
        raise InputError(path, cause, "Write numbers with a decimal point, and without units or grouping")
    return numbers(pc.if_else(valid, text, "nan").cast(pa.float64()))


def _is_true(text: pa.Array) -> Array:
    return numbers(pc.match_substring_regex(text, r"^(1([.,]0*)?|true|yes|t|y)$", ignore_case=True))


def read_transition_list(path: Path, *, parquet: bool) -> pa.Table:
    columns = _parquet_columns(path) if parquet else _text_columns(path)
    kept = numbers(pc.not_equal(columns["modified_sequence"], ""))
    if "decoy" in columns:
        kept &= ~_is_true(columns["decoy"])
    rows = pa.table(columns).filter(kept)

    def values(key: str, table: pa.Table = rows) -> Array:
        return _as_numbers(path, key, whole(table[key]))

    entry = group_numbers(
        rows.append_column("z", pa.array(np.nan_to_num(values("charge")))), ["modified_sequence", "z"]
    )
    first = rows.take(np.unique(entry, return_index=True)[1])
    precursors = {key: whole(first[key]) for key in ("modified_sequence", *PROTEIN_FIELDS) if key in columns}
    numeric = ("charge", "mz", "retention", "mobility", "q", "protein_q")
    precursors |= {key: values(key, first) for key in numeric if key in columns}
    if "proteotypic" in columns:
        precursors["proteotypic"] = _is_true(first["proteotypic"])
    number, charge = np.zeros((2, len(rows)), np.int64)
    y, loss = number > 0, np.full(len(rows), "", object)
    if {"type", "number", "fragment_charge"} <= columns.keys():
        kind = numbers(pc.utf8_lower(rows["type"]))
        number, charge = (
            np.nan_to_num(values(key)).clip(0, 127).astype(np.int64) for key in ("number", "fragment_charge")
        )
        y, number = kind == "y", number * ((kind == "y") | (kind == "b"))
    if "loss" in columns:
        loss = numbers(pc.replace_substring_regex(rows["loss"], "(?i)^(noloss|none|na|nan)$", ""))
    return entries_of(
        path, precursors, Fragments(entry, values("fragment_mz"), values("intensity"), y, number, charge, loss)
    )
