"""One run's pieces of the study's tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.percolate import modifications, reports
from unbraid.percolate.entrapment import EntrapmentCounts
from unbraid.percolate.spelling import SPELT
from unbraid.percolate.study import KEY_BYTES, ScoredRun, Study
from unbraid.runtime.tasks import side_by_side
from unbraid.tables.columns import numbers, with_columns
from unbraid.tables.parquet import Metadata
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.psms import PSMS, RATE_COLUMNS, RUN_FIELDS
from unbraid.tables.splicing import write_piece
from unbraid.tables.tsv import tsv_lines

# Peptides seldom repeat within a run, and readers skip row groups only by run: more would only cost time.
PSM_OPTIONS: dict[str, Any] = {"use_dictionary": ["run", "fdr_class"], "write_statistics": ["run"]}
PRECURSOR_OPTIONS: dict[str, Any] = {"use_dictionary": ["Run", "FDR.Class"], "write_statistics": ["Run"]}
LONG_LISTS = ("fragment_intensity", "residue_masses")
# The columns of psms.parquet that come from the scored file, in sets that take about equally long to write.
CARRIED = (
    *([name] for name in LONG_LISTS),
    [name for name in pa.schema(RUN_FIELDS).names if name not in (*LONG_LISTS, *SPELT)],
)
SUMMARISED = [*modifications.COLUMNS, "decoy", "score", "fdr_class"]
COLUMN_BYTES = 1_400  # for each match, while one set is read and written; measured on simulated diaPASEF
REST_BYTES = 700  # for each match, while the reports are made; likewise


class Tally(NamedTuple):
    """What a run adds to the study's summaries."""

    summary: Metadata  # with the number of rows in each report
    shifted: pa.Table
    entrapment: EntrapmentCounts


@dataclass(frozen=True)
class RunPieces:
    run: ScoredRun
    folder: Path
    fdr: float
    is_first: bool  # its texts have the headers
    has_own_psms: bool

    def text(self, name: str) -> Path:
        return self.folder / f"{name}.tsv"

    def tables(self, name: str) -> list[Path]:
        """The pieces that are written, of "psms", "passing" or "precursors"."""
        return sorted(self.folder.glob(f"{name}.*.parquet"))

    def _write_psms(self, table: pa.Table) -> None:
        name = table.column_names[0]
        table = table.cast(pa.schema(map(PSMS.schema.field, table.column_names)))
        write_piece(self.folder / f"psms.{name}.parquet", PSMS, table, **PSM_OPTIONS)
        if self.has_own_psms:
            passing = table.filter(numbers(self.run.read(["precursor_q"])["precursor_q"]) <= self.fdr)
            write_piece(self.folder / f"passing.{name}.parquet", PSMS, passing, **PSM_OPTIONS)

    def write_carried(self, columns: Sequence[str]) -> None:
        self._write_psms(self.run.read(columns))

    def _write_added(self, columns: Callable[[ScoredRun], Mapping[str, Any]]) -> dict[str, pa.ChunkedArray]:
        """Returns those that the reports need."""
        table = pa.table(columns(self.run))
        self._write_psms(table)
        return {name: table[name] for name in table.column_names if name in reports.COLUMNS}

    def _write_text(self, name: str, table: pa.Table) -> None:
        self.text(name).write_bytes(tsv_lines(table, header=self.is_first))

    def _write_precursors(self, table: pa.Table) -> None:
        write_piece(self.folder / "precursors.all.parquet", PRECURSORS, table, **PRECURSOR_OPTIONS)

    def _summarise(self, precursors: pa.Table) -> tuple[pa.Table, EntrapmentCounts]:
        """`precursors` pass the loosest claim."""
        entrapment = EntrapmentCounts(self.fdr)
        entrapment.add(precursors)
        accepted = precursors.select(modifications.COLUMNS).filter(pc.field("precursor_q") <= self.fdr).combine_chunks()
        sites = modifications.site_table(accepted)
        self.text("site_header").write_bytes(tsv_lines(sites.schema.empty_table(), header=True))
        self.text("sites").write_bytes(tsv_lines(sites, header=False))
        return modifications.shifted_precursors(accepted, self._spectra), entrapment

    def _spectra(self) -> pa.ChunkedArray:
        return self.run.read(["fragment_intensity"])["fragment_intensity"]

    def _psms(self, study: Study) -> pa.Table:
        """Write the columns that the study adds. Returns what the reports need, of every match."""
        if self.run.is_joined:  # only the study tells which of its matches are published
            for columns in CARRIED:
                self.write_carried([name for name in columns if name not in RATE_COLUMNS or name.startswith("psm_")])
        stored = [name for columns in CARRIED for name in columns if name in (*reports.COLUMNS, *SUMMARISED)]
        adding = study.protein_columns, study.entry_columns, study.psm_columns
        psms, *added = side_by_side(
            partial(self.run.read, stored),
            *(partial(self._write_added, columns) for columns in adding),
            memory=self.run.memory(2 * KEY_BYTES),
        )
        return with_columns(psms, {name: column for columns in added for name, column in columns.items()})

    def write_rest(self, study: Study) -> Tally:
        """All but the carried columns of a single run."""
        psms = self._psms(study)
        psms = with_columns(psms, {"row": np.arange(len(psms))})
        loosest = reports.target_precursors(psms.select(SUMMARISED), max(EntrapmentCounts(self.fdr).claims))
        tables = reports.report_tables(psms, self.fdr)
        del psms
        *_, summaries = side_by_side(
            *(partial(self._write_text, name, tables[name]) for name in ("precursors", "psms", "peptides", "proteins")),
            partial(self._write_precursors, tables["precursors"]),
            partial(self._summarise, loosest),
            memory=self.run.memory(KEY_BYTES),
        )
        return Tally(self.run.summary | {name: len(table) for name, table in tables.items()}, *summaries)
