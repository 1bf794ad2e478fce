"""Writing a study's tables."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.formats.exports.matrices import PEPTIDE, PRECURSOR, write_matrix
from unbraid.formats.exports.mzidentml import MzIdentML
from unbraid.quantify.comparisons import Comparer
from unbraid.quantify.long_tables import PrecursorRows
from unbraid.quantify.matrices import Level, protein_level
from unbraid.quantify.proteins import is_contaminant, is_reported_group, is_unshared
from unbraid.quantify.run_pieces import LONG_TABLES, RunPieces
from unbraid.quantify.samples import Samples
from unbraid.quantify.scaling import Normalisation
from unbraid.quantify.shares import Shares
from unbraid.quantify.shift_profile import shift_profile
from unbraid.quantify.site_labels import site_labels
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

MATRICES = ("precursors", "peptides", "proteins", "sites", "genes", "proteins_by_sample")
COMPARISONS = ("comparisons.tsv", "site_comparisons.tsv")
SHIFT_PROFILE = "matrices/shifts.tsv"
FILES = (
    "precursors.parquet",
    *LONG_TABLES,
    *(f"matrices/{name}.tsv" for name in MATRICES),
    SHIFT_PROFILE,
    *COMPARISONS,
)
OUTPUTS = (*FILES, "mzidentml")
COUNTS = ("rows", "matched", "precursors", "peptides", "genes", "proteins", "compared", "sites")
ROW_ORDER = [("Protein.Group", "ascending"), ("Precursor.Id", "ascending")]
CELL_BYTES = 2  # for each cell of the matrix, beside the blocks that are rolled up: its flag, and its group's value
BLOCK_BYTES = 300 * 2**20  # while a block is rolled up and written; from the arrays' sizes


def identifications_file(run: str) -> str:
    return f"mzidentml/{file_stem(run)}.mzid"


@dataclass(frozen=True)
class Publisher(Shared):
    study: Study
    shares: Shares
    matrix: Array  # injections by precursors, normalised
    minutes: Array
    normalisation: Normalisation
    samples: Samples
    comparer: Comparer
    settings: QuantifySettings
    fixed_mods: str | None
    in_source: Array  # for each precursor

    @property
    def _known(self) -> pa.Table:
        return self.study.reported.known

    @cached_property
    def _members(self) -> Array:
        """The precursors of the matrices, in their order."""
        member = np.flatnonzero((numbers(self._known["Global.Q.Value"]) <= self.study.fdr) & self.matrix.any(axis=0))
        return member[numbers(pc.sort_indices(self._known.take(member), ROW_ORDER))]

    def _counted(self, key: str) -> Array:
        """The precursors that count towards the quantity of their `key`."""
        named = numbers(pc.not_equal(self._known[key], "")) & ~self.in_source
        return named & (self.settings.shared_peptides | is_unshared(self._known, key, self.study.fdr))

    def _matrix(self, paths: dict[str, Path], name: str, level: Level, usable: Array | None = None) -> dict[str, int]:
        names = [own.name for own in self.study.injections]
        return {name: write_matrix(paths[f"matrices/{name}.tsv"], names, level.blocks(self.matrix, usable=usable))}

    def _compare(self, path: Path, labels: pa.Table, by_sample: Array) -> int:
        flags = pa.array(is_contaminant(labels, self.settings.contaminants))
        table = self.comparer.compared(labels.append_column("Contaminant", flags), by_sample)
        path.write_bytes(tsv_lines(table, header=True))
        return len(table)

    def _write_level(self, paths: dict[str, Path], name: str, columns: list[str]) -> dict[str, int]:
        """The last of the `columns` is the key."""
        labels = self._known.select(columns).take(self._members)
        return self._matrix(paths, name, Level.of(labels, columns[-1:], self._members))

    def _write_genes(self, paths: dict[str, Path]) -> dict[str, int]:
        member = self._members
        member = member[(self._counted("Genes") & is_reported_group(self._known, self.study.fdr))[member]]
        member = member[numbers(pc.sort_indices(self._known["Genes"].take(member)))]
        genes = Level.of(self._known.select(["Genes"]).take(member), ["Genes"], member)
        return self._matrix(paths, "genes", genes)

    def _proteins(self) -> tuple[Level, PrecursorRows]:
        level = protein_level(self._known, self._members, self._counted("Protein.Group"))
        column = numbers(pc.index_in(self._known["Protein.Group"], whole(level.labels["Protein.Group"])).fill_null(-1))
        of_precursors = self.minutes, is_contaminant(self._known, self.settings.contaminants), self.in_source, column
        return level, PrecursorRows(
            self.study, self.shares, self.normalisation, *of_precursors, level.whole(self.matrix)
        )

    def _write_proteins(self, paths: dict[str, Path], level: Level, source: PrecursorRows) -> dict[str, int]:
        by_injection = source.by_protein
        passing = is_reported_group(level.labels, self.study.fdr)
        only = self.samples.only_injections()
        by_sample = (by_injection[only] if only is not None else level.whole(self.matrix, self.samples))[:, passing]
        labels = level.labels.filter(passing).drop_columns("Global.PG.Q.Value")
        names = [own.name for own in self.study.injections]
        groups = labels.select(["Protein.Group"])
        count = write_matrix(paths["matrices/proteins.tsv"], names, [(labels, by_injection[:, passing])])
        write_matrix(paths["matrices/proteins_by_sample.tsv"], self.samples.names, [(groups, by_sample)])
        compared = self._compare(paths["comparisons.tsv"], labels.drop_columns(["N.Proteotypic.Sequences"]), by_sample)
        return {"proteins": count, "compared": compared}

    def _write_sites(self, paths: dict[str, Path], localised: Array) -> dict[str, int]:
        member = self._members[~self.in_source[self._members]]
        own = self.study.reported.entries.take(member), self._known.take(member)
        labels, holder = site_labels(*own, self.fixed_mods, self.study.labels)
        level = Level.of(labels, ["Protein.Group", "site", "Modification"], member[holder])
        level = Level(level.labels.drop_columns("site"), level.member, level.group)
        by_sample = np.zeros((len(self.samples.names), len(level.labels)), bool)
        if self.comparer.contrasts:
            by_sample = level.whole(self.matrix, self.samples, localised)
        self._compare(paths["site_comparisons.tsv"], level.labels, by_sample)
        return self._matrix(paths, "sites", level, localised)

    def _write_shifts(self, paths: dict[str, Path]) -> dict[str, int]:
        member = self._members
        rows = (row[member] for row in self.matrix)
        table = shift_profile(self._known.take(member), rows, self.in_source[member], self.study.injections)
        paths[SHIFT_PROFILE].write_bytes(tsv_lines(table, header=True))
        return {}

    def _for_msstats(self) -> Array:
        passing = numbers(self._known["Global.Q.Value"]) <= self.study.fdr
        return passing & self._counted("Protein.Group") & is_reported_group(self._known, self.study.fdr)

    def _write_long_tables(self, paths: dict[str, Path], pieces: RunPieces, metadata: Metadata) -> dict[str, int]:
        """And the sites, which count in a run only where its rows are sure of them."""
        runs = range(len(self.study.runs))
        localised = np.zeros(self.matrix.shape, bool)
        counts = {"rows": 0, "matched": 0}
        for run, tally in enumerate(in_order(pieces.write, iter(runs), self.study.run_memory)):
            localised[run * self.study.channels : (run + 1) * self.study.channels] = tally.localised
            counts["rows"] += tally.rows
            counts["matched"] += tally.matched
        tables = [[pieces.path(run, "precursors.parquet")] for run in runs]
        sites, *_ = side_by_side(
            partial(self._write_sites, paths, localised),
            partial(splice_table, paths["precursors.parquet"], PRECURSORS, metadata, tables, tally.schema),
            *(partial(splice_text, paths[name], [pieces.path(run, name) for run in runs]) for name in LONG_TABLES),
            memory=self._memory,
        )
        return counts | dict(sites)

    def _write_with_proteins(
        self, paths: dict[str, Path], mzid: list[Path], scratch: Path, metadata: Metadata
    ) -> dict[str, int]:
        """All that needs the proteins' quantities."""
        (level, source), for_msstats, *identifications = side_by_side(
            self._proteins,
            self._for_msstats,
            *([self._identifications] if mzid else []),
            memory=self._memory,
        )
        least = self.settings.min_site_confidence
        pieces = RunPieces(source, for_msstats, least, scratch, mzid, *identifications)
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
            paths = {name: publishing.enter_context(written_whole(out / name)) for name in FILES}
            names = (identifications_file(run) for run in self.study.runs if self.study.searched)
            mzid = [publishing.enter_context(written_whole(out / name)) for name in names]
            scratch = publishing.enter_context(scratch_beside(out / "pieces"))
            written = side_by_side(
                partial(self._write_with_proteins, paths, mzid, scratch, metadata),
                partial(self._write_level, paths, "peptides", PEPTIDE),
                partial(self._write_level, paths, "precursors", PRECURSOR),
                partial(self._write_genes, paths),
                partial(self._write_shifts, paths),
                memory=self._memory,
            )
        counts = {name: count for own in written for name, count in own.items()}
        return {"runs": len(self.study.runs)} | {name: counts[name] for name in COUNTS}
