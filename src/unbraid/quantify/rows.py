"""The identification columns of each run's rows: from the search where there was one, and else from the library."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from unbraid.errors import InputError
from unbraid.runtime.kernels import Array
from unbraid.statistics.matches import level_rates, picked_rates
from unbraid.tables.columns import joined, numbers, with_columns
from unbraid.tables.groups import best_rows
from unbraid.tables.parquet import open_table, read_table, reading
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.quantities import QUANTITIES

FROM_LIBRARY = {
    "Modified.Sequence": "modified_sequence", "Stripped.Sequence": "sequence", "Precursor.Charge": "charge",
    "Precursor.Mz": "mz", "Proteotypic": "proteotypic", "Protein.Group": "protein_group", "Protein.Ids": "protein_ids",
    "Protein.Names": "group_names", "Genes": "group_genes",
}  # fmt: skip
LEVEL_NAMES = {"peptidoform_q": "Peptidoform.Q.Value", "peptide_q": "Peptide.Q.Value", "protein_group_q": "PG.Q.Value"}
FROM_MATCH = {"Q.Value": "q", "PEP": "pep", "CScore": "score"} | {name: level for level, name in LEVEL_NAMES.items()}
# A column with one of these in its name describes a measurement in one run, so a match in another does not inherit it.
OF_ONE_RUN = ("ppm", "faims", "measured")


def _matched_rows(known: pa.Table, run: str, matches: pa.Table) -> pa.Table:
    rows = known.take(matches["entry"])
    columns = {
        name: pa.nulls(len(rows), rows[name].type)
        for name in rows.column_names
        if any(word in name.lower() for word in OF_ONE_RUN)
    }
    columns |= {name: matches[source] for name, source in FROM_MATCH.items()}
    columns |= {"Run": pa.repeat(run, len(rows)), "MS2.Scan": np.zeros(len(rows), np.int64)}
    columns |= {"RT": numbers(matches["time"]) / 60, "IM": numbers(matches["mobility"]).astype(np.float64).round(6)}
    return with_columns(rows, columns).cast(known.schema)


class LibraryRows:
    """Without a search, study-wide rates come from the best target or decoy of each entry over the runs."""

    def __init__(self, entries: pa.Table, quantities: Sequence[Path]) -> None:
        best = np.full((2, len(entries)), -np.inf)
        for path in quantities:
            table = read_table(path, QUANTITIES, ["entry", "decoy", "score"])[0]
            np.maximum.at(
                best, (numbers(table["decoy"]).astype(np.int64), numbers(table["entry"])), numbers(table["score"])
            )
        entry = np.flatnonzero(np.isfinite(best.max(axis=0)))
        score, decoy = best.max(axis=0)[entry], (best[1] >= best[0])[entry]
        rates = {f"Global.{LEVEL_NAMES[level]}": q for level, q in level_rates(entries, entry, score, decoy).items()}
        columns = {field.name: pa.nulls(len(entries), field.type) for field in PRECURSORS.schema}
        columns |= {name: entries[source] for name, source in FROM_LIBRARY.items()}
        columns["Precursor.Id"] = joined(entries["modified_sequence"], entries["charge"])
        for name, q in (rates | {"Global.Q.Value": picked_rates(entry, score, decoy)}).items():
            columns[name] = np.ones(len(entries))
            columns[name][entry] = q
        self.known = PRECURSORS.table(columns)

    def of_run(self, run: str, accepted: pa.Table) -> pa.Table:
        return _matched_rows(self.known, run, accepted)


class SearchRows:
    """A match between runs takes its study-wide columns from the precursor's best identification."""

    def __init__(self, entries: pa.Table, precursors: Path, runs: Sequence[str]) -> None:
        self._path, self._ids = precursors, joined(entries["modified_sequence"], entries["charge"])
        self._parts: dict[str, list[int]] = {}
        with open_table(precursors, PRECURSORS)[0] as file, reading(precursors, PRECURSORS):
            known = file.schema_arrow.empty_table().replace_schema_metadata()
            for part in range(file.num_row_groups):
                table = file.read_row_group(part, use_threads=False).replace_schema_metadata()
                for run in table["Run"].unique().to_pylist():
                    self._parts.setdefault(run, []).append(part)
                known = pa.concat_tables([known, table])
                known = known.take(best_rows(self._entries(known), numbers(known["CScore"])))
        if missing := self._parts.keys() - runs:
            raise InputError(
                precursors, f"its run '{min(missing)}' has no quantities", "Give the quantities of every run"
            )
        self.known = known.take(pc.index_in(self._ids, known["Precursor.Id"].combine_chunks())).combine_chunks()
        self._loaded: tuple[list[int], pa.Table] = [], known.slice(0, 0)

    def _entries(self, table: pa.Table) -> Array:
        entry = pc.index_in(table["Precursor.Id"], self._ids)
        if entry.null_count:
            raise InputError(self._path, "the library was not built from this search", "Give the files of one study")
        return numbers(entry)

    def _identified(self, run: str) -> pa.Table:
        parts, table = self._loaded
        if parts != (wanted := self._parts.get(run, [])):
            with reading(self._path, PRECURSORS), pq.ParquetFile(self._path) as file:
                table = file.read_row_groups(wanted, use_threads=False).replace_schema_metadata()
            self._loaded = wanted, table
        return table.filter(pc.equal(table["Run"], run))

    def of_run(self, run: str, accepted: pa.Table) -> pa.Table:
        """A row for each of `accepted`, in its order."""
        found, identified = self._identified(run), numbers(accepted["identified"])
        entry, own = self._entries(found), numbers(accepted["entry"])[identified]
        if not np.array_equal(np.sort(entry), np.sort(own)):
            raise InputError(
                self._path, f"the quantities of '{run}' come from another search", "Give the files of one study"
            )
        matched = _matched_rows(self.known, run, accepted.filter(~identified))
        # A peptide or a protein that the search saw in this run keeps the search's rate on all its rows.
        for key, name in zip(
            ("Modified.Sequence", "Stripped.Sequence", "Protein.Group"), LEVEL_NAMES.values(), strict=True
        ):
            searched = found[name].take(pc.index_in(matched[key], found[key].combine_chunks()))
            matched = with_columns(matched, {name: pc.coalesce(searched, matched[name])})
        source = np.empty(len(accepted), np.int64)
        source[identified] = np.argsort(entry)[np.searchsorted(np.sort(entry), own)]
        source[~identified] = len(found) + np.arange(len(matched))
        return pa.concat_tables([found, matched]).take(source)
