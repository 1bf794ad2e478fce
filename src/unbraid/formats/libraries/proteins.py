"""The protein columns of a library, from the many ways in which other tools list proteins."""

import re
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from unbraid.formats.fasta import accession_and_name
from unbraid.tables.library import PROTEIN_FIELDS

COUNTED = re.compile(r"(?:Subgroup_\d+_)?(?:\d+/)+(.+)")  # OpenSWATH and SpectraST: 2/P12345/P67890


def _listed(text: str) -> tuple[str, str]:
    """The distinct accessions in a list of proteins, and the entry names that it holds."""
    headers: list[str] = []
    for part in text.split(";"):
        counted = COUNTED.fullmatch(part.strip())
        headers += counted[1].split("/") if counted else [part]
    names = dict(accession_and_name(header.strip()) for header in headers if header.strip())
    return ";".join(names), ";".join(dict.fromkeys(filter(None, names.values())))


def _accessions_and_names(texts: pa.Array) -> list[pa.Array]:
    encoded = texts.dictionary_encode()
    pairs = [_listed(text) for text in encoded.dictionary.to_pylist()]
    return [pa.array([pair[at] for pair in pairs], pa.string()).take(encoded.indices) for at in (0, 1)]


def _or_else(first: pa.Array, second: pa.Array) -> pa.Array:
    return pc.if_else(pc.equal(first, ""), second, first)


def protein_columns(precursors: dict[str, Any], count: int) -> dict[str, pa.Array]:
    texts = {name: pa.array(precursors.get(name, [""] * count), pa.string()).fill_null("") for name in PROTEIN_FIELDS}
    group, names = _accessions_and_names(_or_else(texts["protein_group"], texts["protein_ids"]))
    ids = _or_else(_accessions_and_names(texts["protein_ids"])[0], group)
    # OpenSWATH's ProteinName holds the accessions, and so is no column of names.
    own_names = pc.if_else(pc.equal(texts["group_names"], texts["protein_group"]), "", texts["group_names"])
    return texts | {
        "protein_group": group,
        "protein_ids": ids,
        "group_names": _or_else(names, own_names),
        "proteotypic": precursors.get("proteotypic", pc.match_substring_regex(ids, "^[^;]+$")),
    }
