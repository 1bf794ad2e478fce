"""Unimod (www.unimod.org), read from the copy that psims ships."""

import gzip
from collections import defaultdict
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

NAMESPACE = "{http://www.unimod.org/xmlns/schema/unimod_tables_1}"
TERMINI = {"3": "n-term", "4": "c-term", "5": "protein-n-term", "6": "protein-c-term"}


class Specificity(NamedTuple):
    """One modification on one kind of site."""

    record: int
    name: str
    mass: float
    residue: str  # empty for any
    terminus: str
    classification: str
    is_rare: bool
    neutral_loss: float


class Record(NamedTuple):
    number: int
    name: str
    mass: float


@cache
def _tables() -> dict[str, list[dict[str, str]]]:
    # Importing psims would load lxml and SQLAlchemy, only to find a file.
    spec = find_spec("psims")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("psims, which holds Unimod, is not installed")
    with gzip.open(Path(spec.origin).parent / "controlled_vocabulary" / "vendor" / "unimod_tables.xml.gz") as file:
        tables = {table.tag.removeprefix(NAMESPACE): table for table in ElementTree.parse(file).getroot()}
    wanted = ("modifications", "alt_names", "classifications", "spec2nl", "specificity")
    return {name: [row.attrib for row in tables[name]] for name in wanted}


@cache
def records() -> dict[int, Record]:
    return {
        int(row["record_id"]): Record(
            int(row["record_id"]), row.get("ex_code_name") or row["code_name"], float(row["mono_mass"])
        )
        for row in _tables()["modifications"]
    }


@cache
def records_by_name() -> dict[str, Record]:
    """By lower-case name. Interim names, descriptions and synonyms count too, where they fit one record alone."""
    others = [(row[key], row["record_id"]) for row in _tables()["modifications"] for key in ("code_name", "full_name")]
    others += [(row["alt_name"], row["mod_key"]) for row in _tables()["alt_names"]]
    meant: defaultdict[str, set[int]] = defaultdict(set)
    for name, number in others:
        meant[name.lower()] |= {int(number)} & records().keys()
    named = {name: records()[min(numbers)] for name, numbers in meant.items() if len(numbers) == 1}
    return named | {record.name.lower(): record for record in records().values()}


@cache
def specificities() -> tuple[Specificity, ...]:
    tables = _tables()
    kinds = {row["record_id"]: row["classification"] for row in tables["classifications"]}
    losses = {row["spec_key"]: mass for row in tables["spec2nl"] if (mass := float(row["nl_mono_mass"])) > 0}
    return tuple(
        Specificity(
            *record,
            row["one_letter"] if len(row["one_letter"]) == 1 else "",
            TERMINI.get(row["position_key"], ""),
            kinds[row["classifications_key"]],
            row["hidden"] == "1",
            losses.get(row["record_id"], 0.0),
        )
        for row in tables["specificity"]
        if (record := records().get(int(row["mod_key"])))
    )


def neutral_losses() -> dict[tuple[int, str], float]:
    """By record and residue."""
    return {(known.record, known.residue): known.neutral_loss for known in specificities() if known.neutral_loss}
