"""One command for each stage, in the order in which they run."""

from pathlib import Path
from typing import Annotated

import typer

from unbraid.cli.options import (
    LIBRARY_FORMATS,
    EntrapmentFasta,
    Fasta,
    JoinedLibrary,
    Memory,
    Predictions,
    Threads,
    input_path,
    output_path,
    path_option,
)
from unbraid.cli.registry import Counts, stage
from unbraid.errors import InputError
from unbraid.formats.design.samplesheet import read_rows
from unbraid.runtime.files import refuse_overwrite, require_file, scratch_folder
from unbraid.runtime.resources import parse_memory
from unbraid.settings import MATCHING_SETTINGS, PercolateSettings, Settings

Store = Annotated[Path, input_path("Run store, from convert.")]
Index = Annotated[Path, typer.Option(help="Peptide index, from build-index.", show_default=False)]
Features = Annotated[Path, input_path("Features, from trace4d.")]
Psms = Annotated[Path | None, path_option("psms.parquet, from percolate; none with a library of your own.")]
Samplesheet = Annotated[Path | None, path_option("Table of samples, or SDRF, for the runs' conditions.")]


@stage("convert")
def convert(
    settings: Settings,
    run: Annotated[Path, input_path("Bruker .d folder, or an mzML, mzMLb, mzXML, MGF or Thermo .raw file.")],
    out: Annotated[Path, output_path("Run store to write (Parquet).")],
    name: Annotated[str | None, typer.Option(help="Name of the run.", show_default="the file's name")] = None,
    threads: Threads = None,
) -> Counts:
    """Read a raw run into the run store, with its scans grouped by isolation window."""
    from unbraid.convert import convert

    return convert(run, out, settings.convert, name=name, threads=threads)


@stage("trace")
def trace4d(
    settings: Settings,
    store: Store,
    out: Annotated[Path, output_path("Features to write (Parquet).")],
    threads: Threads = None,
) -> Counts:
    """Find precursor and fragment features in m/z, mobility and time, with their charges.

    Peak widths, mass scatter and noise are measured from the run.
    """
    from unbraid.trace4d import trace4d

    return trace4d(store, out, settings.trace, threads=threads)


@stage("demux")
def demux(
    settings: Settings,
    features: Features,
    store: Store,
    out: Annotated[Path, output_path("Pseudo-spectra to write (Parquet).")],
    mzml: Annotated[Path | None, typer.Option(help="Also write them as indexed mzML.", show_default=False)] = None,
    mgf: Annotated[Path | None, typer.Option(help="Also write them as MGF.", show_default=False)] = None,
    threads: Threads = None,
) -> Counts:
    """Pull the multiplexed scans apart into DDA-like pseudo-spectra."""
    from unbraid.demux import demux

    return demux(features, store, out, settings.demux, mzml=mzml, mgf=mgf, threads=threads)


@stage("index")
def build_index(
    settings: Settings,
    fasta: Annotated[list[Path], path_option("Protein FASTA; repeat the option for several.")],
    out: Annotated[Path, output_path("Folder for the index.")],
    entrapment_fasta: EntrapmentFasta = None,
    memory: Memory = None,
    threads: Threads = None,
) -> Counts:
    """Digest proteins into the peptide index, which any number of searches can share."""
    from unbraid.open_search import build_index

    limit = parse_memory(memory) if memory else None
    return build_index(
        fasta, out, settings.index, entrapment_fasta=entrapment_fasta or [], memory=limit, threads=threads
    )


@stage("search", conveniences=("index",))
def open_search(
    settings: Settings,
    spectra: Annotated[Path, input_path("Pseudo-spectra from demux, or DDA spectra as mzML, mzXML or MGF.")],
    out: Annotated[Path, output_path("Candidates to write (Parquet).")],
    index: Annotated[Path | None, path_option("Peptide index, from build-index.")] = None,
    fasta: Fasta = None,
    threads: Threads = None,
) -> Counts:
    """Search spectra against the peptide index, and keep the best few candidates of each.

    The enzyme and the modifications are those of the index. Tolerances are measured from the run.

    With --fasta in place of --index, a temporary index is built from the index settings.
    """
    if bool(index) == bool(fasta):
        raise InputError("open-search", "it needs either --index or --fasta", "Give one of the two")

    from unbraid.open_search import build_index, open_search
    from unbraid.pipeline.database import Database

    if index:
        Database(index=index).check(settings)
        return open_search(spectra, index, out, settings.search, threads=threads)
    require_file(spectra)
    refuse_overwrite([out], fasta or [])
    with scratch_folder() as scratch:
        build_index(fasta or [], Path(scratch, "index"), settings.index, threads=threads)
        return open_search(spectra, Path(scratch, "index"), out, settings.search, threads=threads)


