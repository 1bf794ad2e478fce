"""The help of `unbraid run`: what most users need, with the rest one step away."""

import shutil
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

import typer
from typer.core import TyperCommand

EXAMPLES = """Examples:
  unbraid run a.d b.d --fasta human.fasta --out results
  unbraid run --samplesheet samples.csv --fasta human.fasta --preset phospho --out results
  unbraid view results"""
USUAL = (
    "runs", "samplesheet", "fasta", "out", "preset", "library", "enzyme", "variable_mods", "fdr", "contrasts",
    "threads", "memory", "config",
)  # fmt: skip
MORE = "Every other option: unbraid run --help-all. Worked studies: docs/guides."
INDENT = 26
WIDEST = 110


def _entry(parameter: Any) -> Iterator[str]:
    """No flag is cut short: a long one gets a line of its own."""
    flags = "  " + (
        ", ".join([*parameter.opts, *parameter.secondary_opts]) if parameter.opts[0][0] == "-" else "RUNS..."
    )
    default = parameter.show_default if isinstance(parameter.show_default, str) else ""
    text = f"{parameter.help} Default: {default}." if default else parameter.help
    if len(flags) >= INDENT - 1:
        yield flags
        flags = ""
    width = min(max(shutil.get_terminal_size().columns, 2 * INDENT), WIDEST)
    wrapper = textwrap.TextWrapper(
        width, flags.ljust(INDENT), " " * INDENT, break_on_hyphens=False, break_long_words=False
    )
    yield from wrapper.wrap(text)


def _listing(title: str, parameters: Iterable[Any]) -> str:
    return "\n".join([f"{title}:", *(line for parameter in parameters for line in _entry(parameter))])


class ShortHelp(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        by_name = {parameter.name: parameter for parameter in self.params}
        usual = _listing("The usual options", (by_name[name] for name in USUAL))
        about = textwrap.fill(" ".join((self.help or "").split()), 80)
        formatter.write(
            "\n\n".join([f"Usage: {ctx.command_path} [RUNS...] --out DIR [OPTIONS]", about, EXAMPLES, usual, MORE])
        )


def show_all_options(context: typer.Context, wanted: bool) -> None:
    if wanted:
        panels: dict[str, list[Any]] = {}
        for parameter in context.command.params:
            panels.setdefault(getattr(parameter, "rich_help_panel", None) or "Files and resources", []).append(
                parameter
            )
        typer.echo("\n\n".join(_listing(title, parameters) for title, parameters in panels.items()))
        raise typer.Exit
