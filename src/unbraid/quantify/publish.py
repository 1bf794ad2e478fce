"""Publishing a study's quantities, a run at a time."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.formats.design.samplesheet import RunInput
from unbraid.formats.exports.matrices import PEPTIDE, PRECURSOR, PROTEIN, matrix_table
from unbraid.formats.exports.msstats import msstats_lines
from unbraid.formats.exports.mzidentml import MzIdentML
from unbraid.quantify.matrices import protein_labels, rolled_up, site_labels
from unbraid.quantify.rows import LibraryRows, SearchRows
from unbraid.runtime.files import file_stem, written_whole
from unbraid.runtime.kernels import Array
from unbraid.runtime.resources import map_in_order
from unbraid.tables.columns import flat_column, numbers, with_columns
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.parquet import Metadata, read_table, table_writer
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.quantities import CHANNELS, FRAGMENTS, QUANTITIES
from unbraid.tables.tsv import tsv_lines, write_tsv

LONG_TABLES = ("precursors.tsv", "proteins.tsv", "msstats.csv")
MATRICES = tuple(f"matrices/{level}.tsv" for level in ("precursors", "peptides", "proteins", "sites"))
FILES = ("precursors.parquet", *LONG_TABLES, *MATRICES)
OUTPUTS = (*FILES, "mzidentml")
ROW_ORDER = [("Protein.Group", "ascending"), ("Precursor.Id", "ascending")]


class Study(NamedTuple):
    runs: list[str]
    quantities: list[Path]
    entries: pa.Table
    rows: LibraryRows | SearchRows
    matrix: Array  # runs by entries, not normalised
    factors: Array
    design: Sequence[RunInput]
    metadata: Metadata


def identifications_file(run: str) -> str:
    return f"mzidentml/{file_stem(run)}.mzid"


def _write_matrices(paths: list[Path], study: Study) -> tuple[Array, Array, dict[str, int]]:
    """Returns the protein quantities, each entry's column in them, and the sizes of the matrices."""
    known, settings = study.rows.known, study.metadata["settings"]
    normalised = study.matrix * study.factors[:, None].astype(np.float32)
    member = np.flatnonzero((numbers(known["Global.Q.Value"]) <= settings["fdr"]) & normalised.any(axis=0))
    member = member[numbers(pc.sort_indices(known.take(member), ROW_ORDER))]
    labels = known.take(member)
    peptides, _, by_peptide = rolled_up(labels, ["Stripped.Sequence"], member, normalised)
    proteins, group, by_protein = rolled_up(labels, ["Protein.Group"], member, normalised)
    named = numbers(pc.not_equal(proteins["Protein.Group"], ""))
    passing = named & (numbers(proteins["Global.PG.Q.Value"]) <= settings["fdr"])
    sites, site_member = site_labels(study.entries, known, member, settings["min_site_confidence"])
    sites, _, by_site = rolled_up(sites, ["Protein.Group", "site", "Modification"], site_member, normalised)
    tables = (
        matrix_table(labels.select(PRECURSOR), study.runs, normalised[:, member]),
        matrix_table(peptides.select(PEPTIDE), study.runs, by_peptide),
        matrix_table(protein_labels(labels, proteins, group), study.runs, by_protein * passing),
        matrix_table(sites.drop_columns("site"), study.runs, by_site),
    )
    for path, table in zip(paths, tables, strict=True):
        write_tsv(path, table)
    column = pc.index_in(known["Protein.Group"], proteins["Protein.Group"].combine_chunks()).fill_null(len(proteins))
    sizes = {Path(name).stem: len(table) for name, table in zip(MATRICES, tables, strict=True)}
    return np.pad(by_protein * named, ((0, 0), (0, 1))), numbers(column), sizes