@stage()
def collect_examples(
    candidates: Annotated[Path, input_path("Candidates, from open-search.")],
    features: Features,
    store: Store,
    out: Annotated[Path, output_path("Examples to write (Parquet).")],
    threads: Threads = None,
) -> Counts:
    """Measure one run's confident matches, as examples for the study's predictors."""
    from unbraid.refine import collect_examples

    return collect_examples(candidates, features, store, out, threads=threads)


@stage()
def adapt_models(
    examples: Annotated[list[Path], input_path("Examples of each run, from collect-examples.")],
    out: Annotated[Path, output_path("Models to write (Parquet).")],
    predictions: Predictions = None,
    joined_library: JoinedLibrary = None,
    threads: Threads = None,
) -> Counts:
    """Adapt the predictors of retention, mobility and fragmentation to a study."""
    from unbraid.refine import adapt_models

    return adapt_models(examples, out, predictions=predictions, joined_library=joined_library, threads=threads)


@stage("refine")
def refine(
    settings: Settings,
    candidates: Annotated[Path, input_path("Candidates, from open-search.")],
    features: Features,
    store: Store,
    index: Index,
    out: Annotated[Path, output_path("Refined candidates to write (Parquet).")],
    models: Annotated[Path | None, path_option("Predictors from adapt-models, in place of the shipped ones.")] = None,
    run_model: Annotated[Path | None, path_option("Also write what was learned of the run, for quantify.")] = None,
    threads: Threads = None,
) -> Counts:
    """Recalibrate masses, weigh each candidate against the raw data, and drop those on another's peaks.

    It learns retention, mobility and fragmentation from the run, and with them looks for the index's other precursors.
    """
    from unbraid.refine import refine

    return refine(
        candidates, features, store, index, out, settings.refine, models=models, run_model=run_model, threads=threads
    )


@stage("ptm")
def unimod_ptm(
    settings: Settings,
    candidates: Annotated[Path, input_path("Refined candidates, from refine.")],
    features: Features,
    store: Store,
    out: Annotated[Path, output_path("Candidates to write (Parquet).")],
    threads: Threads = None,
) -> Counts:
    """Name each mass shift from Unimod, and give every modification a site and its probability."""
    from unbraid.unimod_ptm import unimod_ptm

    return unimod_ptm(candidates, features, store, out, settings.ptm, threads=threads)


@stage("percolate")
def rescore(
    settings: Settings,
    candidates: Annotated[Path, input_path("One run's candidates, from unimod-ptm or before, or a .pin file.")],
    out: Annotated[Path, output_path("Scored matches to write (Parquet).")],
    threads: Threads = None,
) -> Counts:
    """Learn a score from one run's targets and decoys, and keep the best candidate of each spectrum."""
    from unbraid.percolate import rescore_run

    return rescore_run(candidates, out, settings.percolate, threads=threads)


@stage("across")
def join_runs(
    settings: Settings,
    stores: Annotated[list[Path], input_path("Run store of each run, from convert.")],
    candidates: Annotated[list[Path], path_option("Candidates from open-search; repeat it for each run, in order.")],
    out: Annotated[Path, output_path("Store of the joined run to write (Parquet).")],
    threads: Threads = None,
) -> Counts:
    """Align runs and join their signal into one run, in which precursors show that are too faint in each.

    The joined run takes the stages from trace4d to rescore, with correlate-runs after demux, and goes to percolate
    beside the others.
    """
    from unbraid.across_runs import join_runs

    return join_runs(stores, candidates, out, settings.across, threads=threads)


