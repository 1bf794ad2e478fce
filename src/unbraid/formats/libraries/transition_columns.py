"""The columns of a transition list, in text or Parquet, a block of rows at a time."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from unbraid.errors import InputError
from unbraid.formats.libraries.text_chunks import text_chunks
from unbraid.runtime.faults import pass_on_machine_fault
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers, whole

Block = dict[str, pa.Array]  # by the keys of SYNONYMS

# Compared without case, spaces and punctuation. Of several in one file, the first named here is taken.
SYNONYMS = {
    "modified_sequence": (
        "ModifiedPeptideSequence", "ModifiedPeptide", "ModifiedSequence", "FullUniModPeptideName", "FullPeptideName",
        "PeptideSequence", "StrippedPeptide",
    ),
    "labelled": ("LabeledPeptide", "LabeledSequence"),
    "group": ("TransitionGroupId",),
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
    "annotation": ("Annotation", "FragmentAnnotation"),
    "detecting": ("DetectingTransition",),
    "identifying": ("IdentifyingTransition",),
}  # fmt: skip
REQUIRED = ("modified_sequence", "charge", "mz", "retention", "fragment_mz", "intensity")
NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-")
HEADER_LINES = 20
BLOCK_ROWS = 500_000


def _column_places(header: list[str]) -> dict[str, int]:
    def plain(name: str) -> str:
        return re.sub("[^a-z0-9]", "", name.lower())

    names = [plain(name) for name in header]
    found = {key: [names.index(plain(name)) for name in SYNONYMS[key] if plain(name) in names] for key in SYNONYMS}
    places = {key: own[0] for key, own in found.items() if own}
    return ({"modified_sequence": places["labelled"]} if "labelled" in places else {}) | places


def _require_columns(path: Path, places: dict[str, int]) -> None:
    if missing := [SYNONYMS[key][0] for key in REQUIRED if key not in places]:
        remedy = "Give a table of DIA-NN, OpenSWATH or Spectronaut, or a .blib, .dlib, .pqp, .msp, .sptxt or mzSpecLib"
        empty = "it is empty, so " * (path.stat().st_size == 0)
        raise InputError(path, f"{empty}it lacks the columns {', '.join(missing)}", remedy)


def text_blocks(path: Path) -> Iterator[Block]:
    chunks = text_chunks(path)
    lines = next(chunks, "").split("\n", HEADER_LINES)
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
    for text in chain(["\n".join([*lines[number + 1 :], ""])], chunks):
        try:
            table = pyarrow.csv.read_csv(
                io.BytesIO(text.encode() + b"\n"),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=delimiter, invalid_row_handler=ragged),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    include_columns=sorted({names[at] for at in places.values()}),
                ),
            )
        except pa.ArrowInvalid as error:
            pass_on_machine_fault(error)
            cause = f"its rows cannot be read ({str(error)[:160].strip()})"
            raise InputError(path, cause, "Give each row the header's columns, or copy the file again") from None
        yield {key: whole(table[names[at]]) for key, at in places.items()}


def parquet_blocks(path: Path) -> Iterator[Block]:
    try:
        with pq.ParquetFile(path, pre_buffer=False) as file:
            names = file.schema_arrow.names
            _require_columns(path, places := _column_places(names))
            for rows in file.iter_batches(BLOCK_ROWS, columns=sorted({names[at] for at in places.values()})):
                columns = {key: rows[names[at]] for key, at in places.items()}
                yield {key: column if _is_number(column) else as_text(column) for key, column in columns.items()}
    except (pa.ArrowException, OSError) as error:
        pass_on_machine_fault(error)
        raise InputError(path, f"it is cut off or damaged ({str(error).strip()})", "Copy the file again") from None


def _is_number(column: pa.Array) -> bool:
    return pa.types.is_floating(column.type) or pa.types.is_integer(column.type)


def as_text(column: pa.Array) -> pa.Array:
    return pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null(""))


def is_true(column: pa.Array) -> Array:
    encoded = column.dictionary_encode(null_encoding="encode")
    meaning = pc.match_substring_regex(as_text(encoded.dictionary), r"^(1([.,]0*)?|true|yes|t|y)$", ignore_case=True)
    return numbers(meaning.take(encoded.indices))


class NumberReader:
    """Remembers which columns have shown a decimal comma, as a later block may hold only values like 1,234."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._with_commas = set[str]()

    def __call__(self, key: str, column: pa.Array) -> Array:
        try:
            return numbers(column.cast(pa.float64(), safe=False))
        except pa.ArrowInvalid:
            text = pc.replace_substring_regex(as_text(column), "^'?−|^'-", "-")  # noqa: RUF001
        # A comma is the decimal mark only if some value shows that it cannot be grouping thousands.
        if pc.any(pc.match_substring_regex(text, r"^[+-]?(0,\d+|\d+,(\d{1,2}|\d{4,})|\d+,\d+[eE][+-]?\d+)$")).as_py():
            self._with_commas.add(key)
        if key in self._with_commas:
            text = pc.replace_substring(text, ",", ".")
        valid = pc.match_substring_regex(text, NUMBER)
        if odd := [cell for cell in text.filter(pc.invert(valid)).unique().to_pylist() if cell.lower() not in MISSING]:
            cause = f"its column {SYNONYMS[key][0]} holds '{odd[0][:40]}', which is no plain number"
            raise InputError(self._path, cause, "Write numbers with a decimal point, and without units or grouping")
        return numbers(pc.if_else(valid, text, "nan").cast(pa.float64()))
