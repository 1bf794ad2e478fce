"""Write the parts of the Nextflow pipeline that repeat the Python code. Run it after changing a setting or a stage."""

import json
import re
from dataclasses import Field, fields
from pathlib import Path
from typing import Any

from unbraid import __version__
from unbraid.cli.main import STAGES
from unbraid.config import PRESETS
from unbraid.formats.design.samplesheet import ACQUISITIONS, COLUMNS, REQUIRED
from unbraid.settings import Settings

ROOT = Path(__file__).resolve().parents[1]
TYPES: dict[Any, str] = {bool: "boolean", int: "integer", float: "number", str: "string"}


def _parameter(setting: Field[Any]) -> dict[str, Any]:
    # Launch forms submit every `default` of a schema as if the user had, which would undo a preset.
    default = str(setting.default).lower() if setting.type is bool else setting.default
    limits = {"minimum": setting.metadata["low"], "maximum": setting.metadata["high"]}
    return (
        {"type": TYPES[setting.type], "description": f"{setting.metadata['help']} Default: {default}."}
        | ({"enum": list(setting.metadata["choices"])} if setting.metadata["choices"] else {})
        | {key: limit for key, limit in limits.items() if limit is not None}
    )


def _parameter_schema() -> dict[str, Any]:
    """The groups named *_settings are made anew. The others are the pipeline's own, and are edited by hand."""
    schema = json.loads((ROOT / "nextflow_schema.json").read_text())
    preset = {"type": "string", "description": "Named set of settings; those given win.", "enum": list(PRESETS)}
    settings = {"preset": {"preset": preset}} | {
        section.name: {setting.name: _parameter(setting) for setting in fields(getattr(Settings(), section.name))}
        for section in fields(Settings)
    }
    groups = {key: group for key, group in schema["$defs"].items() if not key.endswith("_settings")} | {
        f"{name}_settings": {"title": f"{name.capitalize()} settings", "type": "object", "properties": properties}
        for name, properties in settings.items()
    }
    return schema | {"$defs": groups, "allOf": [{"$ref": f"#/$defs/{key}"} for key in groups]}


def _samplesheet_schema() -> dict[str, Any]:
    columns: dict[str, Any] = {name: {"type": "string", "description": text} for name, text in COLUMNS.items()}
    for name in REQUIRED:
        columns[name] |= {"minLength": 1, "errorMessage": f"Every row needs a {name}"}
    for name in ("sample", "condition", "replicate", "fraction"):
        columns[name]["type"] = ["string", "integer"]
    columns["file"]["format"] = "path"
    columns["acquisition"] |= {"enum": list(ACQUISITIONS), "errorMessage": "Write dia or dda, or leave it empty"}
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "unbraid samplesheet",
        "type": "array",
        "items": {"type": "object", "properties": columns, "required": list(REQUIRED)},
    }


def generated() -> dict[str, str]:
    """The text that each generated file should have."""
    config = (ROOT / "nextflow.config").read_text()
    return {
        "nextflow_schema.json": json.dumps(_parameter_schema(), indent=2) + "\n",
        "assets/schema_input.json": json.dumps(_samplesheet_schema(), indent=2) + "\n",
        "nextflow.config": re.sub(r"(?m)^(    version = )'.*'$", rf"\1'{__version__}'", config),
    } | {f"bin/unbraid-{name}": f'#!/bin/sh\nexec unbraid {name} "$@"\n' for name in STAGES}


def main() -> None:
    for name, text in generated().items():
        path = ROOT / name
        if not path.exists() or path.read_text() != text:
            path.write_text(text)
            path.chmod(0o755 if text.startswith("#!") else 0o644)
            print(f"wrote {name}")


if __name__ == "__main__":
    main()
