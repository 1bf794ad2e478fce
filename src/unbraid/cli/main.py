"""The `unbraid` command."""

import logging
import sqlite3
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from unbraid import __version__
from unbraid.cli import stages  # noqa: F401  (fills STAGES)
from unbraid.cli.baked_kernels import baked_kernels
from unbraid.cli.looking import inspect, show, view
from unbraid.cli.nextflow import check, test_data
from unbraid.cli.options import BAD_INPUT
from unbraid.cli.registry import STAGES
from unbraid.cli.short_help import ShortHelp
from unbraid.cli.study import demo, run
from unbraid.errors import InputError, WorkerLostError
from unbraid.runtime.journal import log_line
from unbraid.runtime.resources import prepare_process

KILLED = 128  # a shell adds the signal's number to this
OUT_OF_MEMORY = 137  # as if the kernel had killed the process, so that Nextflow retries it with more

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command(rich_help_panel="Whole analyses", cls=ShortHelp)(run)
app.command(rich_help_panel="Whole analyses")(demo)
for command in (view, inspect, show):
    app.command(rich_help_panel="A closer look")(command)
for name, stage in STAGES.items():
    app.command(name, rich_help_panel="Single stages, in order")(stage.command)
for command in (check, test_data):
    app.command(rich_help_panel="For the Nextflow pipeline")(command)


class LogLines(logging.Handler):
    """Looks standard error up for each line, as a progress bar replaces it to keep lines above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        print(log_line(record, "%H:%M:%S"), file=sys.stderr)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"unbraid {__version__}")
        raise typer.Exit


@app.callback()
def unbraid(
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show only warnings and errors.")] = False,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Library-free DIA and diaPASEF proteomics: from raw runs and a FASTA to peptides and a spectral library."""
    logger = logging.getLogger("unbraid")
    logger.handlers = [LogLines(logging.WARNING if quiet else logging.INFO)]
    logger.setLevel(logging.INFO)  # unbraid.log has it all


def main(arguments: Sequence[str] | None = None) -> None:
    prepare_process()
    try:
        with baked_kernels():
            app(arguments, prog_name="unbraid")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except MemoryError:
        print("error: the memory ran out. Allow more, or use fewer --threads.", file=sys.stderr)
        sys.exit(OUT_OF_MEMORY)
    except WorkerLostError as error:
        remedy = "If the memory ran out, give a lower --memory. Repeat the command to go on"
        print(f"error: {error}. {remedy}.", file=sys.stderr)
        sys.exit(KILLED - error.status if error.status < 0 else 1)
    except (OSError, sqlite3.OperationalError) as error:  # the second is how a library meets a full disk
        print(f"error: {error}. Check the disk and its permissions, then repeat the command.", file=sys.stderr)
        sys.exit(1)
