"""The identification columns of each run's rows: from the search where there was one, and else from the library."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.errors import InputError
from unbraid.runtime.kernels import Array
from unbraid.runtime.tasks import in_order
from unbraid.statistics.fdr import picked_pair_q_values
from unbraid.statistics.library_groups import regrouped
from unbraid.tables.columns import joined, numbers, whole, with_columns
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.parquet import read_table
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.quantities import QUANTITIES
from unbraid.tables.row_groups import RowGroups

FROM_LIBRARY = {
    "Modified.Sequence": "modified_sequence", "Stripped.Sequence": "sequence", "Precursor.Charge": "charge",
    "Precursor.Mz": "mz", "Proteotypic": "proteotypic", "Protein.Group": "protein_group", "Protein.Ids": "protein_ids",
    "Protein.Names": "group_names", "Genes": "group_genes",
}  # fmt: skip
LEVEL_KEYS = {"peptidoform_q": "modified_sequence", "peptide_q": "sequence", "protein_group_q": "protein_group"}
LEVEL_NAMES = {"peptidoform_q": "Peptidoform.Q.Value", "peptide_q": "Peptide.Q.Value", "protein_group_q": "PG.Q.Value"}
FROM_MATCH = {"Q.Value": "q", "PEP": "pep", "CScore": "score"} | {name: level for level, name in LEVEL_NAMES.items()}
SITE_CONFIDENCE = "PTM.Site.Confidence"
# A column with one of these in its name describes a measurement in one run, so a match in another does not inherit it.
OF_ONE_RUN = ("ppm", "faims", "measured")
IDENTIFICATION_BYTES = 1_000  # for each row of a part of the search's precursors; from the columns' sizes


def precursor_ids(entries: pa.Table) -> pa.Array:
    return joined(entries["modified_sequence"], entries["charge"])


def level_rates(entries: pa.Table, target: Array, decoy: Array, allowance: float) -> dict[str, Array]:
    """Picked q-values of the entries' peptidoforms, peptides and protein groups, by their scores and their decoys'."""
    groups = {level: group_numbers(entries, [key]) for level, key in LEVEL_KEYS.items()}
    return {level: picked_pair_q_values(group, target, decoy, allowance) for level, group in groups.items()}


def _both_scores(weighed: pa.Table) -> tuple[Array, Array]:
    """Of each target that wins, and of each decoy; -inf where one is not known."""
    score, decoy = numbers(weighed["score"]), numbers(weighed["decoy"])
    of_losers = numbers(weighed["decoy_score"]) if "decoy_score" in weighed.column_names else -np.inf
    return np.where(decoy, -np.inf, score), np.where(decoy, score, of_losers)


def _matched_rows(known: pa.Table, run: str, matches: pa.Table) -> pa.Table:
    """`known` has a row for each match. A site is as sure as the less sure of the library and the match's own ions."""
    columns = {
        name: pa.nulls(len(known), known[name].type)
        for name in known.column_names
        if any(word in name.lower() for word in OF_ONE_RUN)
    }
    columns |= {name: matches[source] for name, source in FROM_MATCH.items()}
    columns |= {"Run": pa.repeat(run, len(known)), "MS2.Scan": np.zeros(len(known), np.int64)}
    columns |= {"RT": numbers(matches["time"]) / 60, "IM": numbers(matches["mobility"]).astype(np.float64).round(6)}
    if "site_confidence" in matches.column_names:
        own = numbers(matches["site_confidence"]).astype(np.float64).round(4)
        columns[SITE_CONFIDENCE] = np.minimum(numbers(known[SITE_CONFIDENCE].fill_null(1.0)), own)
    return with_columns(known, columns).cast(known.schema)


class LibraryRows:
    """Without a search, study-wide rates come from the best target or decoy of each precursor over the runs.

    `entries` are those that some run weighed, `library_rows` their places in the library, and `known` has a row of
    PRECURSORS for each.
    """

    def __init__(self, entries: pa.Table, quantities: Sequence[Path], fdr: float) -> None:
        family = numbers(entries["family"])
        best = np.full((2, family.max(initial=-1) + 1), -np.inf)
        allowances = []
        for path in quantities:
            table, metadata = read_table(path, QUANTITIES)
            allowances.append(metadata.get("allowance", 0.0))
            for scores, own in zip(best, _both_scores(table), strict=True):
                np.maximum.at(scores, family[numbers(table["entry"])], own)
        self._allowance = float(np.mean(allowances))
        self.library_rows = np.flatnonzero(np.isfinite(best.max(axis=0))[family])
        family = family[self.library_rows]
        target, decoy = best[:, family]
        q = picked_pair_q_values(np.unique(family, return_inverse=True)[1], target, decoy, self._allowance)
        self.entries = own = regrouped(entries.take(self.library_rows), q <= fdr)
        columns = {field.name: pa.nulls(len(own), field.type) for field in PRECURSORS.schema}
        columns |= {name: own[source] for name, source in FROM_LIBRARY.items()}
        rates = level_rates(own, target, decoy, self._allowance)
        columns |= {f"Global.{LEVEL_NAMES[level]}": rate for level, rate in rates.items()}
        self.known = PRECURSORS.table(columns | {"Precursor.Id": precursor_ids(own), "Global.Q.Value": q})
        self._group = group_numbers(own, ["protein_group"])

    def of_run(self, run: str, weighed: pa.Table, wanted: Array) -> pa.Table:
        """A row for each of the `wanted` rows of a run's quantities. Groups have changed since the run scored them."""
        row = np.searchsorted(self.library_rows, numbers(weighed["entry"]))
        group_q = picked_pair_q_values(self._group[row], *_both_scores(weighed), self._allowance)
        matches = with_columns(weighed, {"protein_group_q": group_q}).take(wanted)
        return _matched_rows(self.known.take(row[wanted]), run, matches)


