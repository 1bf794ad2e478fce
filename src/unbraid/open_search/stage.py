"""The open-search stage."""

import logging
from collections.abc import Iterator
from dataclasses import asdict
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa

from unbraid.open_search.candidates import candidate_rows
from unbraid.open_search.engine import Engine, Tolerances
from unbraid.open_search.parents import parent_forms, peptide_numbers
from unbraid.open_search.queries import SpectraFile, make_queries, with_suspects
from unbraid.open_search.tolerances import measure_tolerances
from unbraid.peptides.index import PeptideIndex
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.progress import track
from unbraid.runtime.resources import map_in_order
from unbraid.settings import SearchSettings
from unbraid.tables.candidates import CANDIDATES, evidence_columns
from unbraid.tables.groups import group_numbers
from unbraid.tables.parquet import table_writer

SPECTRA_PER_GROUP = 4000
log = logging.getLogger(__name__)


def _search(engine: Engine, spectra: pa.Table, tolerances: Tolerances) -> Iterator[pa.Table]:
    if engine.settings.search != "closed" and "suspects" in spectra.column_names:
        spectra = with_suspects(spectra)
    queries, keep = make_queries(spectra, engine.settings, tolerances), engine.settings.candidates
    rankings = [engine.closed(queries, tolerances, keep), engine.indexed(queries, tolerances, keep)]
    parents = np.empty(0, np.int64)
    if engine.settings.search != "closed":
        forms, anchored = parent_forms(engine.index, rankings[0]), ~np.isnan(queries.precursor_mz)
        # A query with neither a precursor nor a charge matches nothing.
        only_anchored = queries._replace(precursor_mz=np.where(anchored, queries.precursor_mz, 0.0))
        rankings.insert(1, engine.indexed(only_anchored, tolerances, min(keep, 2), forms))
        if engine.settings.search == "open":
            # Any co-eluting peptide fits with some shift, and these would crowd a faint one's common shift out.
            rankings.insert(1, engine.indexed(only_anchored, tolerances, min(keep, 2), forms, engine.common_shifts))
        parents = peptide_numbers(forms.position, forms.length)

    def group(first: int) -> pa.Table:
        end, part = first + SPECTRA_PER_GROUP, spectra.slice(first, SPECTRA_PER_GROUP)
        rows = (
            candidate_rows(engine.index, part, queries.rows(first, end), r.rows(first, end), tolerances, parents)
            for r in rankings
        )
        table = pa.concat_tables(rows)
        if len(parents):  # several shifted searches may find one candidate
            table = table.take(
                np.unique(group_numbers(table, ["spectrum", "modified_sequence", "charge"]), return_index=True)[1]
            )
        return table.sort_by("spectrum")

    return map_in_order(group, range(0, max(spectra.num_rows, 1), SPECTRA_PER_GROUP), engine.threads)


def open_search(
    spectra: Path, index: Path, out: Path, settings: SearchSettings = SearchSettings(), *, threads: int | None = None
) -> dict[str, int]:
    """Search pseudo-spectra, or DDA spectra in mzML, mzXML or MGF, and write the best candidates of each."""
    refuse_overwrite([out], [spectra, index])
    engine, source = Engine(PeptideIndex(index), settings, threads), SpectraFile(spectra)
    tolerances = measure_tolerances(engine, source.sample())
    centres_and_widths = asdict(tolerances).values()
    log.info(
        "%s: searching precursors at %+.1f ± %.1f ppm and fragments at %+.1f ± %.1f ppm",
        source.run,
        *centres_and_widths,
    )

    batches = track(source.batches(), f"{source.run}: open-search", source.batch_count)
    groups = chain.from_iterable(_search(engine, batch, tolerances) for batch in batches)
    first, index_counts = next(groups), engine.index.description["counts"]
    traps = index_counts.get("entrapment_peptides", 0)
    metadata = {
        "run": source.run,
        "features": source.origin.get("features"),
        "index": engine.index.identity,
        "settings": source.origin["settings"] | asdict(engine.index.settings) | asdict(settings),
        "tolerances": asdict(tolerances),
        "entrapment_ratio": traps / (index_counts["peptides"] - traps) if traps else 0.0,
        "evidence": evidence_columns(first.schema),
        "fixed_score": "minus_log_expect",
    }
    counts = {"spectra": source.count, "candidates": 0}
    with table_writer(out, CANDIDATES, metadata, first.schema, compression="lz4") as writer:
        for group in chain([first], groups):
            writer.write_table(group)
            counts["candidates"] += group.num_rows
    log.info(f"{source.run}: {counts['candidates']:,} candidates for {counts['spectra']:,} spectra")
    return counts
