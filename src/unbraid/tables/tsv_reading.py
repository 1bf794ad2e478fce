"""Reading published TSV files back, with their text as it was before it was made safe for spreadsheets."""

import re
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from unbraid.errors import InputError
from unbraid.runtime.faults import pass_on_machine_fault
from unbraid.runtime.files import open_binary

# Columns whose text may look like numbers, as the run 001 or the gene NAN does.
TEXT_COLUMN = re.compile(
    r"Run|Condition|Sample|Comparison|Channel|Genes?|Protein(\.(Group|Ids|Names))?|Modification|Name|Only\.In|.*Sequence"
)
BLOCK_BYTES = 2**26  # a line of a matrix must fit


def header_of(path: Path) -> list[str]:
    with open_binary(path) as file:
        names = file.readline().decode("utf-8", "replace").rstrip("\r\n").split("\t")
    return _restored(pa.array(names)).to_pylist()


def _restored(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, r"""^'( *[=+\-@"])""", r"\1")


def read_tsv(path: Path, labels: int | None = None) -> pa.Table:
    """In a matrix, all columns after the first `labels` are numbers, whatever their names."""
    names = header_of(path)
    labels = len(names) if labels is None else labels
    types = {str(at): pa.string() for at, name in enumerate(names[:labels]) if TEXT_COLUMN.fullmatch(name)}
    types |= {str(at): pa.float64() for at in range(labels, len(names))}
    places = [str(at) for at in range(len(names))]
    try:
        table = pyarrow.csv.read_csv(
            path,
            pyarrow.csv.ReadOptions(column_names=places, skip_rows=1, block_size=BLOCK_BYTES),
            pyarrow.csv.ParseOptions(delimiter="\t", quote_char=False),
            pyarrow.csv.ConvertOptions(column_types=types, null_values=[""], true_values=[], false_values=[]),
        )
    except pa.ArrowInvalid as error:
        pass_on_machine_fault(error)
        raise InputError(path, f"this is not a table as unbraid writes it ({error})", "Run the study again") from None
    columns = [_restored(column) if column.type == pa.string() else column for column in table.columns]
    return pa.Table.from_arrays(columns, names)
