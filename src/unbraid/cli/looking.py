"""The commands that show a run or an identification to a person."""

import json
from pathlib import Path
from typing import Annotated

import typer

from unbraid.cli.options import BAD_INPUT, input_path, output_path, path_option, with_settings
from unbraid.settings import Settings


@with_settings("convert")
def inspect(
    settings: Settings,
    run: Annotated[Path, input_path("Bruker .d folder, or an mzML, mzMLb, mzXML, MGF or Thermo .raw file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")] = False,
) -> None:
    """Say in seconds what a run is, and what would stop its analysis; the status is then 2."""
    from unbraid.convert import inspect_run, render_inspection

    found = inspect_run(run, settings.convert)
    typer.echo(json.dumps(found, indent=2) if as_json else render_inspection(found))
    for problem in found["problems"]:
        typer.echo(f"error: {problem}", err=True)
    if found["problems"]:
        raise typer.Exit(BAD_INPUT)


def show(
    folder: Annotated[Path, input_path("Results of `unbraid run`.")],
    peptide: Annotated[str, typer.Argument(help="A sequence, a modified one, a Precursor.Id, a protein or a gene.")],
    out: Annotated[Path | None, output_path("Page to write; by default FOLDER/evidence.html.")] = None,
    run: Annotated[str | None, typer.Option(help="Run to draw.", show_default="that of the best match")] = None,
    store: Annotated[Path | None, path_option("Run store, if it is not in the results' work folder.")] = None,
) -> None:
    """Draw the evidence for one identification: its spectrum, its chromatograms and its mobilogram."""
    from unbraid.report import show

    out = out or folder / "evidence.html"
    show(folder, peptide, out, run=run, store=store)
    typer.echo(f"The evidence is in {out}")


def view(
    folder: Annotated[Path, input_path("Results of `unbraid run` or of the Nextflow pipeline.")],
    port: Annotated[int, typer.Option(min=0, max=65535, help="Port on this machine.", show_default="any free one")] = 0,
    browser: Annotated[bool, typer.Option(help="Open a browser; otherwise only print the address.")] = True,
    store: Annotated[list[Path] | None, path_option("A run store that lies elsewhere; repeat it for several.")] = None,
) -> None:
    """Browse the results: from changes and mass shifts to proteins, peptides and their peaks. Ctrl+C ends it."""
    from unbraid.view import view

    view(folder, port=port, stores=store or (), browser=browser, announce=typer.echo)
