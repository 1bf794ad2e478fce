"""The list of stage commands, and what all of them share."""

import inspect
import json
from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from unbraid.cli.options import Command, keyword, with_parameters, with_settings
from unbraid.pipeline.record import timed_step, versions
from unbraid.runtime.files import write_text
from unbraid.runtime.journal import journal_of_call

Counts = dict[str, int]
Record = Annotated[
    Path | None,
    typer.Option(help="Folder for step.json (counts, time, memory and log) and versions.yml.", show_default=False),
]


class Stage(NamedTuple):
    command: Command
    sections: tuple[str, ...]  # the fields of Settings that it takes
    borrowed: tuple[str, ...]  # single settings of other sections that it takes too


STAGES: dict[str, Stage] = {}


def stage(
    *sections: str, conveniences: tuple[str, ...] = (), borrowed: tuple[str, ...] = ()
) -> Callable[[Callable[..., Counts]], Command]:
    """List a function as a stage command, with the flags of these sections of the settings, and with --record.

    It also gets the flags of the sections in `conveniences`, which a pipeline never passes to it.
    """

    def register(function: Callable[..., Counts]) -> Command:
        name = function.__name__.replace("_", "-")
        resolved = with_settings(*sections, *conveniences, borrowed=borrowed)(function) if sections else function

        @wraps(resolved)
        def command(record: Path | None, **arguments: Any) -> None:
            with journal_of_call() as journal:
                step = timed_step(name, None, partial(resolved, **arguments))
            if record:
                _write_record(record, step | {"warnings": journal.warnings, "log": journal.lines})

        with_parameters(command, [*inspect.signature(resolved).parameters.values(), keyword("record", Record, None)])
        STAGES[name] = Stage(command, sections, borrowed)
        return command

    return register


def _write_record(folder: Path, step: dict[str, Any]) -> None:
    lines = [f"{step['stage']}:", *(f'  {name}: "{version}"' for name, version in versions().items())]
    for name, text in (("step.json", json.dumps(step)), ("versions.yml", "\n".join(lines))):
        write_text(folder / name, text + "\n")
