"""The commands with which the Nextflow pipeline starts."""

import json
import shlex
from collections.abc import Collection
from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated

import typer

from unbraid.cli.options import (
    ALL_SETTINGS,
    EntrapmentFasta,
    Fasta,
    JoinedLibrary,
    Library,
    Predictions,
    StoredIndex,
    input_path,
    output_path,
    with_settings,
)
from unbraid.cli.registry import STAGES
from unbraid.formats.design.samplesheet import read_rows
from unbraid.pipeline.record import study_record
from unbraid.runtime.files import refuse_overwrite, write_text
from unbraid.settings import Settings, StageSettings, flag_of


def _flags(settings: StageSettings, only: Collection[str] | None = None) -> list[str]:
    """The flags that turn the defaults into these settings, or `only` some of them."""
    flags = []
    for declared in fields(settings):
        value = getattr(settings, declared.name)
        flag = flag_of(declared.name)
        if value != declared.default and (only is None or declared.name in only):
            flags.append(f"{flag}={value}" if declared.type is not bool else flag if value else f"--no-{flag[2:]}")
    return flags


def _stage_flags(settings: Settings, *, searched: bool) -> dict[str, str]:
    """Presets and the settings file are resolved here, so that a stage's command holds only its own settings."""
    # The table of windows is a file, which the pipeline stages and names itself.
    settings = replace(settings, convert=replace(settings.convert, windows=""))
    flags = {
        name: [flag for section in stage.sections for flag in _flags(getattr(settings, section))]
        for name, stage in STAGES.items()
    }
    # The FDR cuts only the study's tables, and most of quantify's only the merge's, so others repeat no task of a run.
    flags["rescore"] = _flags(replace(settings.percolate, fdr=Settings().percolate.fdr))
    flags["quantify"] = _flags(settings.quantify.of_one_run())
    for section in ALL_SETTINGS:
        flags["quantify"] += _flags(getattr(settings, section), STAGES["quantify"].borrowed)
    flags["quantify"] += [] if searched else [f"--fdr={settings.percolate.fdr}", f"--labels={settings.index.labels}"]
    return {name: shlex.join(own) for name, own in flags.items()}


@with_settings(*ALL_SETTINGS)
def check(
    settings: Settings,
    samplesheet: Annotated[Path, input_path("Table of samples and their files.")],
    fasta: Fasta = None,
    entrapment_fasta: EntrapmentFasta = None,
    index: StoredIndex = None,
    library: Library = None,
    predictions: Predictions = None,
    joined_library: JoinedLibrary = None,
    out: Annotated[Path | None, output_path("Write the runs and each stage's flags as JSON.")] = None,
) -> None:
    """Check a samplesheet, the database and the settings. The runs are not opened, as they may lie elsewhere."""
    rows = read_rows(samplesheet)

    from unbraid.formats.design.contrasts import check_design
    from unbraid.formats.design.covariates import log_unused
    from unbraid.pipeline.database import Database
    from unbraid.pipeline.joining import check_joining, joined_settings
    from unbraid.pipeline.predictions import check_predictions

    database = Database(fasta or [], entrapment_fasta or [], index, library, joined_library)
    refuse_overwrite([out], [samplesheet, predictions, *database.paths()])
    check_predictions(predictions, database)
    settings = database.check(settings)
    check_joining([row.run for row in rows], database, settings)
    check_design(
        [row.run for row in rows], settings.quantify.contrasts, settings.index.labels, settings.quantify.covariates
    )
    log_unused(settings.quantify.covariates, [row.run.others for row in rows])
    if out:
        runs = [
            {"row": row.number, "file": row.file, "id": row.run.name, "acquisition": row.run.acquisition}
            for row in rows
        ]
        plan: dict[str, object] = {"runs": runs, "flags": _stage_flags(settings, searched=not library)}
        plan |= {"joined_flags": _stage_flags(joined_settings(settings, len(rows)), searched=True)}
        plan |= {"record": study_record([row.run for row in rows], settings)}
        write_text(out, json.dumps(plan, indent=2) + "\n")
    typer.echo(f"{len(rows):,} runs of {len({row.run.sample for row in rows}):,} samples")


def test_data(out: Annotated[Path, output_path("Folder to write into.")]) -> None:
    """Simulate a tiny diaPASEF run and a tiny mzML run, with their FASTA, their truth and a samplesheet."""
    from unbraid.simulate import simulate

    lines = ["sample,file,condition"]
    for scheme in ("diapasef", "orbitrap"):
        run = simulate(out, scheme, minutes=0.3, fwhm=4.0, name=f"tiny-{scheme}").run
        lines.append(f"{scheme},{run.name},simulated")
    write_text(out / "samplesheet.csv", "\n".join(lines) + "\n")