@stage()
def correlate_runs(
    spectra: Annotated[Path, input_path("The joined run's pseudo-spectra, from demux.")],
    features: Features,
    joined: Annotated[Path, input_path("The joined run's store, from join-runs.")],
    stores: Annotated[list[Path], input_path("The run stores that were joined.")],
    out: Annotated[Path, output_path("Pseudo-spectra to write (Parquet).")],
    threads: Threads = None,
) -> Counts:
    """Drop the joined spectra's fragments that do not follow their precursor from run to run, in amount or in time."""
    from unbraid.across_runs import correlate_runs

    return correlate_runs(spectra, features, joined, stores, out, threads=threads)


@stage("percolate")
def percolate(
    settings: Settings,
    candidates: Annotated[list[Path], input_path("Each run's matches from rescore, its candidates, or .pin files.")],
    out: Annotated[Path, output_path("Folder for the tables.")],
    write_pin: Annotated[bool, typer.Option("--write-pin", help="Also write each run as Percolator input.")] = False,
    run_psms: Annotated[Path | None, path_option("Folder for a small psms file of each run, numbered from 1.")] = None,
    threads: Threads = None,
) -> Counts:
    """Report a study's PSMs, precursors, peptides and protein groups with q-values. Candidates are rescored first."""
    from unbraid.percolate import percolate

    return percolate(candidates, out, settings.percolate, write_pin=write_pin, run_psms=run_psms, threads=threads)


@stage("library")
def build_lib(
    settings: Settings,
    psms: Annotated[Path, input_path("psms.parquet, from percolate.")],
    out: Annotated[Path, output_path("Folder for the library.")],
    threads: Threads = None,
) -> Counts:
    """Write a spectral library of the accepted precursors, as TSV, Parquet, .blib, .ssl, .dlib and mzSpecLib."""
    from unbraid.build_lib import build_lib

    return build_lib(psms, out, settings.library, threads=threads)


@stage()
def import_library(
    library: Annotated[Path, input_path(f"A library of your own: {LIBRARY_FORMATS}.")],
    out: Annotated[Path, output_path("Entries to write (Parquet).")],
    fasta: Annotated[list[Path] | None, path_option("Proteins to map its peptides to; repeat for several.")] = None,
) -> Counts:
    """Check a library once and store it in the form that quantify reads quickly. It replaces the search."""
    from unbraid.build_lib import import_library

    return import_library(library, out, fasta=fasta or [])


@stage("quantify", borrowed=MATCHING_SETTINGS)
def quantify(
    settings: Settings,
    store: Store,
    library: Annotated[Path, path_option("entries.parquet from build-lib or import-library, or any library.")],
    out: Annotated[Path, output_path("The run's quantities to write (Parquet).")],
    psms: Psms = None,
    features: Annotated[Path | None, path_option("Features, which save measuring the peak shape again.")] = None,
    run_model: Annotated[Path | None, path_option("The run's model, from refine; else it is learned here.")] = None,
    decoy_entries: Annotated[Path | None, path_option("build-lib's file of that name, with --psms.")] = None,
    fdr: Annotated[float | None, typer.Option(help="Highest q-value of a match; --psms brings its own.")] = None,
    labels: Annotated[str | None, typer.Option(help="Labels of the channels; --psms brings its own.")] = None,
    threads: Threads = None,
) -> Counts:
    """Measure the library's precursors in one run, and match those that its search missed."""
    from unbraid.quantify import quantify

    fdr = (settings.percolate if fdr is None else PercolateSettings(fdr=fdr)).fdr
    labels = settings.index.labels if labels is None else labels
    return quantify(
        *(store, library, out, settings.quantify),
        psms=psms,
        features=features,
        run_model=run_model,
        decoy_entries=decoy_entries,
        fdr=fdr,
        labels=labels,
        scoring=settings.percolate,
        max_shared_evidence=settings.refine.max_shared_evidence,
        threads=threads,
    )


