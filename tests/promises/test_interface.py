"""Whatever a recorded release offered still works. Additions are allowed."""

import json
from inspect import Parameter
from pathlib import Path

import pytest
from promises import offers

from unbraid.config import resolve_settings
from unbraid.errors import InputError

HERE = Path(__file__).parent
BY_SAMPLE = "matrices/proteins_by_sample.tsv"
# The ends of a range are only valid where the other setting of a pair leaves room for them.
PAIRS = [
    ("min_length", "max_length"),
    ("min_shift", "max_shift"),
    ("lowest_tried_charge", "highest_tried_charge"),
    ("library_min_fragments", "library_max_fragments"),
]


@pytest.fixture(params=sorted(HERE.glob("*.json")), ids=lambda path: path.stem)
def record(request):
    return json.loads(request.param.read_text())


def still_takes(now, then):
    return now["takes_value"] == then["takes_value"] and now["repeats"] >= then["repeats"]


def types_of(parameter):
    return {parameter["type"]} if isinstance(parameter["type"], str) else set(parameter["type"])


def test_commands_keep_their_arguments_and_flags(record):
    commands = offers.commands()
    for name, then in record["commands"].items():
        now = commands[name]
        assert len(now["arguments"]) >= len(then["arguments"]), name
        assert all(map(still_takes, now["arguments"], then["arguments"])), name
        assert sum(one["required"] for one in now["arguments"]) <= sum(one["required"] for one in then["arguments"])
        for flag, facts in then["flags"].items():
            assert still_takes(now["flags"][flag], facts), (name, flag)
        required = [{flag for flag, facts in side["flags"].items() if facts["required"]} for side in (now, then)]
        assert required[0] <= required[1], name


def test_settings_take_the_values_that_they_took(record):
    for name, then in record["settings"].items():
        partners = [other for pair in PAIRS if name in pair for other in pair if other != name]
        for value in then["values"]:
            given = {name: value}
            for other in partners:
                given[other] = min(value, max(record["settings"][other]["values"]))
            assert getattr(getattr(resolve_settings(**given), then["section"]), name) == value


def test_presets_remain(record):
    assert len({resolve_settings(preset) for preset in record["presets"]}) == len(record["presets"])
    with pytest.raises(InputError):
        resolve_settings("no such preset")


def test_nextflow_parameters_remain(record):
    parameters = offers.nextflow_parameters(HERE.parents[1])
    for name, then in record["nextflow"].items():
        now = parameters[name]
        assert types_of(then) <= types_of(now), name
        assert now["choices"] is None or (then["choices"] and set(then["choices"]) <= set(now["choices"])), name


def test_public_functions_take_every_call_that_they_took(record):
    for name, parameters in record["signatures"].items():
        now = offers.signature(name)
        named = [given for given in parameters if not given["kind"].startswith("VAR_")]
        positional = [given["name"] for given in named if given["kind"] == "POSITIONAL_OR_KEYWORD"]
        assert list(now.parameters)[: len(positional)] == positional, name
        now.bind(*positional, **{given["name"]: None for given in named if given["name"] not in positional})
        now.bind(**{given["name"]: None for given in named if not given["optional"]})
        if len(named) < len(parameters):
            assert any(given.kind is Parameter.VAR_KEYWORD for given in now.parameters.values()), name


def test_published_files_keep_their_columns(record, baseline):
    files = offers.published(baseline, "tiny-orbitrap")
    # A record's study has no samplesheet, so its sample is named after its run.
    files[BY_SAMPLE] = offers.published(baseline, "orbitrap")[BY_SAMPLE]
    for name, columns in record["published"].items():
        assert [column for column in columns if column not in files[name]] == [], name