def _with_entries(path: Path, ids: pa.Array, fdr: float, table: pa.Table) -> tuple[Array, Array]:
    """The rows that have an entry, and those. A precursor that fails study-wide may have none."""
    entry = numbers(pc.index_in(table["Precursor.Id"], ids).fill_null(-1))
    if ((entry < 0) & (numbers(table["Global.Q.Value"]) <= fdr)).any():
        raise InputError(path, "the library was not built from this search", "Give the files of one study")
    return np.flatnonzero(entry >= 0), entry[entry >= 0]


def _best_in_part(
    search: RowGroups, ids: pa.Array, family: Array, fdr: float, part: int
) -> tuple[list[str], Array, Array, Array]:
    """The runs of a row group; and the row, the family and the score of each family's best identification there."""
    table = search.read(part, ["Run", "Precursor.Id", "Global.Q.Value", "CScore"])
    rows, entry = _with_entries(search.path, ids, fdr, table)
    score = numbers(table["CScore"])[rows]
    best = best_rows(family[entry], score)
    return table["Run"].unique().to_pylist(), rows[best], family[entry[best]], score[best]


def _taken(search: RowGroups, wanted: tuple[int, Array]) -> pa.Table:
    return search.read(wanted[0]).take(wanted[1])


class SearchRows:
    """A match takes its study-wide columns from the best identification of its precursor, in any channel.

    The attributes are those of LibraryRows, for the entries that have such an identification.
    """

    def __init__(self, entries: pa.Table, precursors: Path, runs: Sequence[str], fdr: float) -> None:
        self._search = search = RowGroups(precursors, PRECURSORS)
        self._ids = precursor_ids(entries)
        self._fdr = fdr
        self.summaries = {run["run"]: run for run in search.metadata.get("runs", ())}
        self._parts: dict[str, list[int]] = {}
        family = numbers(entries["family"])
        best = np.full(len(family), -np.inf)
        source = np.full(len(family), -1)  # for each family, a row of the file
        memory = search.memory(IDENTIFICATION_BYTES)
        found = in_order(partial(_best_in_part, search, self._ids, family, fdr), iter(search.filled), memory)
        for part, (part_runs, row, own, score) in zip(search.filled, found, strict=True):
            for run in part_runs:
                self._parts.setdefault(run, []).append(part)
            is_better = score > best[own]
            best[own[is_better]] = score[is_better]
            source[own[is_better]] = search.starts[part] + row[is_better]
        joined_runs = {run["run"] for run in search.metadata.get("runs", ()) if "joined" in run}
        if missing := self._parts.keys() - runs - joined_runs:
            cause = f"its run '{min(missing)}' has no quantities"
            raise InputError(precursors, cause, "Give the quantities of every run")
        self.library_rows = np.flatnonzero(source[family] >= 0)
        self.entries = own = entries.take(self.library_rows)
        rows, place = np.unique(source[family[self.library_rows]], return_inverse=True)
        parts = enumerate(np.split(rows, np.searchsorted(rows, search.starts[1:-1])))
        wanted = [(part, inside - search.starts[part]) for part, inside in parts if len(inside)]
        known = pa.concat_tables([search.schema.empty_table(), *in_order(partial(_taken, search), wanted, memory)])
        known = known.take(place).combine_chunks()
        names = {"Modified.Sequence": own["modified_sequence"], "Precursor.Id": precursor_ids(own)}
        is_own = pc.equal(known["Precursor.Id"], names["Precursor.Id"])
        self.known = with_columns(known, names | {"Precursor.Mz": pc.if_else(is_own, known["Precursor.Mz"], own["mz"])})

    def _identified(self, run: str) -> tuple[pa.Table, Array]:
        """The run's rows that have an entry, and those."""
        table = pa.concat_tables([self._search.schema.empty_table(), *map(self._search.read, self._parts.get(run, []))])
        table = table.filter(pc.equal(table["Run"], run))
        rows, entry = _with_entries(self._search.path, self._ids, self._fdr, table)
        return table.take(rows), entry

    def of_run(self, run: str, weighed: pa.Table, wanted: Array) -> pa.Table:
        """A row for each of the `wanted` rows of a run's quantities."""
        found, entry = self._identified(run)
        if not np.array_equal(np.sort(entry), np.sort(numbers(weighed["entry"])[numbers(weighed["identified"])])):
            cause = f"the quantities of '{run}' come from another search"
            raise InputError(self._search.path, cause, "Give the files of one study")
        accepted = weighed.take(wanted)
        identified = numbers(accepted["identified"])
        own = numbers(accepted["entry"])
        known = self.known.take(np.searchsorted(self.library_rows, own))
        matched = _matched_rows(known.filter(~identified), run, accepted.filter(~identified))
        # A peptide or a protein that the search saw in this run keeps the search's rate on all its rows.
        keys = ("Modified.Sequence", "Stripped.Sequence", "Protein.Group")
        for key, name in zip(keys, LEVEL_NAMES.values(), strict=True):
            searched = found[name].take(pc.index_in(matched[key], whole(found[key])))
            matched = with_columns(matched, {name: pc.coalesce(searched, matched[name])})
        source = np.empty(len(accepted), np.int64)
        source[identified] = np.argsort(entry)[np.searchsorted(np.sort(entry), own[identified])]
        source[~identified] = len(found) + np.arange(len(matched))
        rows = pa.concat_tables([found, matched]).take(source)
        return with_columns(rows, {"Global.Q.Value": known["Global.Q.Value"]})
