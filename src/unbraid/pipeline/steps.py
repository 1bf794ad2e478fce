"""Each stage of a study as a step: what it reads, what it writes, and how it is called."""

import json
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from unbraid.across_runs import correlate_runs, join_runs
from unbraid.build_lib import (
    DECOY_ENTRIES,
    ENTRIES,
    ENTRY_FILES,
    EXPORTS,
    build_entries,
    export_library,
    import_library,
)
from unbraid.chemistry.labels import NO_LABELS
from unbraid.convert import convert
from unbraid.de_novo import de_novo, merge_de_novo
from unbraid.demux import demux
from unbraid.demux.export import export_spectra
from unbraid.formats.design.samplesheet import UNPUBLISHED_ROLES, RunInput
from unbraid.formats.exports.multiqc import write_multiqc
from unbraid.open_search import build_index, open_search
from unbraid.percolate import percolate, rescore_run
from unbraid.pipeline.checks import window_tables
from unbraid.pipeline.database import Database
from unbraid.pipeline.joining import joined_settings
from unbraid.pipeline.layout import Layout
from unbraid.pipeline.ledger import Step
from unbraid.quantify import merge_quantities, quantify
from unbraid.refine import adapt_models, collect_examples, refine
from unbraid.report import report
from unbraid.runtime.files import write_text, written_whole
from unbraid.runtime.tasks import SMALL_TASK_BYTES
from unbraid.settings import IndexSettings, PercolateSettings, Settings
from unbraid.tables.joined import JOINED_RUN, evenly_chosen
from unbraid.trace4d import trace4d
from unbraid.unimod_ptm import unimod_ptm

StageFunction = Callable[..., dict[str, int]]


def _build_afresh(fasta: Sequence[Path], index: Path, settings: IndexSettings, **options: Any) -> dict[str, int]:
    shutil.rmtree(index, ignore_errors=True)  # half of one would be taken for a folder of the user's
    return build_index(fasta, index, settings, **options)


def _identify(scored: list[Path], folder: Path, settings: PercolateSettings, places: dict[str, Path]) -> dict[str, int]:
    """percolate, with some of its files then moved to their `places`."""
    shutil.rmtree(folder, ignore_errors=True)
    counts = percolate(scored, folder, settings, run_psms=folder)
    for name, place in places.items():
        with written_whole(place) as unfinished:
            shutil.move(folder / name, unfinished)
    return counts


