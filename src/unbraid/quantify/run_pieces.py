"""One run's pieces of the study's long tables, and its mzIdentML."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.formats.exports.msstats import msstats_lines
from unbraid.formats.exports.mzidentml import MzIdentML
from unbraid.formats.exports.skyline import boundary_lines, skyline_sequences
from unbraid.quantify.facts import Facts
from unbraid.quantify.fragment_rows import FRAGMENT_FILE, fragment_rows
from unbraid.quantify.long_tables import INTERNAL, PrecursorRows, protein_rows
from unbraid.quantify.rows import SITE_CONFIDENCE, SearchRows
from unbraid.quantify.site_names import site_names
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.runtime.tasks import side_by_side
from unbraid.settings import QuantifySettings
from unbraid.tables.columns import numbers, with_columns
from unbraid.tables.fragment_quantities import FRAGMENT_QUANTITIES
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.splicing import splice_table, write_piece
from unbraid.tables.tsv import tsv_lines

LONG_TABLES = ("precursors.tsv", "proteins.tsv", "msstats.csv", "msstats_ptm.csv", "skyline_boundaries.tsv")


class Tally(NamedTuple):
    rows: int
    matched: int
    localised: Array  # by channel and precursor, where the sites are sure enough
    confidence: Array  # of each precursor's sites; 0 without a row
    schema: pa.Schema


@dataclass(frozen=True)
class _Rows(Shared):
    run: int
    table: pa.Table


@dataclass(frozen=True)
class Names(Shared):
    """What other programs call each reported precursor."""

    msstats_ptm: pa.Array
    skyline: pa.Array

    @staticmethod
    def of(facts: Facts, fixed_mods: str | None) -> "Names":
        return Names(site_names(facts, fixed_mods), skyline_sequences(facts.study.reported.entries))


@dataclass(frozen=True)
class RunPieces(Shared):
    source: PrecursorRows
    for_msstats: Array  # for each reported precursor
    names: Names
    settings: QuantifySettings
    folder: Path
    mzid: list[Path]
    identifications: MzIdentML | None = None

    def path(self, run: int, name: str) -> Path:
        return self.folder / f"{run}.{name}"

    def _write_text(self, rows: _Rows) -> None:
        lines = tsv_lines(rows.table.drop_columns(INTERNAL), header=rows.run == 0)
        self.path(rows.run, "precursors.tsv").write_bytes(lines)

    def _write_identifications(self, rows: _Rows) -> None:
        study = self.source.study
        if self.identifications and isinstance(study.rows, SearchRows):
            run = study.runs[rows.run]
            searched = rows.table.filter(numbers(rows.table["MS2.Scan"]) > 0)
            self.identifications.write(self.mzid[rows.run], run, searched, study.rows.summaries.get(run, {}))

    def _write_table(self, rows: _Rows) -> None:
        write_piece(self.path(rows.run, "precursors.parquet"), PRECURSORS, rows.table.drop_columns(INTERNAL))

    def _write_proteins(self, rows: _Rows) -> None:
        study = self.source.study
        lines = tsv_lines(protein_rows(rows.table, study.fdr), header=rows.run == 0)
        self.path(rows.run, "proteins.tsv").write_bytes(lines)

    def _write_long_csv(self, run: int, name: str, table: pa.Table) -> None:
        study = self.source.study
        table = table.filter(self.for_msstats[numbers(table["precursor"])])
        with self.path(run, name).open("wb") as file:
            for own in range(run * study.channels, (run + 1) * study.channels):
                of_injection = table.filter(numbers(table["injection"]) == own)
                file.write(msstats_lines(of_injection, study.injections[own], header=own == 0))

    def _is_localised(self, table: pa.Table) -> Array:
        return numbers(table[SITE_CONFIDENCE]) >= self.settings.min_site_confidence

    def _write_for_others(self, rows: _Rows) -> None:
        table = rows.table
        study = self.source.study
        role = study.injections[rows.run * study.channels].role
        self._write_long_csv(rows.run, "msstats.csv", table if role == study.protein_role else table.slice(0, 0))
        sure = table.filter(self._is_localised(table) & (numbers(table["In.Source"]) == 0) & (role == "sample"))
        sites = with_columns(sure, {"Protein.Group": self.names.msstats_ptm.take(sure["precursor"])})
        self._write_long_csv(rows.run, "msstats_ptm.csv", sites)
        lines = boundary_lines(table, self.names.skyline, header=rows.run == 0)
        self.path(rows.run, "skyline_boundaries.tsv").write_bytes(lines)

    def _write_fragments(self, rows: _Rows) -> None:
        table = fragment_rows(self.source, rows.run, rows.table)
        write_piece(self.path(rows.run, FRAGMENT_FILE), FRAGMENT_QUANTITIES, table)

    def splice_fragments(self, path: Path | None) -> None:
        """Join the pieces of all runs, if a `path` is given."""
        if path:
            pieces = [[self.path(run, FRAGMENT_FILE)] for run in range(len(self.source.study.runs))]
            splice_table(path, FRAGMENT_QUANTITIES, {}, pieces)

    def write(self, run: int) -> Tally:
        study = self.source.study
        table = self.source.of_run(run)
        rows = _Rows(run, table)
        writers = [self._write_text, self._write_identifications, self._write_table, self._write_proteins]
        writers += [self._write_for_others, *[self._write_fragments] * self.settings.fragment_quantities]
        side_by_side(*(partial(writer, rows) for writer in writers), memory=study.run_memory // 2)
        precursor, injection = (numbers(table[name]) for name in ("precursor", "injection"))
        is_sure = self._is_localised(table) & (injection >= 0)
        localised = np.zeros((study.channels, len(self.for_msstats)), bool)
        localised[injection[is_sure] - run * study.channels, precursor[is_sure]] = True
        confidence = np.zeros(len(self.for_msstats), np.float32)
        np.fmax.at(confidence, precursor, numbers(table[SITE_CONFIDENCE]))
        return Tally(
            len(table), int(numbers(table["Matched"]).sum()), localised, confidence, table.drop_columns(INTERNAL).schema
        )
