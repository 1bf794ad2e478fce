"""Write the parts of the Nextflow pipeline that repeat the Python code. Run it after changing a setting or a stage."""

import json
import re
from collections.abc import Iterator
from dataclasses import Field, fields
from pathlib import Path
from typing import Any

from unbraid import __version__
from unbraid.cli.main import STAGES, app
from unbraid.config import PRESETS
from unbraid.formats.design.samplesheet import ACQUISITIONS, COLUMNS, REQUIRED
from unbraid.settings import Settings

ROOT = Path(__file__).resolve().parents[1]
TYPES: dict[Any, str] = {bool: "boolean", int: "integer", float: "number", str: "string"}
# What the modules' inputs and outputs hold, by the names that they give them.
CHANNELS = {
    "by_sample": "Protein quantities by sample",
    "candidates": "Peptides proposed for a run's spectra",
    "comparisons": "Proteins compared between conditions",
    "denovo": "The first-ranked de novo sequence of each spectrum of the study",
    "entrapment": "FASTA files of proteins that the sample lacks",
    "entries": "The library, in the form that quantify reads",
    "decoy_entries": "The search's passing decoys, as library entries",
    "examples": "A run's confident matches, which teach the predictors",
    "fasta": "Protein FASTA files",
    "features": "A run's precursor and fragment features",
    "flags": "The stage's own settings, as flags",
    "folder": "Two simulated runs with their FASTA, truth and samplesheet",
    "index": "The peptide index",
    "joined": "The joined run's matches, with --across_runs",
    "joined_library": "A library whose peptides the search favours",
    "library": "A library of the user's",
    "messages": "What the check logged",
    "meta": "The run's id and acquisition",
    "models": "The predictors, adapted to the study",
    "page": "The report",
    "placed": "Candidates whose modifications have names and sites",
    "plan": "The runs, and each stage's flags",
    "precursors": "The table of precursors",
    "predictions": "A predicted library",
    "psms": "Matches with their error rates",
    "quantities": "The library's precursors as a run measured them",
    "record": "The task's counts, time and memory",
    "refined": "Candidates with evidence from the raw points",
    "reported": "The search's tables that the report shows",
    "results": "Files to publish",
    "run": "A raw run",
    "run_model": "What refine has learned of a run",
    "run_psms": "The matches that pass in each run, numbered from 1",
    "samplesheet": "The table of samples, or an SDRF",
    "scored": "The best candidate of each of a run's spectra",
    "sequenced": "The first-ranked de novo sequence of each of a run's spectra",
    "settings": "A TOML file of settings",
    "spectra": "A run's pseudo-spectra",
    "store": "The run store",
    "stores": "The stores of the runs that are joined",
    "study": "The study's record so far",
    "tables": "Further tables to show",
    "versions": "The versions of the software",
    "windows": "A table of isolation windows",
}


def _parameter(setting: Field[Any]) -> dict[str, Any]:
    choices = setting.metadata["choices"]
    limits = {"minimum": setting.metadata["low"], "maximum": setting.metadata["high"]}
    parameter = {"type": TYPES[setting.type], "description": setting.metadata["help"]}
    if setting.default is not False and setting.default != "":  # nf-core asks that these two be left out
        parameter["default"] = setting.default
    if "off" in choices:  # YAML reads on and off as true and false
        parameter |= {"type": ["string", "boolean"], "enum": [*choices, True, False]}
    elif choices:
        parameter["enum"] = list(choices)
    return parameter | {key: limit for key, limit in limits.items() if limit is not None}


def _parameter_schema() -> dict[str, Any]:
    """The groups named *_settings are made anew. The others are the pipeline's own, and are edited by hand."""
    schema = json.loads((ROOT / "nextflow_schema.json").read_text())
    preset = {"type": "string", "description": "Named set of settings; those given win.", "enum": list(PRESETS)}
    preset |= {"default": "default"}
    settings = {"preset": {"preset": preset}} | {
        section.name: {setting.name: _parameter(setting) for setting in fields(getattr(Settings(), section.name))}
        for section in fields(Settings)
    }
    groups = {key: group for key, group in schema["$defs"].items() if not key.endswith("_settings")} | {
        f"{name}_settings": {
            "title": f"{name.capitalize().replace('_', ' ')} settings",
            "description": "As `unbraid run` takes them.",
            "type": "object",
            "properties": properties,
        }
        for name, properties in settings.items()
    }
    return schema | {"$defs": groups, "allOf": [{"$ref": f"#/$defs/{key}"} for key in groups]}


