"""The open-search stage."""

import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa

from unbraid.open_search.candidates import candidate_rows
from unbraid.open_search.engine import Engine, Tolerances
from unbraid.open_search.parents import parent_forms, peptide_numbers
from unbraid.open_search.queries import SpectraFile, make_queries, with_suspects
from unbraid.open_search.ranking import Ranking
from unbraid.open_search.scoring import Queries
from unbraid.open_search.tolerances import measure_tolerances
from unbraid.peptides.index import PeptideIndex
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.progress import track
from unbraid.runtime.tasks import in_order, workers
from unbraid.settings import SearchSettings
from unbraid.tables.candidates import CANDIDATES, with_evidence
from unbraid.tables.groups import group_numbers
from unbraid.tables.splicing import write_in_tasks

SPECTRA_PER_GROUP = 2500  # a budget
BYTES_PER_SPECTRUM = 12_000  # measured: its peaks, its query, its shortlist and its candidates
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Ranked(Shared):
    """A batch of spectra with their best hits."""

    index: PeptideIndex
    spectra: pa.Table
    queries: Queries
    rankings: list[Ranking]
    tolerances: Tolerances
    parents: Array

    def parts(self) -> list[Callable[[], pa.Table]]:
        return [partial(self._candidates, first) for first in range(0, max(len(self.spectra), 1), SPECTRA_PER_GROUP)]

    def _candidates(self, first: int) -> pa.Table:
        """Those of SPECTRA_PER_GROUP spectra."""
        end = first + SPECTRA_PER_GROUP
        spectra = self.spectra.slice(first, SPECTRA_PER_GROUP)
        queries = self.queries.rows(first, end)
        table = pa.concat_tables(
            candidate_rows(self.index, spectra, queries, ranking.rows(first, end), self.tolerances, self.parents)
            for ranking in self.rankings
        )
        if len(self.parents):  # several shifted searches may find one candidate
            candidate = group_numbers(table, ["spectrum", "modified_sequence", "charge"])
            table = table.take(np.unique(candidate, return_index=True)[1])
        return table.sort_by("spectrum")


def _search(engine: Engine, source: SpectraFile, tolerances: Tolerances, rows: Array) -> _Ranked:
    spectra = source.take(rows)
    if engine.settings.search != "closed" and "suspects" in spectra.column_names:
        spectra = with_suspects(spectra)
    queries = make_queries(spectra, engine.settings, tolerances)
    keep = engine.settings.candidates
    rankings = [engine.closed(queries, tolerances, keep), engine.indexed(queries, tolerances, keep)]
    parents = np.empty(0, np.int64)
    if engine.settings.search != "closed":
        forms = parent_forms(engine.index, rankings[0])
        anchored = ~np.isnan(queries.precursor_mz)
        # A query with neither a precursor nor a charge matches nothing.
        only_anchored = queries._replace(precursor_mz=np.where(anchored, queries.precursor_mz, 0.0))
        rankings.insert(1, engine.indexed(only_anchored, tolerances, min(keep, 2), forms))
        if engine.settings.search == "open":
            # Any co-eluting peptide fits with some shift, and these would crowd a faint one's common shift out.
            rankings.insert(1, engine.indexed(only_anchored, tolerances, min(keep, 2), forms, engine.common_shifts))
        parents = peptide_numbers(forms.position, forms.length)
    return _Ranked(engine.index, spectra.drop_columns(["mz", "intensity"]), queries, rankings, tolerances, parents)


@takes_text_paths
def open_search(
    spectra: Path, index: Path, out: Path, settings: SearchSettings = SearchSettings(), *, threads: int | None = None
) -> dict[str, int]:
    """Search pseudo-spectra, or DDA spectra in mzML, mzXML or MGF, and write the best candidates of each."""
    refuse_overwrite([out], [spectra, index])
    with workers(threads):
        return _write_candidates(Engine(PeptideIndex(index), settings), SpectraFile(spectra), out)


def _write_candidates(engine: Engine, source: SpectraFile, out: Path) -> dict[str, int]:
    tolerances = measure_tolerances(engine, source)
    centres_and_widths = asdict(tolerances).values()
    log.info(
        "%s: searching precursors at %+.1f ± %.1f ppm and fragments at %+.1f ± %.1f ppm",
        source.run,
        *centres_and_widths,
    )

    batches = source.batches()
    results = in_order(partial(_search, engine, source, tolerances), batches, BYTES_PER_SPECTRUM * len(batches[0]))
    parts = chain.from_iterable(map(_Ranked.parts, track(results, f"{source.run}: open-search", len(batches))))
    index_counts = engine.index.description["counts"]
    traps = index_counts.get("entrapment_peptides", 0)
    metadata = {
        "run": source.run,
        "features": source.origin.get("features"),
        "index": engine.index.identity,
        "settings": source.origin["settings"] | asdict(engine.index.settings) | asdict(engine.settings),
        "tolerances": asdict(tolerances),
        "entrapment_ratio": traps / (index_counts["peptides"] - traps) if traps else 0.0,
        "fixed_score": "minus_log_expect",
    }
    written = write_in_tasks(out, CANDIDATES, partial(with_evidence, metadata), parts)
    counts = {"spectra": source.count, "candidates": written}
    log.info(f"{source.run}: {counts['candidates']:,} candidates for {counts['spectra']:,} spectra")
    return counts