@stage("quantify")
def merge_quantities(
    settings: Settings,
    quantities: Annotated[list[Path], input_path("Quantities of each run, from quantify.")],
    library: Annotated[Path, path_option("The library that the runs were quantified with.")],
    out: Annotated[Path, output_path("Folder for the tables.")],
    precursors: Annotated[Path | None, path_option("percolate's precursors.parquet, if quantify had --psms.")] = None,
    samplesheet: Samplesheet = None,
    fasta: Annotated[list[Path] | None, path_option("Protein FASTA, for places, windows and descriptions.")] = None,
    index: Annotated[Path | None, path_option("The peptide index, in place of --fasta.")] = None,
    threads: Threads = None,
) -> Counts:
    """Normalise the runs, roll up to proteins, and write the final tables, matrices, MSstats input and mzIdentML."""
    from unbraid.quantify import merge_quantities

    design = [row.run for row in read_rows(samplesheet)] if samplesheet else []
    return merge_quantities(
        quantities,
        library,
        out,
        settings.quantify,
        precursors=precursors,
        design=design,
        fasta=fasta or [],
        index=index,
        threads=threads,
    )


@stage("de_novo", "index", "search")
def de_novo(
    settings: Settings,
    spectra: Annotated[Path, input_path("Pseudo-spectra, from demux.")],
    features: Features,
    store: Store,
    out: Annotated[Path, output_path("The run's sequences to write (Parquet).")],
    psms: Annotated[
        Path | None, path_option("Matches, from percolate; without them all spectra are sequenced.")
    ] = None,
    index: Annotated[Path | None, path_option("Peptide index, for each sequence's nearest peptide.")] = None,
    threads: Threads = None,
) -> Counts:
    """Sequence the spectra of one run that the database leaves unexplained, and estimate the error rate."""
    from unbraid.de_novo import de_novo

    return de_novo(spectra, features, store, out, settings, psms=psms, index=index, threads=threads)


@stage("percolate")
def merge_de_novo(
    settings: Settings,
    sequenced: Annotated[list[Path], input_path("Sequences of each run, from de-novo.")],
    out: Annotated[Path, output_path("Folder for the tables.")],
) -> Counts:
    """Write the study's de novo tables: all sequences, the whole ones that pass the FDR, and those with gaps."""
    from unbraid.de_novo import merge_de_novo

    return merge_de_novo(sequenced, out, settings.percolate)


@stage()
def report(
    precursors: Annotated[Path, input_path("precursors.parquet; or denovo.parquet, of a study with no database.")],
    out: Annotated[Path, output_path("Page to write (HTML).")],
    psms: Psms = None,
    run_json: Annotated[Path | None, path_option("run.json, for the design, the settings and the times.")] = None,
    samplesheet: Samplesheet = None,
    mass_shifts: Annotated[Path | None, path_option("mass_shifts.tsv, from percolate.")] = None,
    sites: Annotated[Path | None, path_option("sites.tsv, from percolate.")] = None,
    entrapment: Annotated[Path | None, path_option("entrapment.tsv, from percolate.")] = None,
    comparisons: Annotated[Path | None, path_option("comparisons.tsv, from merge-quantities.")] = None,
    proteins_by_sample: Annotated[Path | None, path_option("The matrix of that name, from merge-quantities.")] = None,
    denovo: Annotated[Path | None, path_option("denovo.parquet, from merge-de-novo.")] = None,
    warnings: Annotated[Path | None, path_option("Also write the page's warnings as this table.")] = None,
    methods: Annotated[Path | None, path_option("Also write a paragraph for a paper, as Markdown.")] = None,
    multiqc: Annotated[Path | None, path_option("Also write a table for MultiQC; end its name in _mqc.tsv.")] = None,
    threads: Threads = None,
) -> Counts:
    """Write one self-contained HTML page about a study. Each optional input adds its panels."""
    from unbraid.formats.exports.multiqc import write_multiqc
    from unbraid.report import report
    from unbraid.tables.de_novo import DE_NOVO
    from unbraid.tables.parquet import is_format

    design = [row.run for row in read_rows(samplesheet)] if samplesheet else []
    tables = {"mass_shifts": mass_shifts, "sites": sites, "entrapment": entrapment}
    tables |= {"comparisons": comparisons, "proteins_by_sample": proteins_by_sample, "denovo": denovo}
    refuse_overwrite([out, warnings, methods, multiqc], [precursors, samplesheet, psms, run_json, *tables.values()])
    tables |= {"psms": psms, "record": run_json, "warnings": warnings, "methods": methods}
    counts = report(precursors, out, design=design, threads=threads, **tables)
    if multiqc and not is_format(precursors, DE_NOVO):
        write_multiqc(precursors, multiqc)
    return counts
