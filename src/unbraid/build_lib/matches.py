"""The accepted matches of a study, read in parts so that memory follows the library and not the spectra."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.errors import InputError
from unbraid.formats.libraries.entries import protein_links
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.runtime.tasks import in_order
from unbraid.tables.candidates import ION_SERIES, accessions
from unbraid.tables.columns import flat_column, joined, list_column, numbers, whole
from unbraid.tables.groups import best_rows, group_numbers, ranks_in_groups
from unbraid.tables.numbering import Numbering, key_hashes
from unbraid.tables.psms import PSMS
from unbraid.tables.row_groups import RowGroups

PRECURSOR_KEYS = ["modified_sequence", "charge", "decoy"]
SEEN = [
    "run", "sequence", "modified_sequence", "charge", "time", "mobility", "score", "precursor_q", "global_precursor_q",
    "decoy",
]  # fmt: skip
DESCRIBED = [
    "run", "spectrum", "time", "mobility", "sequence", "modified_sequence", "charge", "theoretical_mz",
    "residue_masses", "global_precursor_q", "global_precursor_pep", "global_protein_group_q", "protein_group",
    "protein_ids", "group_names", "group_genes", "proteotypic", "proteins", "protein_starts", "decoy", "shift_site",
]  # fmt: skip
MATCH_BYTES = 1_400  # while a part's ions or descriptions are read; measured on simulated diaPASEF
SEEN_BYTES = 300  # while its run_matches are; likewise


class RunMatches(NamedTuple):
    """The best match of each accepted precursor in each run."""

    row: Array  # in the file
    entry: Array
    run: Array
    time: Array
    mobility: Array
    score: Array
    in_run: Array  # passes in its run, and not only in the study
    length: Array  # in residues
    other_scores: Array  # of its entry in all runs but the best, summed where above 0


def _passing(table: pa.Table, fdr: float) -> Array:
    """The row of each precursor's best match in each run of a part, if it passes study-wide.

    Passing in some run is not enough: each run adds false precursors of its own, and they would pile up.
    """
    rows = np.flatnonzero(numbers(table["global_precursor_q"]) <= fdr)
    table = table.take(rows)
    return rows[best_rows(group_numbers(table, ["run", *PRECURSOR_KEYS]), numbers(table["score"]))]


class _Part(NamedTuple):
    """The matches in a row group. Their entries are hashes, and their runs count in `runs`."""

    seen: RunMatches
    names: pa.Table
    runs: list[str]


def _matched(table: pa.Table, first: int, fdr: float) -> _Part:
    rows = _passing(table, fdr)
    table = table.take(rows)
    runs = whole(table["run"]).dictionary_encode()
    time, mobility, score = (numbers(table[name]) for name in ("time", "mobility", "score"))
    seen = RunMatches(
        first + rows,
        key_hashes(table, PRECURSOR_KEYS),
        numbers(runs.indices),
        time,
        mobility,
        score,
        numbers(table["precursor_q"]) <= fdr,
        numbers(pc.binary_length(table["sequence"])).astype(np.int16),
        np.zeros(len(rows), np.float32),
    )
    return _Part(seen, table.select(PRECURSOR_KEYS), runs.dictionary.to_pylist())


def _matched_group(psms: RowGroups, fdr: float, group: int) -> _Part:
    return _matched(psms.read(group, SEEN), psms.starts[group], fdr)


def run_matches(psms: RowGroups, fdr: float) -> tuple[RunMatches, list[str], Array]:
    """Entries are numbered in the order of their names. A precursor that passes only study-wide has its best match.

    Decoys that pass are entries too. Also returns the runs' names, and each entry's peptidoform as a number.
    """
    precursors = Numbering(PRECURSOR_KEYS)
    runs: dict[str, int] = {}
    parts = []
    names = []
    found = in_order(partial(_matched_group, psms, fdr), iter(psms.filled), psms.memory(SEEN_BYTES))
    for part in found if psms.filled else [_matched(PSMS.schema.empty_table(), 0, fdr)]:
        known = precursors.count
        entry = precursors.of_hashes(part.seen.entry).astype(np.int32)
        new = np.flatnonzero(entry >= known)
        names.append(part.names.take(new[np.unique(entry[new], return_index=True)[1]]))
        run = np.array([runs.setdefault(name, len(runs)) for name in part.runs], np.int32)
        parts.append(part.seen._replace(entry=entry, run=run[part.seen.run]))
    seen = RunMatches(*map(np.concatenate, zip(*parts, strict=True)))
    del parts
    keys = pa.concat_tables(names)
    order = numbers(pc.sort_indices(joined(keys["modified_sequence"], " ", keys["charge"])))
    peptidoform = group_numbers(keys.take(order), ["modified_sequence"])
    place = np.argsort(order).astype(np.int32)
    seen = seen._replace(entry=place[seen.entry])
    best = best_rows(seen.entry, seen.score)
    score = seen.score.clip(0)
    seen.other_scores[:] = (np.bincount(seen.entry, score) - score[best])[seen.entry].clip(0)
    kept = seen.in_run.copy()
    kept[best] = True
    return RunMatches(*(column[kept] for column in seen)), list(runs), peptidoform


def _rows_of_group(psms: RowGroups, columns: list[str], wanted: tuple[int, Array]) -> pa.Table:
    return psms.read(wanted[0], columns).take(wanted[1])


def _rows_by_part(psms: RowGroups, rows: Array, columns: list[str]) -> Iterator[tuple[Array, pa.Table]]:
    """For each part of the file that holds any of `rows`, which of them, and those rows."""
    order = np.argsort(rows)
    parts = np.split(order, np.searchsorted(rows[order], psms.starts[1:-1]))
    inside = {group: own for group, own in enumerate(parts) if len(own)}
    wanted = ((group, rows[own] - psms.starts[group]) for group, own in inside.items())
    tables = in_order(partial(_rows_of_group, psms, columns), wanted, psms.memory(MATCH_BYTES))
    return zip(inside.values(), tables, strict=True)


def described(psms: RowGroups, rows: Array) -> pa.Table:
    parts = [
        (np.empty(0, np.int64), PSMS.schema.empty_table().select(DESCRIBED)),
        *_rows_by_part(psms, rows, DESCRIBED),
    ]
    table = pa.concat_tables(table for _, table in parts).take(np.argsort(np.concatenate([at for at, _ in parts])))
    if len(table) and not numbers(pc.list_value_length(table["residue_masses"])).any():
        cause = "its matches hold no fragments, as they came from .pin files"
        raise InputError(psms.path, cause, "Run `unbraid percolate` on candidates files")
    return table.combine_chunks()


def leading_starts(best: pa.Table) -> Array:
    """The residues in front of each peptide in the first protein of its group, or -1 where that is not known."""
    first = np.full(len(best), -1, np.int32)
    starts = flat_column(best["protein_starts"])[1]
    proteins = whole(best["proteins"])
    if len(starts) and len(starts) == len(names := pc.list_flatten(proteins)):
        row = numbers(pc.list_parent_indices(proteins))
        leader = pc.replace_substring_regex(best["protein_group"].take(row), ";.*", "")
        at = np.flatnonzero(numbers(pc.equal(accessions(names), leader).fill_null(False)))[::-1]
        first[row[at]] = starts[at]
    return first


def all_starts(best: pa.Table) -> pa.Array:
    """The same for each protein of `protein_ids`."""
    row, accession = protein_links(best, "protein_ids")
    found = np.full(len(row), -1, np.int32)
    starts = flat_column(best["protein_starts"])[1]
    proteins = whole(best["proteins"])
    if len(starts) and len(starts) == len(names := pc.list_flatten(proteins)):
        known = joined(pc.list_parent_indices(proteins), ";", accessions(names))
        place = numbers(pc.index_in(joined(row, ";", accession), known).fill_null(-1))
        found[place >= 0] = starts[place[place >= 0]]
    return list_column(starts_of(np.bincount(row, minlength=len(best))), found)


def replicate_spectra(psms: RowGroups, seen: RunMatches, most: int) -> tuple[Array, Array]:
    """A row of ion intensities for each of an entry's best few runs, the best first, and how many each entry has."""
    length = np.zeros(seen.entry.max(initial=-1) + 1, np.int64)
    length[seen.entry] = seen.length
    rank = ranks_in_groups(seen.entry, seen.score)
    kept = rank < most
    rank = rank[kept]
    entry = seen.entry[kept]
    ions = len(ION_SERIES) * np.maximum(length - 1, 0)
    spectra = np.zeros((most, ions.sum()), np.float32)
    first_ion = np.cumsum(ions) - ions
    for inside, table in _rows_by_part(psms, seen.row[kept], ["fragment_intensity"]):
        start, intensity = flat_column(table["fragment_intensity"])
        if np.any(np.diff(start) != (own := ions[entry[inside]])):
            raise InputError(psms.path, "its fragment intensities do not fit its peptides", "Search the runs again")
        place = gather_ranges(rank[inside] * spectra.shape[1] + first_ion[entry[inside]], own)
        spectra.ravel()[place] = np.where((intensity > 0) & (intensity < np.inf), intensity, 0)
    return spectra, np.bincount(entry, minlength=len(length))
