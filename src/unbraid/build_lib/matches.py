"""The accepted matches of a study, read in parts so that memory follows the library and not the spectra."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.errors import InputError
from unbraid.runtime.kernels import Array, gather_ranges
from unbraid.tables.candidates import ION_SERIES, accessions
from unbraid.tables.columns import flat_column, joined, numbers, whole
from unbraid.tables.groups import best_rows, group_numbers, ranks_in_groups
from unbraid.tables.numbering import Numbering
from unbraid.tables.parquet import open_table, reading
from unbraid.tables.psms import PSMS

PRECURSOR_KEYS = ["modified_sequence", "charge"]
SEEN = ["run", "modified_sequence", "charge", "time", "mobility", "score", "precursor_q", "global_precursor_q", "decoy"]
DESCRIBED = [
    "run", "spectrum", "time", "mobility", "sequence", "modified_sequence", "charge", "theoretical_mz",
    "residue_masses", "global_precursor_q", "global_precursor_pep", "global_protein_group_q", "protein_group",
    "protein_ids", "group_names", "group_genes", "proteotypic", "proteins", "protein_starts",
]  # fmt: skip


class Sightings(NamedTuple):
    """The best match of each accepted precursor in each run."""

    row: Array  # in the file
    entry: Array
    run: Array
    time: Array
    mobility: Array
    score: Array
    in_run: Array  # passes in its run, and not only in the study


def _parts(path: Path, columns: list[str]) -> Iterator[tuple[int, pa.Table]]:
    with open_table(path, PSMS)[0] as file, reading(path, PSMS):
        first = 0
        for part in range(file.num_row_groups):
            table = file.read_row_group(part, columns, use_threads=False).replace_schema_metadata()
            yield first, table
            first += len(table)


def _passing(table: pa.Table, fdr: float) -> Array:
    """The row of each precursor's best match in each run of a part, if it passes study-wide.

    Passing in some run is not enough: each run adds false precursors of its own, and they would pile up.
    """
    rows = np.flatnonzero(numbers(table["global_precursor_q"]) <= fdr)
    table = table.take(rows)
    return rows[best_rows(group_numbers(table, ["run", *PRECURSOR_KEYS, "decoy"]), numbers(table["score"]))]


def _first_seen(numbering: Numbering, table: pa.Table) -> tuple[Array, pa.Table]:
    """The rows' numbers, and the keys that are new, in order of number."""
    known, number = numbering.count, numbering.of(table)
    new = np.flatnonzero(number >= known)
    return number.astype(np.int32), table.select(numbering.keys).take(new[np.unique(number[new], return_index=True)[1]])


def sightings(path: Path, fdr: float) -> tuple[Sightings, list[str], Array]:
    """Entries are numbered in the order of their names. A precursor that passes only study-wide has its best match.

    Also returns the runs' names, and in how many runs each decoy that passes study-wide is found.
    """
    precursors, runs, parts = Numbering(PRECURSOR_KEYS), Numbering(["run"]), []
    names, run_names, decoys = [], [], []
    for first, table in chain([(0, PSMS.schema.empty_table().select(SEEN))], _parts(path, SEEN)):
        rows = _passing(table, fdr)
        table, is_decoy = table.take(rows), numbers(table["decoy"])[rows]
        decoys.append(table.filter(is_decoy))
        table, rows = table.filter(~is_decoy), rows[~is_decoy]
        (entry, new), (run, new_runs) = _first_seen(precursors, table), _first_seen(runs, table)
        names.append(joined(new["modified_sequence"], " ", new["charge"]))
        run_names += new_runs["run"].to_pylist()
        time, mobility, score = (numbers(table[name]) for name in ("time", "mobility", "score"))
        parts.append(Sightings(first + rows, entry, run, time, mobility, score, numbers(table["precursor_q"]) <= fdr))
    seen = Sightings(*map(np.concatenate, zip(*parts, strict=True)))
    del parts
    place = np.argsort(numbers(pc.sort_indices(pa.chunked_array(names)))).astype(np.int32)
    seen, kept = seen._replace(entry=place[seen.entry]), seen.in_run.copy()
    kept[best_rows(seen.entry, seen.score)] = True
    decoy = pa.concat_tables(decoys)
    decoy_runs = np.bincount(group_numbers(decoy, PRECURSOR_KEYS), numbers(decoy["precursor_q"]) <= fdr)
    return Sightings(*(column[kept] for column in seen)), run_names, decoy_runs


def _rows_by_part(path: Path, rows: Array, columns: list[str]) -> Iterator[tuple[Array, pa.Table]]:
    """For each part of the file, which of `rows` lie in it, and those rows."""
    order = np.argsort(rows)
    rising = rows[order]
    for first, table in _parts(path, columns):
        inside = order[slice(*np.searchsorted(rising, [first, first + len(table)]))]
        yield inside, table.take(rows[inside] - first)


def described(path: Path, rows: Array) -> pa.Table:
    parts = [
        (np.empty(0, np.int64), PSMS.schema.empty_table().select(DESCRIBED)),
        *_rows_by_part(path, rows, DESCRIBED),
    ]
    table = pa.concat_tables(table for _, table in parts).take(np.argsort(np.concatenate([at for at, _ in parts])))
    if len(table) and not numbers(pc.list_value_length(table["residue_masses"])).any():
        cause = "its matches hold no fragments, as they came from .pin files"
        raise InputError(path, cause, "Run `unbraid percolate` on candidates files")
    return table.combine_chunks()


def leading_starts(best: pa.Table) -> Array:
    """The residues in front of each peptide in the first protein of its group, or -1 where that is not known."""
    first, starts = np.full(len(best), -1, np.int32), flat_column(best["protein_starts"])[1]
    proteins = whole(best["proteins"])
    if len(starts) and len(starts) == len(names := pc.list_flatten(proteins)):
        row = numbers(pc.list_parent_indices(proteins))
        leader = pc.replace_substring_regex(best["protein_group"].take(row), ";.*", "")
        at = np.flatnonzero(numbers(pc.equal(accessions(names), leader).fill_null(False)))[::-1]
        first[row[at]] = starts[at]
    return first


def replicate_spectra(path: Path, seen: Sightings, length: Array, most: int) -> tuple[Array, Array]:
    """A row of ion intensities for each of an entry's best few runs, the best first, and how many each entry has."""
    rank = ranks_in_groups(seen.entry, seen.score)
    kept = rank < most
    rank, entry, ions = rank[kept], seen.entry[kept], len(ION_SERIES) * np.maximum(length - 1, 0)
    spectra, first_ion = np.zeros((most, ions.sum()), np.float32), np.cumsum(ions) - ions
    for inside, table in _rows_by_part(path, seen.row[kept], ["fragment_intensity"]):
        start, intensity = flat_column(table["fragment_intensity"])
        if np.any(np.diff(start) != (own := ions[entry[inside]])):
            raise InputError(path, "its fragment intensities do not fit its peptides", "Search the runs again")
        place = np.repeat(rank[inside], own), gather_ranges(first_ion[entry[inside]], own)
        spectra[place] = np.nan_to_num(intensity, posinf=0).clip(0)
    return spectra, np.bincount(entry, minlength=len(length))
