"""Writing a study's tables."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.formats.exports.h5ad import observations, write_h5ad
from unbraid.formats.exports.matrices import PEPTIDE, PRECURSOR, write_matrix
from unbraid.formats.exports.mzidentml import MzIdentML
from unbraid.quantify.comparisons import Comparer, Features
from unbraid.quantify.facts import Facts
from unbraid.quantify.fragment_rows import FRAGMENT_FILE
from unbraid.quantify.ligands import LIGAND_FILES, write_ligands
from unbraid.quantify.long_tables import PrecursorRows
from unbraid.quantify.matrices import Level, protein_level
from unbraid.quantify.peptide_tables import PEPTIDE_FILES, PeptideTables
from unbraid.quantify.proteins import is_reported_group
from unbraid.quantify.run_pieces import LONG_TABLES, Names, RunPieces
from unbraid.quantify.scaling import Normalisation
from unbraid.quantify.shares import Shares
from unbraid.quantify.shift_profile import shift_profile
from unbraid.quantify.study import Study
from unbraid.runtime.files import file_stem, scratch_beside, written_whole
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.runtime.tasks import in_order, side_by_side
from unbraid.settings import QuantifySettings
from unbraid.tables.columns import numbers, whole
from unbraid.tables.parquet import Metadata
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.splicing import splice_table, splice_text
from unbraid.tables.tsv import tsv_lines

MATRICES = ("precursors", "peptides", "proteins", "genes", "proteins_by_sample", "shifts")
FILES = (
    "precursors.parquet", *LONG_TABLES, *(f"matrices/{name}.tsv" for name in MATRICES), "runs.tsv", "comparisons.tsv",
    "condition_tests.tsv", "reported.fasta", "matrices/proteins.h5ad", *PEPTIDE_FILES, *LIGAND_FILES,
)  # fmt: skip
OUTPUTS = (*FILES, FRAGMENT_FILE, "mzidentml")
COUNTS = ("rows", "matched", "precursors", "peptides", "genes", "proteins", "compared", "sites")
ROW_ORDER = [("Protein.Group", "ascending"), ("Precursor.Id", "ascending")]
CELL_BYTES = 2  # for each cell of the matrix, beside the blocks that are rolled up: its flag, and its group's value
BLOCK_BYTES = 300 * 2**20  # while a block is rolled up and written; from the arrays' sizes


def identifications_file(run: str) -> str:
    return f"mzidentml/{file_stem(run)}.mzid"


@dataclass(frozen=True)
class Publisher(Shared):
    facts: Facts
    shares: Shares
    matrix: Array  # injections by precursors, normalised
    minutes: Array
    normalisation: Normalisation
    of_peptides: Comparer
    of_proteins: Comparer  # another one where there are unenriched runs
    fixed_mods: str | None

    @property
    def study(self) -> Study:
        return self.facts.study

    @property
    def settings(self) -> QuantifySettings:
        return self.facts.settings

    @property
    def _known(self) -> pa.Table:
        return self.facts.known

    @cached_property
    def _members(self) -> Array:
        """The precursors of the matrices, in their order."""
        member = np.flatnonzero((numbers(self._known["Global.Q.Value"]) <= self.study.fdr) & self.matrix.any(axis=0))
        return member[numbers(pc.sort_indices(self._known.take(member), ROW_ORDER))]

    @cached_property
    def _peptide_tables(self) -> PeptideTables:
        compared = self.of_peptides, self.of_proteins.samples
        return PeptideTables(self.facts, self.matrix, self._members, *compared, self.fixed_mods)

    def _matrix(self, paths: dict[str, Path], name: str, level: Level) -> dict[str, int]:
        names = [own.name for own in self.study.injections]
        return {name: write_matrix(paths[f"matrices/{name}.tsv"], names, level.blocks(self.matrix))}

    def _write_runs(self, paths: dict[str, Path]) -> dict[str, int]:
        injections = self.study.injections
        fields = "run", "channel", "sample", "condition", "role"
        columns: dict[str, Any] = {name.capitalize(): [getattr(own, name) for own in injections] for name in fields}
        columns["Precursors"] = [np.count_nonzero(row[self._members]) for row in self.matrix]
        paths["runs.tsv"].write_bytes(
            tsv_lines(pa.table(columns | {"Run.Failed": self.normalisation.failed}), header=True)
        )
        return {}

    def _write_sequences(self, paths: dict[str, Path]) -> dict[str, int]:
        paths["reported.fasta"].write_bytes(self.facts.places.fasta())
        return {}

    def _write_level(self, paths: dict[str, Path], name: str, columns: list[str]) -> dict[str, int]:
        """The last of the `columns` is the key."""
        labels = self._known.select(columns).take(self._members)
        return self._matrix(paths, name, Level.of(labels, columns[-1:], self._members))

    def _write_genes(self, paths: dict[str, Path]) -> dict[str, int]:
        member = self._members
        member = member[(self.facts.counted("Genes") & is_reported_group(self._known, self.study.fdr))[member]]
        member = member[numbers(pc.sort_indices(self._known["Genes"].take(member)))]
        genes = Level.of(self._known.select(["Genes"]).take(member), ["Genes"], member)
        return self._matrix(paths, "genes", genes)

    def _proteins(self) -> tuple[Level, PrecursorRows]:
        level = protein_level(self._known, self._members, self.facts.counted("Protein.Group"))
        column = numbers(pc.index_in(self._known["Protein.Group"], whole(level.labels["Protein.Group"])).fill_null(-1))
        of_precursors = self.minutes, self.facts.of_precursors(), self.facts.of_proteins(), column
        return level, PrecursorRows(
            self.study, self.shares, self.normalisation, *of_precursors, level.whole(self.matrix)
        )

    def _compare_proteins(
        self, paths: dict[str, Path], labels: pa.Table, by_sample: Array, source: PrecursorRows
    ) -> int:
        first = pc.index_in(labels["Protein.Group"], whole(self._known["Protein.Group"]))
        labels = labels.append_column("Contaminant", pa.array(self.facts.contaminants.of_groups(labels)[0]))
        features = Features(labels, by_sample, numbers(labels["N.Sequences"]) >= self.settings.min_peptides)
        table, rows = self.of_proteins.compared(features)
        table = table.append_column("Description", source.of_proteins["Description"].take(first).take(rows))
        paths["comparisons.tsv"].write_bytes(tsv_lines(table, header=True))
        paths["condition_tests.tsv"].write_bytes(tsv_lines(self.of_proteins.over_conditions(features), header=True))
        return len(table)

    def _write_proteins(self, paths: dict[str, Path], level: Level, source: PrecursorRows) -> dict[str, int]:
        samples = self.of_proteins.samples
        by_injection = source.by_protein
        passing = is_reported_group(level.labels, self.study.fdr)
        only = samples.only_injections()
        by_sample = (by_injection[only] if only is not None else level.whole(self.matrix, samples))[:, passing]
        labels = level.labels.filter(passing).drop_columns("Global.PG.Q.Value")
        names = [own.name for own in self.study.injections]
        groups = labels.select(["Protein.Group"])
        count = write_matrix(paths["matrices/proteins.tsv"], names, [(labels, by_injection[:, passing])])
        runs = observations(self.study.injections, self.normalisation.failed)
        write_h5ad(paths["matrices/proteins.h5ad"], runs, labels, by_injection[:, passing])
        write_matrix(paths["matrices/proteins_by_sample.tsv"], samples.names, [(groups, by_sample)])
        labels = labels.drop_columns(["N.Proteotypic.Sequences"])
        return {"proteins": count, "compared": self._compare_proteins(paths, labels, by_sample, source)}

    def _write_shifts(self, paths: dict[str, Path]) -> dict[str, int]:
        member = self._members
        rows = (row[member] for row in self.matrix)
        table = shift_profile(self._known.take(member), rows, self.facts.in_source[member], self.study.injections)
        paths["matrices/shifts.tsv"].write_bytes(tsv_lines(table, header=True))
        return {}

    def _for_msstats(self) -> Array:
        passing = numbers(self._known["Global.Q.Value"]) <= self.study.fdr
        return passing & self.facts.counted("Protein.Group") & is_reported_group(self._known, self.study.fdr)

    def _write_long_tables(self, paths: dict[str, Path], pieces: RunPieces, metadata: Metadata) -> dict[str, int]:
        """And the sites, which count in a run only where its rows are sure of them."""
        runs = range(len(self.study.runs))
        localised = np.zeros(self.matrix.shape, bool)
        confidence = np.zeros(self.matrix.shape[1])
        counts = {"rows": 0, "matched": 0}
        for run, tally in enumerate(in_order(pieces.write, iter(runs), self.study.run_memory)):
            localised[run * self.study.channels : (run + 1) * self.study.channels] = tally.localised
            confidence = np.maximum(confidence, tally.confidence)
            counts["rows"] += tally.rows
            counts["matched"] += tally.matched
        tables = [[pieces.path(run, "precursors.parquet")] for run in runs]
        sites, *_ = side_by_side(
            partial(self._peptide_tables.write_sites, paths, localised, confidence),
            partial(splice_table, paths["precursors.parquet"], PRECURSORS, metadata, tables, tally.schema),
            *(partial(splice_text, paths[name], [pieces.path(run, name) for run in runs]) for name in LONG_TABLES),
            partial(pieces.splice_fragments, paths.get(FRAGMENT_FILE)),
            memory=self._memory,
        )
        return counts | dict(sites)

    def _write_with_proteins(
        self, paths: dict[str, Path], mzid: list[Path], scratch: Path, metadata: Metadata
    ) -> dict[str, int]:
        """All that needs the proteins' quantities."""
        (level, source), for_msstats, names, *identifications = side_by_side(
            self._proteins,
            self._for_msstats,
            partial(Names.of, self.facts, self.fixed_mods),
            *([self._identifications] if mzid else []),
            memory=self._memory,
        )
        pieces = RunPieces(source, for_msstats, names, self.settings, scratch, mzid, *identifications)
        rows, proteins = side_by_side(
            partial(self._write_long_tables, paths, pieces, metadata),
            partial(self._write_proteins, paths, level, source),
            memory=self._memory,
        )
        return dict(rows | proteins)

    def _identifications(self) -> MzIdentML:
        return MzIdentML(self.study.rows.entries, self.study.fdr)

    @property
    def _memory(self) -> int:
        return max(BLOCK_BYTES, self.study.run_memory) + CELL_BYTES * self.matrix.size

    def publish(self, out: Path, metadata: Metadata) -> dict[str, int]:
        """Write every file of OUTPUTS, or none."""
        with ExitStack() as publishing:
            files = [*FILES, *[FRAGMENT_FILE] * self.settings.fragment_quantities]
            paths = {name: publishing.enter_context(written_whole(out / name)) for name in files}
            names = (identifications_file(run) for run in self.study.runs if self.study.searched)
            mzid = [publishing.enter_context(written_whole(out / name)) for name in names]
            scratch = publishing.enter_context(scratch_beside(out / "pieces"))
            written = side_by_side(
                partial(self._write_with_proteins, paths, mzid, scratch, metadata),
                partial(self._write_level, paths, "peptides", PEPTIDE),
                partial(self._write_level, paths, "precursors", PRECURSOR),
                partial(self._write_genes, paths),
                partial(self._write_shifts, paths),
                partial(self._write_runs, paths),
                partial(self._write_sequences, paths),
                partial(self._peptide_tables.write_peptides, paths),
                partial(self._peptide_tables.write_cleavages, paths),
                partial(write_ligands, paths, self.facts, self._members),
                memory=self._memory,
            )
        counts = {name: count for own in written for name, count in own.items()}
        return {"runs": len(self.study.runs)} | {name: counts[name] for name in COUNTS}
