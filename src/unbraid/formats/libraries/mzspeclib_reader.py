"""Reading the text form of HUPO-PSI's mzSpecLib 1.0."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unbraid.formats.libraries.entries import Batch
from unbraid.formats.libraries.spectrum_text import Header, number_in, read_spectra

OPENING = r"^<Spectrum[ =>]"
ATTRIBUTE = re.compile(r'(?:\[([0-9]+)\])?([A-Z]+:[0-9]+)\|(?:"[^"]*"|[^=]*)=(.*)', re.IGNORECASE)
SECTION = re.compile(r"<(AttributeSet +)?(\w+) *=? *([^>]*)>", re.IGNORECASE)
PEPTIDOFORMS = ("MS:1003270", "MS:1003169", "MS:1000889", "MS:1000888")  # ProForma ion, ProForma, modified, stripped
PRECURSOR_MZS = ("MS:1003053", "MS:1003208", "MS:1000744")  # theoretical, monoisotopic, selected
TIMES = ("MS:1000896", "MS:1000894", "MS:1000897", "MS:1000895", "MS:1000016")  # normalised first
CHARGE = "MS:1000041"
MOBILITY = "MS:1002815"
PEAK_COUNT = "MS:1003059"
UNIT = "UO:0000000"
SECOND = "UO:0000010"
ACCESSION = "MS:1000885"
PROTEIN_NAME = "MS:1000886"
GENE = "MS:1000934"
ORIGIN = "MS:1003072"
DRIFT_TIME = "MS:1002476"
SET_NAMES = ("MS:1003212", "MS:1003211", "MS:1003238")
DECOY_ORIGINS = ("MS:1003192", "MS:1003193", "MS:1003194", "MS:1003195", "MS:1003196")


class Attribute(NamedTuple):
    group: str  # attributes that belong together share it; empty for one that stands alone
    accession: str
    value: str


Sections = dict[tuple[str, str], list[Attribute]]  # by kind and name, as ("analyte", "1")


def _sections(lines: list[str]) -> Sections:
    sections: Sections = {}
    current: list[Attribute] = []
    for line in lines:
        if found := ATTRIBUTE.fullmatch(line):
            current.append(Attribute(found[1] or "", found[2].upper(), found[3].strip().strip('"')))
        elif found := SECTION.match(line):
            current = sections.setdefault((found[2].lower(), found[3].strip()), [])
    return sections


def _with_sets(kind: str, own: list[Attribute], sets: Sections) -> list[Attribute]:
    """A section's own attributes, then those of the sets that it names, then those of the set `all`."""
    names = [attribute.value for attribute in own if attribute.accession in SET_NAMES]
    attributes = [one._replace(group=one.group and f"{kind} {one.group}") for one in own] if kind != "spectrum" else own
    for name in (*reversed(names), "all"):
        inherited = sets.get((kind, name), ())
        attributes = attributes + [one._replace(group=one.group and f"{kind} {name} {one.group}") for one in inherited]
    return attributes


def _retention(attributes: list[Attribute]) -> float:
    for accession in TIMES:
        if time := next((one for one in attributes if one.accession == accession), None):
            units = (one.value for one in attributes if one.accession == UNIT and one.group == time.group != "")
            return number_in(time.value) / (60 if next(units, "").startswith(SECOND) else 1)
    return np.nan


def _mobility(attributes: list[Attribute]) -> float:
    """Converters of DIA-NN's and Spectronaut's libraries write 1/K0 as a drift time that has no unit."""
    with_unit = {one.group for one in attributes if one.accession == UNIT and one.group}
    inverse = (one for one in attributes if one.accession == MOBILITY)
    unitless = (one for one in attributes if one.accession == DRIFT_TIME and one.group not in with_unit)
    return next((number_in(one.value) for one in (*inverse, *unitless)), np.nan)


def _header(lines: list[str], sets: Sections) -> Header:
    sections = _sections(lines)
    if ("peaks", "") not in sections:
        raise ValueError("it has no <Peaks>, so it is cut off or damaged")
    analytes = [own for (kind, _), own in sections.items() if kind == "analyte"]
    attributes = _with_sets("spectrum", next(iter(sections.values())), sets)
    if len(analytes) == 1:  # a mixed spectrum is left without a peptide, and is counted as unusable
        attributes = _with_sets("analyte", analytes[0], sets) + attributes
    values: defaultdict[str, list[str]] = defaultdict(list)
    for attribute in attributes:
        values[attribute.accession].append(attribute.value)

    def first(*accessions: str) -> str:
        return next((values[accession][0] for accession in accessions if values[accession]), "")

    def listed(accession: str) -> str:
        return ";".join(dict.fromkeys(value.removeprefix("'") for value in values[accession]))

    ion = re.fullmatch(r"(.*?)(?:/([0-9]{1,2}))?", first(*PEPTIDOFORMS))
    assert ion is not None
    return Header(
        re.sub(r"^(<[^>]*>)+", "", ion[1]),  # the m/z values show such global modifications too
        number_in(ion[2] or first(CHARGE)),
        number_in(first(*PRECURSOR_MZS)) or np.nan,
        _retention(attributes),
        _mobility(attributes),
        listed(ACCESSION),
        listed(PROTEIN_NAME),
        listed(GENE),
        number_in(first(PEAK_COUNT)),
        any(origin.startswith(DECOY_ORIGINS) for origin in values[ORIGIN]),
    )


def read_mzspeclib(path: Path) -> Iterator[Batch]:
    sets: Sections = {}
    return read_spectra(path, OPENING, lambda lines: _header(lines, sets), lambda lines: sets.update(_sections(lines)))
