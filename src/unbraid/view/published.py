"""The published tables beside the precursors, each read when it is first asked for."""

from functools import cache, cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.modifications import name_of
from unbraid.formats.fasta import Protein, read_fasta
from unbraid.formats.libraries.peptidoforms import meaning_of, split_labels
from unbraid.report.findings import Findings
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import joined, joined_by_owner, numbers, whole, with_columns
from unbraid.tables.groups import group_numbers
from unbraid.tables.tsv_reading import read_tsv

SEQUENCES = "reported.fasta"
OF_PROTEINS = ["Protein.Group", "Protein.Names", "Genes"]
KEYS = {"group": "Protein.Group", "comparison": "Comparison", "sequence": "Stripped.Sequence"}


def floats(table: pa.Table, column: str) -> Array:
    """NaN where a cell is empty, or where an earlier release did not write the column."""
    if column not in table.column_names:
        return np.full(len(table), np.nan)
    return numbers(table[column].cast(pa.float64()).fill_null(np.nan))


def selected(table: pa.Table, *columns: str) -> pa.Table:
    return table.select([name for name in columns if name in table.column_names])


class Published:
    def __init__(self, findings: Findings) -> None:
        self.findings = findings
        self.table = cache(self._read)

    def _read(self, name: str, labels: int | None = None) -> pa.Table:
        """With no columns if the file is not there."""
        path = self.findings.folder / f"{name}.tsv"
        return read_tsv(path, labels) if path.is_file() else pa.table({})

    def rows(self, name: str, **wanted: str) -> pa.Table:
        """Those that have what is wanted in some of the KEYS."""
        table = self.table(name)
        for key, value in wanted.items() if len(table) else ():
            table = table.filter(pc.equal(table[KEYS[key]], value))
        return table

    def comparisons(self, name: str = "comparisons") -> list[str]:
        """Those that have a test come first."""
        if not len(table := self.table(name)):
            return []
        tested = table["Comparison"].filter(np.isfinite(floats(table, "P.Value"))).unique().to_pylist()
        return list(dict.fromkeys([*tested, *table["Comparison"].unique().to_pylist()]))

    @cached_property
    def sequences(self) -> dict[str, Protein]:
        path = self.findings.folder / SEQUENCES
        return {own.name: own for own in read_fasta([path])} if path.is_file() and path.stat().st_size else {}

    def leader(self, group: str) -> Protein | None:
        return self.sequences.get(group.partition(";")[0])

    @cached_property
    def proteins(self) -> pa.Table:
        """A row for each group, and those with most precursors first."""
        labels = self.findings.precursors.select(OF_PROTEINS)
        _, first, count = np.unique(group_numbers(labels, ["Protein.Group"]), return_index=True, return_counts=True)
        groups = labels.take(first)
        leaders = (self.leader(group) for group in groups["Protein.Group"].to_pylist())
        descriptions = pa.array([own.description if own else "" for own in leaders], pa.string())
        groups = with_columns(groups, {"Description": descriptions, "Precursors": count})
        return groups.take(np.argsort(-count, kind="stable")).filter(pc.field("Protein.Group") != "")

    @cached_property
    def protein_texts(self) -> pa.Array:
        return _searched(*(self.proteins[name] for name in [*OF_PROTEINS, "Description"]))

    @cached_property
    def precursor_texts(self) -> pa.Array:
        """A modification is found by its name too."""
        labels = selected(self.findings.precursors, "Precursor.Id", "Stripped.Sequence", "Mass.Shift.Name", "FDR.Class")
        return _searched(*labels.columns, modification_names(self.findings.precursors["Modified.Sequence"]))

    def listed(self, precursors: Array) -> pa.Table:
        """Some precursors, as every page lists them."""
        columns = "Precursor.Id", "Stripped.Sequence", "Protein.Group", "Genes", "Start", "End", "Precursor.Mz"
        table = selected(self.findings.precursors, *columns, "FDR.Class", "In.Source", "Global.Q.Value").take(
            precursors
        )
        names = modification_names(self.findings.precursors["Modified.Sequence"].take(precursors))
        return with_columns(table, {"Modifications": names, "Runs": self.findings.run_counts[precursors]})


def modification_names(modified: pa.ChunkedArray) -> pa.Array:
    _, peptide, _, labels = split_labels(modified)
    records = ((text, meaning_of(text).unimod) for text in labels.dictionary.to_pylist())
    names = pa.array([name_of(record) if record else text[1:-1] for text, record in records], pa.string())
    return joined_by_owner(peptide, names.take(labels.indices), len(modified), " ")


def _searched(*columns: pa.ChunkedArray | pa.Array) -> pa.Array:
    parts = [part for column in columns for part in (whole(column).fill_null(""), " ")]
    return pc.utf8_lower(joined(*parts))
