"""NIST's .msp, as NIST, Prosit and MS2PIP write it, and SpectraST's .sptxt."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from unbraid.formats.fasta import DECOY_PREFIXES
from unbraid.formats.libraries.entries import Batch
from unbraid.formats.libraries.peptidoforms import LABEL
from unbraid.formats.libraries.spectrum_text import Header, number_in, read_spectra

OPENING = r"^name\s*:"
NAME = re.compile(r"(.+?)/\+?([0-9]{1,2})(?![0-9])")
COMMENT_PAIR = re.compile(r'([^\s=]+)=("[^"]*"|\S*)')
# 2/0,A,Acetyl/11,M,Oxidation or 2(0,A,Acetyl)(11,M,Oxidation); residues count from 0, and the termini are -1 and -2.
LISTED_MOD = re.compile(r"[/(](-?[0-9]{1,3}),([A-Za-z-]*),((?:[^/()]|\((?!-?[0-9]+,)[^()]*\))+)")
MZ_KEYS = ("mzexact", "precursormz", "parent")
# Each with its factor to minutes; an indexed scale is taken as it is.
TIME_KEYS = {"irt": 1, "normalizedretentiontime": 1, "rtinseconds": 1 / 60, "retentiontimemins": 1, "rt": 1}
MOBILITY_KEYS = ("inversereducedionmobility", "1/k0", "ionmobility", "im")


def _attributes(lines: list[str]) -> dict[str, str]:
    """Those on lines of their own and those in the comment, by their names in lower case and without gaps."""
    pairs = [(key, value.strip(" \t")) for key, _, value in (line.partition(":") for line in lines)]
    comments = (value for key, value in pairs if key.strip().lower() in ("comment", "comments"))
    pairs = [(key, value.strip('"')) for text in comments for key, value in COMMENT_PAIR.findall(text)] + pairs
    return {key.lower().replace(" ", "").replace("_", ""): value for key, value in pairs}


def _with_listed_mods(name: str, listed: str) -> str:
    """The name's own labels are fewer or rougher than the list, as in M(O) and M[147], so a list replaces them."""
    if not (mods := LISTED_MOD.findall(listed)):
        return name
    letters = re.sub(f"{LABEL}|[^A-Z]", "", name)
    sites = ["", *letters, ""]
    for place, residue, label in mods:
        site = {"-1": 0, "-2": len(letters) + 1}.get(place, int(place) + 1)
        if place not in ("-1", "-2") and letters[site - 1 : site] != residue:
            if site < 2 or letters[site - 2 : site - 1] != residue:  # MS2PIP has counted from 1
                raise ValueError(f"its Mods put {label} on {residue} at {place}, where there is none")
            site -= 1
        sites[site] += f"[{label}]"
    return "".join(sites[:-1]) + (sites[-1] and f"-{sites[-1]}")


def _retention(attributes: dict[str, str]) -> float:
    for key, factor in (TIME_KEYS | {"retentiontime": 1}).items():
        if text := attributes.get(key):
            if len(values := text.split(",")) == 3:  # SpectraST gives the highest, the lowest and the median
                return float(np.median([number_in(value) for value in values])) / (60 if key == "retentiontime" else 1)
            return factor * number_in(text)
    return np.nan


def _header(lines: list[str]) -> Header:
    attributes = _attributes(lines)

    def first_number(*keys: str) -> float:
        return number_in(next((attributes[key] for key in keys if attributes.get(key)), None))

    if "numpeaks" not in attributes:
        raise ValueError("it does not give its number of peaks, so it is cut off or damaged")
    named = NAME.match(attributes["name"])
    name, charge = (named[1], float(named[2])) if named else (attributes["name"], np.nan)
    # NIST follows each accession with a description.
    proteins = ";".join(part.split()[0] for part in attributes.get("protein", "").split(";") if part.strip())
    is_decoy = re.sub(r"^(\d+/)+", "", proteins).lower().startswith(DECOY_PREFIXES)
    return Header(
        _with_listed_mods(name, attributes.get("mods", "")),
        charge if named else number_in(attributes.get("charge", "").strip("+-")),
        first_number(*MZ_KEYS) or np.nan,
        _retention(attributes),
        first_number(*MOBILITY_KEYS),
        proteins,
        "",
        attributes.get("gene", ""),
        first_number("numpeaks"),
        is_decoy or "decoy" in attributes.get("remark", "").lower(),
    )


def read_msp(path: Path) -> Iterator[Batch]:
    return read_spectra(path, OPENING, _header)
