"""The `unbraid` command."""

import io
import logging
import os
import sqlite3
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from unbraid import __version__
from unbraid.cli import stages  # noqa: F401  (fills STAGES)
from unbraid.cli.looking import inspect, show, view
from unbraid.cli.nextflow import check, test_data
from unbraid.cli.options import BAD_INPUT
from unbraid.cli.registry import STAGES
from unbraid.cli.short_help import ShortHelp
from unbraid.cli.study import demo, run
from unbraid.errors import InputError, WorkerLostError
from unbraid.runtime.faults import OUT_OF_MEMORY, disk_message, machine_fault
from unbraid.runtime.journal import log_line
from unbraid.runtime.resources import prepare_process, require_address_space
from unbraid.runtime.termination import tidying_on_signals

KILLED = 128  # a shell adds the signal's number to this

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
    require_address_space()
    logger = logging.getLogger("unbraid")
    logger.handlers = [LogLines(logging.WARNING if quiet else logging.INFO)]
    logger.setLevel(logging.INFO)  # unbraid.log has it all


def _explained(error: BaseException) -> tuple[str, int] | None:
    """The message and the exit status for a failure that is no bug."""
    error = machine_fault(error) or error
    if isinstance(error, InputError):
        return str(error), BAD_INPUT
    if isinstance(error, MemoryError):
        detail = f" ({error})" if str(error) else ""
        return f"the memory ran out{detail}. Allow more, or use fewer --threads.", OUT_OF_MEMORY
    if isinstance(error, WorkerLostError):
        remedy = "If the memory ran out, give a lower --memory. Repeat the command to go on"
        return f"{error}. {remedy}.", KILLED - error.status if error.status < 0 else 1
    if isinstance(error, OSError | sqlite3.OperationalError):
        # The pipeline names a status, as it must tell a disk's failure from a run's, and a bug ends with 1 too.
        return f"{disk_message(error)}.", int(os.environ.get("UNBRAID_DISK_STATUS", 1))
    return None


def main(arguments: Sequence[str] | None = None) -> None:
    prepare_process()
    if isinstance(sys.stdout, io.TextIOWrapper):  # on Windows, a pipe's encoding lacks most letters of a path
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with tidying_on_signals():
            app(arguments, prog_name="unbraid")
    except (Exception, WorkerLostError) as error:
        if not (explained := _explained(error)):
            raise
        print(f"error: {explained[0]}", file=sys.stderr)
        sys.exit(explained[1])