def _precursor_rows(study: Study, run: int, protein_quantity: Array) -> pa.Table:
    accepted = read_table(study.quantities[run], QUANTITIES)[0]
    accepted = accepted.filter(accepted["accepted"]).sort_by("entry")
    entry, identified = numbers(accepted["entry"]), numbers(accepted["identified"])
    rows, quantity = study.rows.of_run(study.runs[run], accepted), study.matrix[run, entry]
    apex, width = numbers(accepted["time"]) / 60, numbers(accepted["fwhm"]) / 60
    isotopes = flat_column(accepted["area"])[1].reshape(-1, CHANNELS)[:, FRAGMENTS:].sum(axis=1)
    quantities = {
        "Precursor.Quantity": quantity,
        "Precursor.Normalised": quantity * np.float32(study.factors[run]),
        "Ms1.Area": np.nan_to_num(isotopes),
        "PG.MaxLFQ": protein_quantity[entry],
    }
    # Scripts expect doubles. Going through text keeps a float32's few digits, where a cast would invent more.
    quantities = {name: pa.array(values).cast("string").cast("double") for name, values in quantities.items()}
    times = {"RT.Start": apex - width, "RT.Stop": apex + width, "FWHM": width}
    columns = {name: values.astype(np.float64).round(5) for name, values in times.items()}
    columns |= {"Matched": (~identified).astype(np.int64)}
    columns |= {"Match.Q.Value": pa.array(numbers(accepted["match_q"]), mask=identified)}
    for name, source in (("Lib.Q.Value", "q"), ("Lib.PG.Q.Value", "protein_q")):
        columns[name] = study.entries[source].take(entry)
    return with_columns(rows, quantities | columns | {"entry": entry, "measured_mz": accepted["measured_mz"]})


def _protein_rows(precursors: pa.Table, fdr: float) -> pa.Table:
    rows = precursors.filter(pc.not_equal(precursors["Protein.Group"], ""))
    group = group_numbers(rows, ["Protein.Group"])
    peptides = np.unique(group_numbers(rows, ["Protein.Group", "Stripped.Sequence"]), return_index=True)[1]
    table = rows.select(["Run", *PROTEIN, "PG.Q.Value", "Global.PG.Q.Value", "PG.MaxLFQ"])
    table = table.take(best_rows(group, -numbers(rows["PG.Q.Value"])))
    table = with_columns(table, {"N.Sequences": np.bincount(group[peptides]), "N.Precursors": np.bincount(group)})
    passing = np.minimum(numbers(table["PG.Q.Value"]), numbers(table["Global.PG.Q.Value"])) <= fdr
    return table.filter(passing).sort_by("Protein.Group")


def publish(out: Path, study: Study, threads: int | None) -> dict[str, int]:
    """Write every file of OUTPUTS, or none."""
    fdr, design = study.metadata["settings"]["fdr"], {run.name: run for run in study.design}
    counts = {"runs": len(study.runs), "rows": 0, "matched": 0}
    with ExitStack() as publishing:
        paths = {name: publishing.enter_context(written_whole(out / name)) for name in FILES}
        by_protein, column, sizes = _write_matrices([paths[name] for name in MATRICES], study)
        identifications = MzIdentML(study.entries, fdr) if study.metadata["searched"] else None
        names = (identifications_file(run) for run in study.runs if identifications)
        mzid = [publishing.enter_context(written_whole(out / name)) for name in names]

        def texts(run: int) -> tuple[pa.Table, list[bytes]]:
            rows, name = _precursor_rows(study, run, by_protein[run][column]), study.runs[run]
            if identifications:
                identifications.write(mzid[run], name, rows.filter(numbers(rows["MS2.Scan"]) > 0))
            rows = rows.drop_columns(["entry", "measured_mz"])
            passing = np.maximum(numbers(rows["Global.Q.Value"]), numbers(rows["Global.PG.Q.Value"])) <= fdr
            lines = [tsv_lines(table, header=run == 0) for table in (rows, _protein_rows(rows, fdr))]
            return rows, [*lines, msstats_lines(rows.filter(passing), name, design.get(name), header=run == 0)]

        with ExitStack() as writing:
            files, writer = [writing.enter_context(paths[name].open("wb")) for name in LONG_TABLES], None
            for rows, lines in map_in_order(texts, range(len(study.runs)), threads):
                writer = writer or writing.enter_context(
                    table_writer(paths["precursors.parquet"], PRECURSORS, study.metadata, rows.schema)
                )
                writer.write_table(rows)
                for file, text in zip(files, lines, strict=True):
                    file.write(text)
                counts["rows"] += len(rows)
                counts["matched"] += int(numbers(rows["Matched"]).sum())
    return counts | sizes