@dataclass(frozen=True)
class Plan:
    runs: Sequence[RunInput]
    database: Database
    layout: Layout
    settings: Settings
    memory: int | None
    predictions: Path | None = None

    @property
    def names(self) -> list[str]:
        return sorted(run.name for run in self.runs)

    def analysis(self) -> list[Step]:
        """All steps but the report. Those that read the user's files come first, as they can find damage in them."""
        conversions = map(self.conversion, self.runs)
        if library := self.database.library:
            entries = self.layout.of_study(ENTRIES)
            work = partial(import_library, library, entries, fasta=self.database.fasta)
            imported = Step("import-library", None, [library, *self.database.fasta], [entries], None, work)
            return [imported, *conversions, *self._quantification(entries, searched=False)]
        if not self.database.paths():
            spectra = (step for name in self.names for step in self._spectra(name, self.settings))
            return [*conversions, *spectra, *self._sequencing(None)]
        index = self.database.index or self.layout.of_study("index")
        # One run is all of its study, and refine adapts the models to it anyway.
        is_adapted = len(self.runs) > 1 or self.predictions or self.database.joined_library
        models = self.layout.of_study("models.parquet") if is_adapted else None
        return [
            *conversions,
            *([] if self.database.index else [self._indexing(index)]),
            *(step for name in self.names for step in self._first_search(name, index)),
            *(self._adaptation(models) if models else []),
            *(step for name in self.names for step in self._refinement(name, index, models)),
            *(self._across_runs(index, models) if self.settings.across.across_runs else []),
            *self._identification(),
            *self._quantification(self.layout.out / "library" / ENTRIES, searched=True),
            *(self._sequencing(index) if self.settings.de_novo.de_novo else []),
        ]

    def conversion(self, run: RunInput) -> Step:
        own = replace(self.settings.convert, acquisition=run.acquisition or self.settings.convert.acquisition)
        store = self.layout.of_run(run.name, "store")
        work = partial(convert, run.path, store, own)
        return Step("convert", run.name, [run.path, *window_tables(self.settings)], [store], own, work)

    def _indexing(self, index: Path) -> Step:
        fasta = self.database.fasta
        foreign = self.database.entrapment_fasta
        own = self.settings.index
        work = partial(_build_afresh, fasta, index, own, entrapment_fasta=foreign, memory=self.memory)
        return Step("build-index", None, [*fasta, *foreign], [index], (own, len(foreign)), work)

    def _of_run(
        self,
        stage: str,
        run: str,
        function: StageFunction,
        inputs: Sequence[str | Path],
        output: str,
        *settings: object,
    ) -> Step:
        """The step that calls function(*inputs, output, *settings). A text names one of the run's own tables."""
        *paths, out = (self.layout.of_run(run, name) if isinstance(name, str) else name for name in (*inputs, output))
        return Step(stage, run, paths, [out], settings, partial(function, *paths, out, *settings))

    def _spectra(self, run: str, settings: Settings) -> Iterator[Step]:
        yield self._of_run("trace4d", run, trace4d, ["store"], "features", settings.trace)
        yield self._of_run("demux", run, demux, ["features", "store"], "spectra", settings.demux)
        if settings.demux.pseudo_mzml:
            spectra = self.layout.of_run(run, "spectra")
            mzml = self.layout.pseudo(run)
            work = partial(export_spectra, spectra, mzml, None, settings.demux.mzml_peaks)
            yield Step("demux", run, [spectra], [mzml], settings.demux.mzml_peaks, work, SMALL_TASK_BYTES, "export")

    def _search(self, run: str, spectra: str, index: Path) -> Step:
        return self._of_run("open-search", run, open_search, [spectra, index], "candidates", self.settings.search)

    def _first_search(self, run: str, index: Path) -> Iterator[Step]:
        yield from self._spectra(run, self.settings)
        yield self._search(run, "spectra", index)

    def _adaptation(self, models: Path) -> Iterator[Step]:
        for run in self.names:
            yield self._of_run(
                "collect-examples", run, collect_examples, ["candidates", "features", "store"], "examples"
            )
        examples = [self.layout.of_run(run, "examples") for run in self.names]
        joined = self.database.joined_library
        work = partial(adapt_models, examples, models, predictions=self.predictions, joined_library=joined)
        inputs = [*examples, *filter(None, [self.predictions, joined])]
        yield Step("adapt-models", None, inputs, [models], "joined" if joined else None, work)

    def _refinement(self, run: str, index: Path, models: Path | None) -> Iterator[Step]:
        settings = self.settings
        inputs: list[str | Path] = ["candidates", "features", "store", index]
        run_model = self.layout.of_run(run, "model")
        work = partial(refine, models=models, run_model=run_model)
        step = self._of_run("refine", run, work, inputs, "refined", settings.refine)
        yield step._replace(inputs=[*step.inputs, *filter(None, [models])], outputs=[*step.outputs, run_model])
        yield self._of_run("unimod-ptm", run, unimod_ptm, ["refined", "features", "store"], "placed", settings.ptm)
        # The FDR cuts only the study's tables, so another one repeats no rescoring.
        scoring = replace(settings.percolate, fdr=Settings().percolate.fdr)
        yield self._of_run("rescore", run, rescore_run, ["placed"], "scored", scoring)

    def _across_runs(self, index: Path, models: Path | None) -> Iterator[Step]:
        """A joined run is made of the study's runs, and then takes the stages of any run."""
        chosen = evenly_chosen(self.names, self.settings.across.most_joined_runs)
        stores, candidates = ([self.layout.of_run(name, table) for name in chosen] for table in ("store", "candidates"))
        store, features, spectra, correlated = (
            self.layout.of_run(JOINED_RUN, table) for table in ("store", "features", "spectra", "correlated")
        )
        work = partial(join_runs, stores, candidates, store, self.settings.across)
        yield Step("join-runs", None, [*stores, *candidates], [store], None, work)
        yield from self._spectra(JOINED_RUN, joined_settings(self.settings, len(chosen)))
        work = partial(correlate_runs, spectra, features, store, stores, correlated)
        yield Step("correlate-runs", None, [spectra, features, store, *stores], [correlated], None, work)
        yield self._search(JOINED_RUN, "correlated", index)
        yield from self._refinement(JOINED_RUN, index, models)

    def _identification(self) -> Iterator[Step]:
        scored, run_psms = ([self.layout.of_run(name, table) for name in self.names] for table in ("scored", "psms"))
        scored += [self.layout.of_run(JOINED_RUN, "scored")] * self.settings.across.across_runs
        folder = self.layout.of_study("search")
        tables = self.layout.search_tables()
        places = {table.name: table for table in tables}
        places |= {f"{number}.parquet": path for number, path in enumerate(run_psms, 1)}
        work = partial(_identify, scored, folder, self.settings.percolate, places)
        yield Step("percolate", None, scored, [*tables, *run_psms, folder], self.settings.percolate, work)
        yield from self._library(self.layout.out / "psms.parquet", self.layout.out / "library")

    def _library(self, psms: Path, folder: Path) -> Iterator[Step]:
        own = self.settings.library
        work = partial(build_entries, psms, folder, own)
        yield Step("build-lib", None, [psms], [folder / name for name in ENTRY_FILES], own, work)
        work = partial(export_library, folder / ENTRIES, folder)
        exports = [folder / name for name in EXPORTS]
        yield Step("build-lib", None, [folder / ENTRIES], exports, None, work, SMALL_TASK_BYTES, "export")

    def _quantification(self, entries: Path, *, searched: bool) -> Iterator[Step]:
        out = self.layout.out
        own = self.settings.quantify
        fdr = self.settings.percolate.fdr
        of_runs = own.of_one_run()
        # A search passes its own labels on.
        labels = NO_LABELS if searched else self.settings.index.labels
        options: dict[str, Any] = {"fdr": fdr, "labels": labels, "scoring": self.settings.percolate}
        options["max_shared_evidence"] = self.settings.refine.max_shared_evidence
        quantities = [self.layout.of_run(name, "quantities") for name in self.names]
        for name, result in zip(self.names, quantities, strict=True):
            store = self.layout.of_run(name, "store")
            of_search: dict[str, Any] = {
                argument: self.layout.of_run(name, table)
                for argument, table in (("psms", "psms"), ("features", "features"), ("run_model", "model"))
                if searched
            }
            of_search |= {"decoy_entries": entries.with_name(DECOY_ENTRIES)} if searched else {}
            work = partial(quantify, store, entries, result, of_runs, **of_search, **options)
            yield Step("quantify", name, [store, entries, *of_search.values()], [result], (of_runs, options), work)
        precursors = self.layout.of_study("search") / "precursors.parquet" if searched else None
        proteins: dict[str, Any] = {"fasta": self.database.fasta, "index": self.database.index}
        published = sorted(run.name for run in self.runs if run.role not in UNPUBLISHED_ROLES)
        yield Step(
            "merge-quantities",
            None,
            [*quantities, entries, *self.database.fasta, *filter(None, [precursors, self.database.index])],
            self.layout.quantities(published if searched else [], own.fragment_quantities),
            (own, [replace(run, path=Path(run.name)) for run in self.runs]),
            partial(
                merge_quantities, quantities, entries, out, own, precursors=precursors, design=self.runs, **proteins
            ),
        )

    def _sequencing(self, index: Path | None) -> Iterator[Step]:
        settings = self.settings
        sequenced = [self.layout.of_run(name, "sequenced") for name in self.names]
        for name, result in zip(self.names, sequenced, strict=True):
            spectra, features, store = (self.layout.of_run(name, table) for table in ("spectra", "features", "store"))
            psms = self.layout.of_run(name, "psms") if index else None
            work = partial(de_novo, spectra, features, store, result, settings, psms=psms, index=index)
            inputs = [spectra, features, store, *filter(None, (psms, index))]
            yield Step("de-novo", name, inputs, [result], (settings.de_novo, settings.index, settings.search), work)
        work = partial(merge_de_novo, sequenced, self.layout.out, settings.percolate)
        yield Step("merge-de-novo", None, sequenced, self.layout.de_novo(), settings.percolate.fdr, work)

    def reporting(self, record: dict[str, Any]) -> Step:
        out = self.layout.out
        stored = self.layout.of_study("record.json")
        tables = {name: out / f"{name}.tsv" for name in ("mass_shifts", "sites", "entrapment")}
        more: dict[str, Any] = {} if self.database.library else tables | {"psms": out / "psms.parquet"}
        more |= {"comparisons": out / "comparisons.tsv", "proteins_by_sample": out / "matrices/proteins_by_sample.tsv"}
        more |= {"denovo": self.layout.de_novo()[0]} if self.settings.de_novo.de_novo else {}
        main, more = (out / "precursors.parquet", more) if self.database.paths() else (more["denovo"], {})

        def work() -> dict[str, int]:
            write_text(stored, json.dumps(record))
            if self.database.paths():
                write_multiqc(main, self.layout.multiqc)
            written: dict[str, Any] = {"warnings": self.layout.warnings, "methods": self.layout.methods}
            return report(main, self.layout.report, record=stored, **written | more)

        return Step("report", None, [main, *more.values()], self.layout.reports, record, work)
