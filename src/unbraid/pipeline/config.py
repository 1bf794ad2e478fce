"""Resolving settings: defaults, then a preset, then a settings file, then flags."""

import difflib
import tomllib
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from unbraid.errors import InputError
from unbraid.runtime.files import read_text
from unbraid.settings import Settings, flag_of

PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "open": {"search": "open"},
    "offset": {"search": "offset"},
    # The next three have indexes too large to search window-wide, and so take their spectra from precursors.
    "semi": {
        "specificity": "semi",
        "max_length": 30,
        "max_variable_mods": 1,
        "method": "precursor",
        "second_pass": "on",
    },
    "phospho": {
        "variable_mods": "Phospho@STY,Oxidation@M,Acetyl@protein-n-term",
        "max_variable_mods": 3,
        "missed_cleavages": 2,  # a phosphate nearby hinders trypsin
        "method": "precursor",
        "second_pass": "on",
    },
    "hla": {
        "specificity": "none",
        "max_length": 25,
        "fixed_mods": "none",
        "variable_mods": "Oxidation@M,Cysteinyl@C",
        "max_variable_mods": 1,
        "lowest_tried_charge": 1,
        "highest_tried_charge": 3,
        "max_isotope_error": 0,
        "candidates": 10,
        "method": "precursor",
        "second_pass": "on",
    },
}


def _known(name: str, source: Path | str) -> str:
    names, key = Settings().flat(), name.strip().lower().lstrip("-").replace("-", "_")
    if key not in names:
        close = difflib.get_close_matches(key, names, 1)
        remedy = f"Write {close[0]} if that is meant" if close else "See `unbraid run --help` for the names"
        raise InputError(source, f"'{name}' is not a setting", remedy)
    return key


def read_config(path: Path) -> dict[str, Any]:
    """The settings in a TOML file. Tables may group them, and a list of texts stands for the texts joined by commas."""
    try:
        document = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        remedy = 'Write one setting on each line, as in fdr = 0.01 or enzyme = "lys-c"'
        raise InputError(path, f"this is not valid TOML ({error})", remedy) from None
    values: dict[str, Any] = {}
    for name, content in document.items():
        for inner, value in content.items() if isinstance(content, dict) else [(name, content)]:
            if (key := _known(inner, path)) in values:
                raise InputError(path, f"{key} is set twice", "Keep one of the two")
            is_texts = isinstance(value, list) and all(isinstance(part, str) for part in value)
            values[key] = ",".join(value) if is_texts else value
    return values


def resolve_settings(preset: str = "default", config: Path | None = None, **flags: Any) -> Settings:
    """The settings of all stages. Later sources win.

    preset: a name in PRESETS.
    config: a TOML file of settings.
    flags: settings by name, as in missed_cleavages=2. One that is None counts as not given.
    """
    if preset not in PRESETS:
        raise InputError("--preset", f"'{preset}' is not known", f"Choose from {', '.join(PRESETS)}")
    from_file = read_config(config) if config else {}
    given = {_known(name, "settings"): value for name, value in flags.items() if value is not None}
    try:
        return _settings_of(PRESETS[preset] | from_file | given)
    except InputError as error:
        name = next((name for name in from_file.keys() - given.keys() if flag_of(name) == error.source), None)
        if config and name:
            raise InputError(config, f"{name}: {error.cause}", error.remedy) from None
        raise


def _settings_of(values: Mapping[str, Any]) -> Settings:
    stages = {}
    for stage in fields(Settings):
        kind: Any = stage.type
        stages[stage.name] = kind(**{field.name: values[field.name] for field in fields(kind) if field.name in values})
    return Settings(**stages)
