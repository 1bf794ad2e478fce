"""OpenSWATH's .pqp, an SQLite database, as the rows of a transition list."""

import sqlite3
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from unbraid.formats.libraries.sqlite_files import column_names, reading_database
from unbraid.formats.libraries.transition_columns import Block

BLOCK_ROWS = 200_000
NUMBER = pa.float64()
TEXT = pa.string()
# Ours, theirs and the type. Older files and those of other writers lack some.
PRECURSOR_COLUMNS = [
    ("mz", "PRECURSOR_MZ", NUMBER), ("charge", "CHARGE", NUMBER), ("retention", "LIBRARY_RT", NUMBER),
    ("mobility", "LIBRARY_DRIFT_TIME", NUMBER),
]  # fmt: skip
TRANSITION_COLUMNS = [
    ("fragment_mz", "PRODUCT_MZ", NUMBER), ("intensity", "LIBRARY_INTENSITY", NUMBER), ("type", "TYPE", TEXT),
    ("number", "ORDINAL", NUMBER), ("fragment_charge", "CHARGE", NUMBER), ("annotation", "ANNOTATION", TEXT),
    ("decoy", "DECOY", NUMBER), ("detecting", "DETECTING", NUMBER), ("identifying", "IDENTIFYING", NUMBER),
]  # fmt: skip


def _selected(database: sqlite3.Connection, table: str, columns: list[tuple[str, str, pa.DataType]]) -> str:
    known = {name.upper() for name in column_names(database, table)}
    return ", ".join(
        f"CAST(t.{name} AS {'TEXT' if kind == TEXT else 'REAL'})" if name in known else "NULL"
        for _, name, kind in columns
    )


def _columns(rows: list[tuple[object, ...]], kinds: list[pa.DataType]) -> list[pa.Array]:
    return [pa.array([row[at] for row in rows], kind) for at, kind in enumerate(kinds)]


def _by_peptide(database: sqlite3.Connection, table: str, column: str) -> dict[int, str]:
    if not column_names(database, table) or not column_names(database, f"PEPTIDE_{table}_MAPPING"):
        return {}
    query = f"SELECT PEPTIDE_ID, {column} FROM PEPTIDE_{table}_MAPPING JOIN {table} ON ID = {table}_ID"
    listed: dict[int, dict[str, None]] = {}
    for peptide, name in database.execute(query):
        if name not in (None, "", "NA"):  # OpenMS writes NA for a missing gene
            listed.setdefault(peptide, {})[str(name)] = None
    return {peptide: ";".join(names) for peptide, names in listed.items()}


def _precursors(database: sqlite3.Connection) -> Block:
    rows = database.execute(
        f"SELECT t.ID, p.ID, p.MODIFIED_SEQUENCE, {_selected(database, 'PRECURSOR', PRECURSOR_COLUMNS)} "
        "FROM PRECURSOR t JOIN PRECURSOR_PEPTIDE_MAPPING ON PRECURSOR_ID = t.ID JOIN PEPTIDE p ON p.ID = PEPTIDE_ID "
        "WHERE t.DECOY IS NOT 1"
    ).fetchall()
    names, _, kinds = zip(*PRECURSOR_COLUMNS, strict=True)
    columns = _columns(rows, [pa.int64(), pa.int64(), TEXT, *kinds])
    block = dict(zip(("group", "peptide", "modified_sequence", *names), columns, strict=True))
    peptides = block.pop("peptide").to_pylist()
    for key, table, column in (("protein_group", "PROTEIN", "PROTEIN_ACCESSION"), ("group_genes", "GENE", "GENE_NAME")):
        listed = _by_peptide(database, table, column)
        block[key] = pa.array([listed.get(peptide, "") for peptide in peptides], TEXT)
    return block


def pqp_blocks(path: Path) -> Iterator[Block]:
    with reading_database(path) as database:
        precursors = _precursors(database)
        by_id = pc.sort_indices(precursors["group"])
        ids = precursors["group"].take(by_id).to_numpy()
        transitions = database.execute(
            f"SELECT PRECURSOR_ID, {_selected(database, 'TRANSITION', TRANSITION_COLUMNS)} "
            "FROM TRANSITION_PRECURSOR_MAPPING JOIN TRANSITION t ON t.ID = TRANSITION_ID"
        )
        names, _, kinds = zip(*TRANSITION_COLUMNS, strict=True)
        while len(ids) and (rows := transitions.fetchmany(BLOCK_ROWS)):
            owner, *columns = _columns(rows, [pa.int64(), *kinds])
            place = ids.searchsorted(owner.to_numpy()).clip(max=len(ids) - 1)
            known = ids[place] == owner.to_numpy()
            block = {key: column.take(by_id.take(place[known])) for key, column in precursors.items()}
            yield block | {name: column.filter(known) for name, column in zip(names, columns, strict=True)}
