"""What a release offers its users, as plain data. It runs on the release that is recorded, by public names."""

import csv
import importlib
import inspect
import json
import sqlite3
from contextlib import closing
from dataclasses import fields

import pyarrow.parquet as pq
import typer.main

from unbraid.cli.main import app
from unbraid.config import resolve_settings
from unbraid.settings import Settings

PRESETS = ("default", "open", "offset", "semi", "phospho", "hla")
PUBLIC = {
    "pipeline": ["run_study", "RunInput", "Database"],
    "config": ["resolve_settings"],
    "settings": ["Settings", *(section.type.__name__ for section in fields(Settings))],
    "errors": ["InputError"],
    "convert": ["convert", "inspect_run"],
    **{stage: [stage] for stage in ("trace4d", "demux", "unimod_ptm")},
    "refine": ["refine", "collect_examples", "adapt_models"],
    "percolate": ["percolate", "rescore_run"],
    "across_runs": ["join_runs", "correlate_runs"],
    "de_novo": ["de_novo", "merge_de_novo"],
    "open_search": ["build_index", "open_search"],
    "build_lib": ["build_lib", "import_library"],
    "quantify": ["quantify", "merge_quantities"],
    "report": ["report", "show"],
    "results": ["load"],
    "simulate": ["simulate", "judge"],
}


def commands():
    """Each command's arguments in order, and its flags. The flags of `unbraid` itself stand under an empty name."""
    group = typer.main.get_command(app)

    def facts(parameter):
        return {
            "required": parameter.required,
            "repeats": parameter.multiple or parameter.nargs == -1,
            "takes_value": not getattr(parameter, "is_flag", False),
        }

    return {
        name: {
            "arguments": [facts(given) for given in command.params if given.param_type_name == "argument"],
            "flags": {
                flag: facts(given)
                for given in command.params
                if given.param_type_name == "option"
                for flag in (*given.opts, *given.secondary_opts)
            },
        }
        for name, command in {"": group, **group.commands}.items()
    }


def settings():
    """For each setting, values that it takes: its default, its presets', its choices and the ends of its range."""
    presets = [resolve_settings(preset).flat() for preset in PRESETS]
    offered = {}
    for section in fields(Settings):
        for declared in fields(section.type):
            values = [*(preset[declared.name] for preset in presets), *declared.metadata["choices"]]
            values += [declared.type(end) for key in ("low", "high") if (end := declared.metadata[key]) is not None]
            values += [True, False] if declared.type is bool else []
            offered[declared.name] = {"section": section.name, "values": list(dict.fromkeys(values))}
    return offered


def nextflow_parameters(root):
    groups = json.loads((root / "nextflow_schema.json").read_text())["$defs"].values()
    return {
        name: {"type": declared["type"], "choices": declared.get("enum")}
        for group in groups
        for name, declared in group["properties"].items()
    }


def signature(name):
    module, _, member = name.rpartition(".")
    return inspect.signature(getattr(importlib.import_module(module), member))


def signatures():
    names = (f"unbraid.{module}.{member}" for module, members in PUBLIC.items() for member in members)
    return {
        name: [
            {"name": given.name, "kind": given.kind.name, "optional": given.default is not given.empty}
            for given in signature(name).parameters.values()
        ]
        for name in names
    }


def _columns(path):
    if path.suffix == ".parquet":
        return pq.read_schema(path).names
    if path.suffix == ".json":
        return list(json.loads(path.read_text("utf-8")))
    if path.suffix in (".blib", ".dlib"):
        query = "SELECT t.name || '.' || c.name FROM sqlite_master t, pragma_table_info(t.name) c WHERE t.type='table'"
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as database:
            return [name for (name,) in database.execute(query)]
    if path.suffix in (".tsv", ".ssl", ".csv"):
        with path.open(encoding="utf-8", newline="") as file:
            return next(csv.reader(file, delimiter="," if path.suffix == ".csv" else "\t"))
    return []


def published(out, run):
    """The files of a study, each with its columns. The name of the run `run` is written <run>."""
    files = (path for path in sorted(out.rglob("*")) if path.is_file() and path.relative_to(out).parts[0] != "work")
    return {
        path.relative_to(out).as_posix().replace(run, "<run>"): [name.replace(run, "<run>") for name in _columns(path)]
        for path in files
    }
