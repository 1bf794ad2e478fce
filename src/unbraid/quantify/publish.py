"""Writing a study's tables."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.formats.exports.matrices import PEPTIDE, PRECURSOR, write_matrix
from unbraid.formats.exports.msstats import msstats_lines
from unbraid.formats.exports.mzidentml import MzIdentML
from unbraid.quantify.comparisons import Comparer
from unbraid.quantify.long_tables import INTERNAL, PrecursorRows, protein_rows
from unbraid.quantify.matrices import Level, protein_level
from unbraid.quantify.proteins import is_contaminant, is_reported_group, is_unshared
from unbraid.quantify.rows import SITE_CONFIDENCE
from unbraid.quantify.samples import Samples
from unbraid.quantify.scaling import Normalisation
from unbraid.quantify.site_labels import site_labels
from unbraid.quantify.study import Study
from unbraid.runtime.files import file_stem, written_whole
from unbraid.runtime.kernels import Array
from unbraid.runtime.resources import map_in_order
from unbraid.settings import QuantifySettings
from unbraid.tables.columns import numbers, whole
from unbraid.tables.parquet import Metadata, table_writer
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.tsv import tsv_lines

LONG_TABLES = ("precursors.tsv", "proteins.tsv", "msstats.csv")
MATRICES = ("precursors", "peptides", "proteins", "sites", "genes", "proteins_by_sample")
COMPARISONS = ("comparisons.tsv", "site_comparisons.tsv")
FILES = ("precursors.parquet", *LONG_TABLES, *(f"matrices/{name}.tsv" for name in MATRICES), *COMPARISONS)
OUTPUTS = (*FILES, "mzidentml")
ROW_ORDER = [("Protein.Group", "ascending"), ("Precursor.Id", "ascending")]


def identifications_file(run: str) -> str:
    return f"mzidentml/{file_stem(run)}.mzid"


@dataclass(frozen=True)
class Publisher:
    study: Study
    matrix: Array  # injections by precursors, normalised
    minutes: Array
    normalisation: Normalisation
    samples: Samples
    comparer: Comparer
    settings: QuantifySettings
    fixed_mods: str | None
    threads: int | None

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
        named = numbers(pc.not_equal(self._known[key], ""))
        return named & (self.settings.shared_peptides | is_unshared(self._known, key, self.study.fdr))

    def _matrix(self, paths: dict[str, Path], name: str, level: Level, usable: Array | None = None) -> dict[str, int]:
        names = [own.name for own in self.study.injections]
        return {name: write_matrix(paths[f"matrices/{name}.tsv"], names, level.blocks(self.matrix, usable=usable))}

    def _compare(self, path: Path, labels: pa.Table, by_sample: Array) -> int:
        flags = pa.array(is_contaminant(labels, self.settings.contaminants))
        table = self.comparer.compared(labels.append_column("Contaminant", flags), by_sample)
        path.write_bytes(tsv_lines(table, header=True))
        return len(table)

    def _write_precursors(self, paths: dict[str, Path]) -> dict[str, int]:
        member, labels = self._members, self._known.take(self._members)
        counts = self._matrix(paths, "precursors", Level.of(labels.select(PRECURSOR), ["Precursor.Id"], member))
        counts |= self._matrix(paths, "peptides", Level.of(labels.select(PEPTIDE), ["Stripped.Sequence"], member))
        member = member[(self._counted("Genes") & is_reported_group(self._known, self.study.fdr))[member]]
        member = member[numbers(pc.sort_indices(self._known["Genes"].take(member)))]
        genes = Level.of(self._known.select(["Genes"]).take(member), ["Genes"], member)
        return counts | self._matrix(paths, "genes", genes)

    def _write_proteins(self, paths: dict[str, Path]) -> tuple[PrecursorRows, dict[str, int]]:
        level = protein_level(self._known, self._members, self._counted("Protein.Group"))
        by_injection, passing = level.whole(self.matrix), is_reported_group(level.labels, self.study.fdr)
        only = self.samples.only_injections()
        by_sample = (by_injection[only] if only is not None else level.whole(self.matrix, self.samples))[:, passing]
        labels = level.labels.filter(passing).drop_columns("Global.PG.Q.Value")
        names, groups = [own.name for own in self.study.injections], labels.select(["Protein.Group"])
        count = write_matrix(paths["matrices/proteins.tsv"], names, [(labels, by_injection[:, passing])])
        write_matrix(paths["matrices/proteins_by_sample.tsv"], self.samples.names, [(groups, by_sample)])
        compared = self._compare(paths["comparisons.tsv"], labels.drop_columns(["N.Proteotypic.Sequences"]), by_sample)
        column = numbers(pc.index_in(self._known["Protein.Group"], whole(level.labels["Protein.Group"])).fill_null(-1))
        contaminant = is_contaminant(self._known, self.settings.contaminants)
        rows = PrecursorRows(self.study, self.normalisation, self.minutes, contaminant, column, by_injection)
        return rows, {"proteins": count, "compared": compared}

    def _write_sites(self, paths: dict[str, Path], localised: Array) -> dict[str, int]:
        member = self._members
        own = self.study.reported.entries.take(member), self._known.take(member)
        labels, holder = site_labels(*own, self.fixed_mods, self.study.labels)
        level = Level.of(labels, ["Protein.Group", "site", "Modification"], member[holder])
        level = Level(level.labels.drop_columns("site"), level.member, level.group)
        by_sample = np.zeros((len(self.samples.names), len(level.labels)), bool)
        if self.comparer.contrasts:
            by_sample = level.whole(self.matrix, self.samples, localised)
        self._compare(paths["site_comparisons.tsv"], level.labels, by_sample)
        return self._matrix(paths, "sites", level, localised)

    def _write_long_tables(
        self, paths: dict[str, Path], mzid: list[Path], source: PrecursorRows, metadata: Metadata
    ) -> tuple[Array, dict[str, int]]:
        """Also returns, by injection and precursor, where the sites are sure enough."""
        study, fdr = self.study, self.study.fdr
        identifications = MzIdentML(study.rows.entries, fdr) if mzid else None
        for_msstats = self._counted("Protein.Group") & is_reported_group(self._known, fdr)
        for_msstats &= numbers(self._known["Global.Q.Value"]) <= fdr
        localised, counts = np.zeros(self.matrix.shape, bool), {"rows": 0, "matched": 0}

        def texts(run: int) -> tuple[pa.Table, list[bytes]]:
            rows = source.of_run(run)
            if identifications:
                identifications.write(mzid[run], study.runs[run], rows.filter(numbers(rows["MS2.Scan"]) > 0))
            precursor, injection = numbers(rows["precursor"]), numbers(rows["injection"])
            is_sure = ~(numbers(rows[SITE_CONFIDENCE]) < self.settings.min_site_confidence) & (injection >= 0)
            localised[injection[is_sure], precursor[is_sure]] = True
            msstats = b"".join(
                msstats_lines(
                    rows.filter(for_msstats[precursor] & (injection == own)), study.injections[own], header=own == 0
                )
                for own in range(run * study.channels, (run + 1) * study.channels)
            )
            tables = rows.drop_columns(INTERNAL), protein_rows(rows, fdr)
            return tables[0], [*(tsv_lines(table, header=run == 0) for table in tables), msstats]

        with ExitStack() as writing:
            files, writer = [writing.enter_context(paths[name].open("wb")) for name in LONG_TABLES], None
            for rows, lines in map_in_order(texts, range(len(study.runs)), self.threads):
                writer = writer or writing.enter_context(
                    table_writer(paths["precursors.parquet"], PRECURSORS, metadata, rows.schema)
                )
                writer.write_table(rows)
                for file, text in zip(files, lines, strict=True):
                    file.write(text)
                counts["rows"] += len(rows)
                counts["matched"] += int(numbers(rows["Matched"]).sum())
        return localised, counts

    def publish(self, out: Path, metadata: Metadata) -> dict[str, int]:
        """Write every file of OUTPUTS, or none."""
        with ExitStack() as publishing:
            paths = {name: publishing.enter_context(written_whole(out / name)) for name in FILES}
            names = (identifications_file(run) for run in self.study.runs if self.study.searched)
            mzid = [publishing.enter_context(written_whole(out / name)) for name in names]
            source, proteins = self._write_proteins(paths)
            localised, rows = self._write_long_tables(paths, mzid, source, metadata)
            counts = rows | self._write_precursors(paths) | proteins | self._write_sites(paths, localised)
        return {"runs": len(self.study.runs)} | counts
