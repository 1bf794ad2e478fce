"""The condition of each run and sample, and the one colour that each condition has on every page."""

from collections.abc import Mapping, Sequence
from typing import Any

from unbraid.report.svg import GREY, colour

Design = Mapping[str, Mapping[str, Any]]  # by run, in the samplesheet's order
OF_ROLES = {"qc": "QC", "blank": "blank"}
UNENRICHED = " (proteome)"
FIXED_COLOURS = {"QC": "#1f2933", "blank": GREY}


def run_condition(run: Mapping[str, Any]) -> str:
    """A labelled run can hold several."""
    named = " + ".join(dict.fromkeys(own.get("condition", "") for own in run.get("channels", [run])))
    return OF_ROLES.get(run.get("role", ""), named + UNENRICHED * (run.get("role") == "proteome"))


def sample_conditions(design: Design, samples: Sequence[str]) -> list[str]:
    """A channel that the samplesheet does not name has its run's."""
    known = {own["sample"]: own["condition"] for run in design.values() for own in run.get("channels", [run])}
    return [known.get(name, known.get(name.rpartition(".")[0], "")) for name in samples]


def condition_colours(design: Design) -> dict[str, str]:
    """In the samplesheet's order. Runs without a condition have the name that is empty."""
    tested = [run for run in design.values() if run.get("role", "sample") in ("sample", "proteome")]
    names = [own.get("condition", "") for run in tested for own in run.get("channels", [run])]
    names = list(dict.fromkeys([*names, *(run_condition(run).removesuffix(UNENRICHED) for run in tested), ""]))
    colours = {name: colour(number) for number, name in enumerate(names)}
    return colours | {name + UNENRICHED: fill for name, fill in colours.items()} | FIXED_COLOURS
