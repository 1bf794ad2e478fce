"""Resolving settings: defaults, then what an SDRF declares, then a preset, then a settings file, then flags."""

import difflib
import logging
import re
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from unbraid.chemistry.enzymes import parse_enzyme
from unbraid.chemistry.labels import parse_labels
from unbraid.chemistry.modifications import parse_rules
from unbraid.errors import InputError, beyond_limit
from unbraid.formats.design.protocol import declared_settings
from unbraid.runtime.files import read_text
from unbraid.runtime.paths import takes_text_paths
from unbraid.settings import Settings, flag_of

# Budgets, which docs/limits.md states.
MOST_CONFIG_BYTES = 2**20
DEEPEST = 20
KEY = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
log = logging.getLogger(__name__)
PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "open": {"search": "open"},
    "offset": {"search": "offset"},
    "discovery": {"search": "open", "derived_forms": "all", "max_charge": 5},  # a glycan takes up charges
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
    names = Settings().flat()
    key = name.strip().lower().lstrip("-").replace("-", "_")
    if key not in names:
        close = difflib.get_close_matches(key, names, 1)
        remedy = f"Write {close[0]} if that is meant" if close else "See `unbraid run --help` for the names"
        raise InputError(source, f"'{name}' is not a setting", remedy)
    return key


def _toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MOST_CONFIG_BYTES)
    remedy = 'Write one setting on each line, as in fdr = 0.01 or enzyme = "lys-c"'
    too_deep = beyond_limit(path, "its nesting", f"{DEEPEST} levels", remedy)
    # The parser's memory for a dotted key grows with the square of its parts.
    if re.search(rf"(?m)^[ \t\[]*+(?:{KEY}\.){{{DEEPEST}}}|[{{,](?:{KEY}\.){{{DEEPEST}}}", text):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:  # also for a number of thousands of digits
        raise InputError(path, f"this is not valid TOML ({error})", remedy) from None
    level: list[Any] = [document]
    for _ in range(DEEPEST):
        inner = (own.values() if isinstance(own, dict) else own for own in level)
        level = [value for values in inner for value in values if isinstance(value, dict | list)]
    if level:
        raise too_deep
    return document


def read_config(path: Path) -> dict[str, Any]:
    """The settings in a TOML file. Tables may group them, and a list of texts stands for the texts joined by commas."""
    document = _toml(path)
    values: dict[str, Any] = {}
    for name, content in document.items():
        for inner, value in content.items() if isinstance(content, dict) else [(name, content)]:
            if (key := _known(inner, path)) in values:
                raise InputError(path, f"{key} is set twice", "Keep one of the two")
            is_texts = isinstance(value, list) and all(isinstance(part, str) for part in value)
            values[key] = ",".join(value) if is_texts else value
    return values


@takes_text_paths
def resolve_settings(preset: str = "default", config: Path | None = None, **flags: Any) -> Settings:
    """The settings of all stages. Later sources win.

    preset: a name in PRESETS.
    config: a TOML file of settings.
    flags: settings by name, as in missed_cleavages=2. One that is None counts as not given.
    """
    return _resolved(preset, config, flags, {})


def study_settings(
    samplesheet: Path | None,
    index: Path | None,
    preset: str = "default",
    config: Path | None = None,
    *,
    library: Path | None = None,
    **flags: Any,
) -> Settings:
    """As `resolve_settings`, over what an SDRF declares. Whatever disagrees with the SDRF wins, with a warning.

    A library brings its own peptides and modifications, so with one only the declared labels count.
    """
    own = _resolved(preset, config, flags, {})
    if samplesheet is None:
        return own
    values = own.flat()
    chosen = {name: values[name] for name in (*PRESETS[preset], *_file_values(config), *_flag_values(flags))}
    if index:
        from unbraid.peptides.index import PeptideIndex  # it loads numba, which most commands' help can do without

        chosen |= asdict(PeptideIndex(index).settings)
    taken = {}
    for name, value in declared_settings(samplesheet).items():
        if library and name != "labels":
            continue
        if name not in chosen:
            if isinstance(value, InputError):
                raise value
            taken[name] = value
        elif isinstance(value, InputError):
            log.warning("%s: %s; %s %s is used.", samplesheet, value.cause, flag_of(name), chosen[name])
        elif _meaning(name, value) != _meaning(name, chosen[name]):
            log.warning(
                "%s declares %s %s, but %s was asked for, and is used.", samplesheet, flag_of(name), value, chosen[name]
            )
    if changed := [f"{flag_of(name)} {value}" for name, value in taken.items() if value != values[name]]:
        log.info("From %s: %s", samplesheet, " ".join(changed))
    return _resolved(preset, config, flags, taken)


def _meaning(name: str, value: str) -> object:
    """Equal for all spellings of one setting."""
    if name == "enzyme":
        return parse_enzyme(value)
    if name.endswith("_mods"):
        rules = parse_rules(value, flag_of(name))
        return {(round(rule.mass, 2), rule.terminus, residue) for rule in rules for residue in rule.residues or " "}
    if name == "labels":
        return {channel: set(rules) for channel, rules in parse_labels(value).items()}
    return value


def _file_values(config: Path | None) -> dict[str, Any]:
    return read_config(config) if config else {}


def _flag_values(flags: Mapping[str, Any]) -> dict[str, Any]:
    return {_known(name, "settings"): value for name, value in flags.items() if value is not None}


def _resolved(preset: str, config: Path | None, flags: Mapping[str, Any], declared: dict[str, str]) -> Settings:
    if preset not in PRESETS:
        raise InputError("--preset", f"'{preset}' is not known", f"Choose from {', '.join(PRESETS)}")
    from_file = _file_values(config)
    given = _flag_values(flags)
    try:
        return _settings_of(declared | PRESETS[preset] | from_file | given)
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
