"""The commands that run all stages."""

from pathlib import Path
from typing import Annotated

import typer

from unbraid.cli.options import (
    ALL_SETTINGS,
    EntrapmentFasta,
    Fasta,
    JoinedLibrary,
    Library,
    Memory,
    Predictions,
    StoredIndex,
    Threads,
    input_path,
    output_path,
    path_option,
    with_settings,
)
from unbraid.cli.short_help import show_all_options
from unbraid.errors import InputError
from unbraid.formats.design.samplesheet import read_samplesheet
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.resources import parse_memory
from unbraid.settings import Settings


@with_settings(*ALL_SETTINGS)
def run(
    settings: Settings,
    out: Annotated[Path, output_path("Folder for the results.")],
    runs: Annotated[
        list[Path] | None, input_path("Bruker .d folders, or mzML, mzMLb, mzXML, MGF or Thermo .raw files.")
    ] = None,
    samplesheet: Annotated[Path | None, path_option("Table of samples and their files, or SDRF, for RUNS.")] = None,
    fasta: Fasta = None,
    entrapment_fasta: EntrapmentFasta = None,
    index: StoredIndex = None,
    library: Library = None,
    predictions: Predictions = None,
    joined_library: JoinedLibrary = None,
    threads: Threads = None,
    memory: Memory = None,
    skip_failed_runs: Annotated[
        bool, typer.Option("--skip-failed-runs", help="Finish the study without the runs that fail, and name them.")
    ] = False,
    help_all: Annotated[
        bool, typer.Option("--help-all", callback=show_all_options, is_eager=True, help="Show every option.")
    ] = False,
) -> None:
    """From raw runs and a FASTA to quantified precursors and proteins, a spectral library and a report.

    A second call with the same --out repeats only the stages whose inputs or settings have changed.
    """
    if runs and samplesheet:
        raise InputError(samplesheet, "runs are also given as arguments", "Give all runs in one of the two ways")
    inputs = read_samplesheet(samplesheet) if samplesheet else runs or []

    limit = parse_memory(memory) if memory else None

    from unbraid.runtime.tasks import workers

    with workers(threads, limit, preload="unbraid.pipeline.study"):
        from unbraid.pipeline import Database, run_study
        from unbraid.pipeline.layout import Layout

        refuse_overwrite(Layout(out).published([]), [samplesheet])
        record = run_study(
            inputs,
            Database(fasta or [], entrapment_fasta or [], index, library, joined_library),
            out,
            settings,
            threads=threads,
            memory=limit,
            predictions=predictions,
            skip_failed_runs=skip_failed_runs,
        )
    if skipped := record["skipped_runs"]:
        typer.echo(f"Left out, as they failed: {', '.join(skipped)}")
    typer.echo(f"Results are in {out}; start with {Layout(out).report}, and see the peaks with `unbraid view`")


def demo(
    out: Annotated[Path, output_path("Folder for the simulated runs and their results.")] = Path("demo"),
    seed: Annotated[int, typer.Option(min=0, help="Seed of the simulation.")] = 1,
    threads: Threads = None,
) -> None:
    """Simulate a small diaPASEF run and a small mzML run, and analyse them."""
    from unbraid.pipeline.demo import run_demo

    typer.echo(run_demo(out, seed=seed, threads=threads))