def _samplesheet_schema() -> dict[str, Any]:
    columns: dict[str, Any] = {name: {"type": "string", "description": text} for name, text in COLUMNS.items()}
    for name in REQUIRED:
        columns[name] |= {"minLength": 1, "errorMessage": f"Every row needs a {name}"}
    for name in {"sample", "condition", "replicate", "fraction", "batch", "pair"}:
        columns[name]["type"] = ["string", "integer"]
    columns["file"]["format"] = "path"
    columns["acquisition"] |= {"enum": list(ACQUISITIONS), "errorMessage": "Write dia or dda, or leave it empty"}
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "unbraid samplesheet",
        "type": "array",
        "items": {"type": "object", "properties": columns, "required": list(REQUIRED)},
    }


def _channel_parts(declaration: str, is_output: bool) -> list[tuple[str, str]]:
    """The name and the kind of each part of a line under `input:` or `output:`."""
    parts = re.findall(r"\b(val|path)[( ]('[^']+'|\w+)", declaration)
    names = [name if not is_output or kind == "val" else declaration.rpartition("emit: ")[2] for kind, name in parts]
    return [
        (name, "map" if name == "meta" else "string" if kind == "val" else "file")
        for name, (kind, _) in zip(names, parts, strict=True)
    ]


def _channels(section: str, is_output: bool) -> Iterator[str]:
    for declaration in section.splitlines():
        if is_output:
            yield f"  {declaration.rpartition('emit: ')[2]}:"
        parts = _channel_parts(declaration, is_output)
        indent = "    " if is_output else "  "
        is_tuple = "tuple " in declaration
        for place, (name, kind) in enumerate(parts):
            lead = indent + ("- " if place == 0 else "  ") + "- " * is_tuple
            yield f"{lead}{name}:"
            yield from (
                f"{' ' * len(lead)}  {key}: {text}" for key, text in (("type", kind), ("description", CHANNELS[name]))
            )


def _module_meta(module: Path) -> str:
    text = module.read_text()
    name = module.parent.name
    command = next(
        command.callback
        for command in app.registered_commands
        if command.callback and command.callback.__name__ == name
    )
    lines = [
        "# Written by assets/generate.py.",
        f"name: {name}",
        f"description: {json.dumps((command.__doc__ or '').splitlines()[0])}",
        "keywords: [proteomics, mass spectrometry, DIA]",
        "tools:",
        "  - unbraid:",
        "      description: Library-free DIA and diaPASEF proteomics",
        "      licence: [Apache-2.0]",
    ]
    for section in ("input", "output"):
        if found := re.search(rf"(?s)    {section}:\n(.*?)\n\n", text):
            lines += [f"{section}:", *_channels(found[1], section == "output")]
    return "\n".join(lines) + "\n"


def _settings_config() -> str:
    names = "".join(f"    '{name}',\n" for name in ("preset", *Settings().flat()))
    return (
        "// Written by assets/generate.py. A default here would win over --preset and --config, so the settings\n"
        "// have theirs only in the schema. This tells nf-core's tools not to look for them in the config.\n"
        f"validation.defaultIgnoreParams = [\n{names}]\n"
    )


def _lint_config() -> str:
    head, mark, _ = (ROOT / ".nf-core.yml").read_text().partition("    - config_defaults:\n")
    return head + mark + "".join(f"        - params.{name}\n" for name in ("preset", *Settings().flat()))


def generated() -> dict[str, str]:
    """The text that each generated file should have."""
    modules = sorted(ROOT.glob("modules/local/*/main.nf"))
    config = (ROOT / "nextflow.config").read_text()
    return {
        "nextflow_schema.json": json.dumps(_parameter_schema(), indent=2) + "\n",
        "assets/schema_input.json": json.dumps(_samplesheet_schema(), indent=2) + "\n",
        "conf/settings.config": _settings_config(),
        ".nf-core.yml": _lint_config(),
        "nextflow.config": re.sub(r"(?m)^(    version = )'.*'$", rf"\1'{__version__}'", config),
        **{f"bin/unbraid-{name}": f'#!/bin/sh\nexec unbraid {name} "$@"\n' for name in STAGES},
        **{f"modules/local/{module.parent.name}/meta.yml": _module_meta(module) for module in modules},
    }


def main() -> None:
    for name, text in generated().items():
        path = ROOT / name
        if not path.exists() or path.read_text() != text:
            path.write_text(text)
            path.chmod(0o755 if text.startswith("#!") else 0o644)
            print(f"wrote {name}")


if __name__ == "__main__":
    main()
