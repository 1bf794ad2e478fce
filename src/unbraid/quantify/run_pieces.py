"""One run's pieces of the study's long tables, and its mzIdentML."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.formats.exports.msstats import msstats_lines
from unbraid.formats.exports.mzidentml import MzIdentML
from unbraid.quantify.long_tables import INTERNAL, PrecursorRows, protein_rows
from unbraid.quantify.rows import SITE_CONFIDENCE
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.runtime.tasks import side_by_side
from unbraid.tables.columns import numbers
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.splicing import write_piece
from unbraid.tables.tsv import tsv_lines

LONG_TABLES = ("precursors.tsv", "proteins.tsv", "msstats.csv")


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
class RunPieces(Shared):
    source: PrecursorRows
    for_msstats: Array  # for each reported precursor
    least_site_confidence: float
    folder: Path
    mzid: list[Path]
    identifications: MzIdentML | None = None

    def path(self, run: int, name: str) -> Path:
        return self.folder / f"{run}.{name}"

    def _write_text(self, rows: _Rows) -> None:
        lines = tsv_lines(rows.table.drop_columns(INTERNAL), header=rows.run == 0)
        self.path(rows.run, "precursors.tsv").write_bytes(lines)

    def _write_identifications(self, rows: _Rows) -> None:
        if self.identifications:
            searched = rows.table.filter(numbers(rows.table["MS2.Scan"]) > 0)
            self.identifications.write(self.mzid[rows.run], self.source.study.runs[rows.run], searched)

    def _write_table(self, rows: _Rows) -> None:
        write_piece(self.path(rows.run, "precursors.parquet"), PRECURSORS, rows.table.drop_columns(INTERNAL))

    def _write_proteins(self, rows: _Rows) -> None:
        study = self.source.study
        lines = tsv_lines(protein_rows(rows.table, study.fdr), header=rows.run == 0)
        self.path(rows.run, "proteins.tsv").write_bytes(lines)
        wanted = self.for_msstats[numbers(rows.table["precursor"])]
        with self.path(rows.run, "msstats.csv").open("wb") as file:
            for own in range(rows.run * study.channels, (rows.run + 1) * study.channels):
                is_tested = study.injections[own].role == study.protein_role
                table = rows.table.filter(wanted & (numbers(rows.table["injection"]) == own) & is_tested)
                file.write(msstats_lines(table, study.injections[own], header=own == 0))

    def write(self, run: int) -> Tally:
        study = self.source.study
        table = self.source.of_run(run)
        rows = _Rows(run, table)
        writers = self._write_text, self._write_identifications, self._write_table, self._write_proteins
        side_by_side(*(partial(writer, rows) for writer in writers), memory=study.run_memory // 2)
        precursor, injection = (numbers(table[name]) for name in ("precursor", "injection"))
        is_sure = (numbers(table[SITE_CONFIDENCE]) >= self.least_site_confidence) & (injection >= 0)
        localised = np.zeros((study.channels, len(self.for_msstats)), bool)
        localised[injection[is_sure] - run * study.channels, precursor[is_sure]] = True
        confidence = np.zeros(len(self.for_msstats), np.float32)
        np.fmax.at(confidence, precursor, numbers(table[SITE_CONFIDENCE]))
        return Tally(
            len(table), int(numbers(table["Matched"]).sum()), localised, confidence, table.drop_columns(INTERNAL).schema
        )
