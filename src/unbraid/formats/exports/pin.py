"""Percolator's tab-separated input: SpecId, Label, ScanNr, optional columns, features, Peptide, Proteins."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.errors import InputError
from unbraid.runtime.files import read_text, written_whole
from unbraid.runtime.kernels import Array
from unbraid.tables.tsv import ROWS_PER_BATCH, cell_text, joined_lines

LAYOUT = "Give a tab-separated Percolator input with the columns SpecId, Label, ScanNr, features, Peptide and Proteins"
SYNONYMS = {
    "psmid": "specid", "id": "specid", "spectrafile": "filename", "rt": "retentiontime", "ret_time": "retentiontime",
    "protein": "proteins", "proteinids": "proteins", "proteinid1": "proteins",
}  # fmt: skip
NOT_FEATURES = ("specid", "label", "scannr", "expmass", "calcmass", "filename", "retentiontime")
TITLE_LINES = 10  # how far down the header is looked for
PADDING = ' \t"\u00a0'


class Pin(NamedTuple):
    """One entry per match. Optional numbers are NaN where the file has none."""

    decoy: Array
    scan: Array
    measured_mass: Array
    calculated_mass: Array
    retention_time: Array
    file_name: pa.Array  # empty where the file has none
    features: dict[str, Array]
    modified_sequence: pa.Array  # without flanks, in the notation of the candidates table
    proteins: pa.Array  # a list for each match


class _Cells:
    """The cells under a header, with errors that name their line."""

    def __init__(self, path: Path, header: list[str], lines: pa.Array, line_numbers: Array) -> None:
        self.path = path
        self.header = header
        self.line_numbers = line_numbers
        self.rows = pc.split_pattern(lines, "\t", max_splits=len(header) - 1)
        lengths = pc.list_value_length(self.rows).to_numpy()
        if len(short := np.flatnonzero(lengths < len(header))):
            cause = f"line {line_numbers[short[0]]} has {lengths[short[0]]} of the {len(header)} columns"
            raise InputError(path, cause, "Check that the file is whole")

    def text(self, column: int) -> pa.Array:
        return pc.utf8_trim(pc.list_element(self.rows, column), PADDING).cast(pa.string())

    def numbers(self, column: int) -> Array:
        text = self.text(column)
        text = pc.if_else(pc.is_in(text, pa.array(["", "NA", "N/A", "#N/A"])), "nan", text)
        try:
            return text.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            number = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)$"
            valid = pc.match_substring_regex(text, number).to_numpy(zero_copy_only=False)
            raise self.error(column, valid, "a number with a decimal point and no separators") from None

    def error(self, column: int, valid: Array, expected: str) -> InputError:
        row = int(np.argmin(valid))
        cause = f"line {self.line_numbers[row]} has '{self.text(column)[row].as_py()[:60]}' under {self.header[column]}"
        return InputError(self.path, cause, f"Give {expected} there")


def _read_cells(path: Path) -> tuple[_Cells, list[str]]:
    """The cells, and the standard name of each column."""
    lines = pa.array(read_text(path).split("\n"), pa.large_string())
    skipped = pc.match_substring_regex(lines, r'(?i)^([\s"]*$|#|[ "]*DefaultDirection)')
    kept = np.flatnonzero(~skipped.to_numpy(zero_copy_only=False))
    if len(kept) == 0:
        raise InputError(path, "the file is empty", LAYOUT)
    is_header = pc.match_substring_regex(lines.take(kept[:TITLE_LINES]), r'(?i)\t[ "]*Proteins?')
    kept = kept[np.argmax(is_header.to_numpy(zero_copy_only=False)) :]
    header = [name.strip(PADDING) for name in lines[kept[0]].as_py().split("\t")]
    names = [SYNONYMS.get(name.lower(), name.lower()) for name in header]
    if missing := [name for name in ("Label", "ScanNr", "Peptide", "Proteins") if name.lower() not in names]:
        raise InputError(path, f"its header lacks the tab-separated columns {', '.join(missing)}", LAYOUT)
    width = names.index("proteins") + 1
    if after := [name for name in header[width:] if name and not name.lower().startswith("protein")]:
        raise InputError(path, f"the column {after[0]} follows Proteins", "Make Proteins the last column")
    header = header[:width]
    names = names[:width]
    if repeated := [name for index, name in enumerate(header) if header.index(name) != index]:
        raise InputError(path, f"two columns are named '{repeated[0]}'", "Give each column its own name")
    return _Cells(path, header, lines.take(kept[1:]), kept[1:] + 1), names


def _replace(text: pa.Array, *rules: tuple[str, str]) -> pa.Array:
    for pattern, replacement in rules:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _without_flanks(peptide: pa.Array) -> pa.Array:
    return _replace(
        peptide,
        (r"^[A-Z_*\-]?\.(.+)\.[A-Z_*\-]?$", r"\1"),
        (r"(?i)\[unimod:(\d+)\]", r"(UniMod:\1)"),
        (r"\[(\d)", r"[+\1"),
        (r"^n?(\[[^\]]*\]|\([^)]*\))-?", r"\1"),
        (r"[c\-](\[[^\]]*\]|\([^)]*\))$", r".\1"),
    )


def _with_flanks(modified_sequence: pa.Array) -> pa.Array:
    rules = (r"\(UniMod:(\d+)\)", r"[UNIMOD:\1]"), (r"^\[", "n["), (r"\.\[", "c["), (r"^(.+)$", r"-.\1.-")
    return _replace(modified_sequence, *rules)


def read_pin(path: Path) -> Pin:
    cells, names = _read_cells(path)
    count = len(cells.rows)

    def optional(name: str) -> Array:
        return cells.numbers(names.index(name)) if name in names else np.full(count, np.nan)

    label = optional("label")
    scan = optional("scannr")
    peptide = _without_flanks(cells.text(names.index("peptide")))
    for name, valid, expected in (
        ("label", np.abs(label) == 1, "1 for a target or -1 for a decoy"),
        ("scannr", (np.abs(scan) < 2**53) & (scan == np.round(scan)), "a whole number"),
        ("peptide", pc.match_substring_regex(peptide, "[A-Z]").to_numpy(zero_copy_only=False), "residues in capitals"),
    ):
        if not valid.all():
            raise cells.error(names.index(name), valid, expected)
    columns = [column for column, name in enumerate(names) if name not in (*NOT_FEATURES, "peptide", "proteins")]
    if not columns:
        raise InputError(path, "it has no feature column", LAYOUT)
    with np.errstate(over="ignore"):
        features = {cells.header[column]: cells.numbers(column).astype(np.float32) for column in columns}
    proteins = pc.split_pattern_regex(cells.text(len(names) - 1), r'[ "]*[\t;][\t; "]*')
    file_name = cells.text(names.index("filename")) if "filename" in names else pa.repeat("", count)
    masses = optional("expmass"), optional("calcmass")
    return Pin(
        label < 0, scan.astype(np.int64), *masses, optional("retentiontime"), file_name, features, peptide, proteins
    )


def write_pin(path: Path, run: str, pin: Pin) -> None:
    """Percolator refuses missing values, so the features must be finite."""
    number = pa.array(np.arange(len(pin.scan))).cast(pa.string())
    masses = {"ExpMass": pin.measured_mass, "CalcMass": pin.calculated_mass}
    proteins = pc.binary_join(pa.ListArray.from_arrays(pin.proteins.offsets, cell_text(pin.proteins.values)), "\t")
    table = pa.table(
        {
            "SpecId": pc.binary_join_element_wise(re.sub(r"\W", "_", run), number, "_"),
            "Label": np.where(pin.decoy, -1, 1),
            "ScanNr": pin.scan,
            **{name: np.round(mass, 5) for name, mass in masses.items() if np.isfinite(mass).all()},
            **pin.features,
            "Peptide": _with_flanks(pin.modified_sequence),
            "Proteins": proteins,
        }
    )
    with written_whole(path) as partial, partial.open("wb") as file:
        file.write(joined_lines([cell_text(pa.array([name])) for name in table.column_names]))
        for batch in table.to_batches(ROWS_PER_BATCH):
            file.write(joined_lines([*map(cell_text, batch.columns[:-1]), batch.columns[-1]]))
