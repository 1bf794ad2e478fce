"""Options that commands share, and flags made from the declared settings."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from unbraid.pipeline.config import PRESETS, resolve_settings, study_settings
from unbraid.runtime.journal import journal_of_call
from unbraid.settings import Settings, flag_of


def path_option(help: str) -> Any:
    return typer.Option(help=help, show_default=False, readable=False)


Command = Callable[..., Any]
BAD_INPUT = 2
LIBRARY_FORMATS = "TSV, Parquet, blib, dlib, PQP, msp, sptxt or mzSpecLib"
ALL_SETTINGS = tuple(section.name for section in fields(Settings))
Threads = Annotated[
    int | None,
    typer.Option(min=1, help="Cores to use, each by a process of its own.", show_default="all allowed cores"),
]
Memory = Annotated[
    str | None, typer.Option(help="Memory that all processes may use, as in 8GB.", show_default="all allowed")
]
Fasta = Annotated[list[Path] | None, path_option("Protein FASTA; repeat the option for several.")]
EntrapmentFasta = Annotated[list[Path] | None, path_option("Proteins that the sample lacks, to test the error rate.")]
StoredIndex = Annotated[Path | None, path_option("Peptide index from build-index, in place of --fasta.")]
Library = Annotated[Path | None, path_option(f"Quantify with this library ({LIBRARY_FORMATS}); skips the search.")]
JoinedLibrary = Annotated[Path | None, path_option("A library of other runs, whose peptides the search favours.")]
Predictions = Annotated[Path | None, path_option("A predicted library from any tool, which teaches the predictors.")]
Preset = Annotated[str, typer.Option(help=f"Named set of settings: {', '.join(PRESETS)}.")]
Config = Annotated[Path | None, typer.Option(help="TOML file of settings; flags win over it.", show_default=False)]


def input_path(help: str) -> Any:
    return typer.Argument(help=help, show_default=False, readable=False)


def output_path(help: str) -> Any:
    return typer.Option("--out", "-o", help=help, show_default=False)


def keyword(name: str, annotation: Any, default: Any) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def with_parameters(command: Command, parameters: list[inspect.Parameter]) -> Command:
    """Make typer see these parameters on a command that takes any."""
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def _flags(stage: str) -> Iterator[inspect.Parameter]:
    for declared in fields(getattr(Settings(), stage)):
        flag = flag_of(declared.name)
        choices = declared.metadata["choices"]
        kind = declared.type
        option = typer.Option(
            f"{flag}/--no-{flag[2:]}" if kind is bool else flag,
            help=declared.metadata["help"] + (f" One of {', '.join(choices)}." if choices else ""),
            show_default=str(declared.default).lower() if kind is bool else str(declared.default),
            rich_help_panel=f"{stage.capitalize().replace('_', ' ')} settings",
        )
        yield keyword(declared.name, Annotated[kind | None, option], None)  # type: ignore[operator]


def with_settings(*stages: str, borrowed: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Replace a command's `settings` parameter by --preset, --config and a flag for each setting of `stages`.

    It also gets the flags of the `borrowed` settings, which belong to other stages.
    """

    def decorate(command: Command) -> Command:
        added = [keyword("preset", Preset, "default"), keyword("config", Config, None)]
        added += [flag for stage in stages for flag in _flags(stage)]
        added += [flag for stage in ALL_SETTINGS if borrowed for flag in _flags(stage) if flag.name in borrowed]

        @wraps(command)
        def resolved(**arguments: Any) -> Any:
            given = {parameter.name: arguments.pop(parameter.name) for parameter in added}
            if stages != ALL_SETTINGS:
                return command(settings=resolve_settings(**given), **arguments)
            with journal_of_call():  # a whole study's SDRF may declare settings, and its report has every warning
                files = arguments["samplesheet"], arguments["index"]
                return command(settings=study_settings(*files, library=arguments["library"], **given), **arguments)

        own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "settings"]
        return with_parameters(resolved, own + added)

    return decorate
