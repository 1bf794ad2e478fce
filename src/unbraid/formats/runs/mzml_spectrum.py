"""From one spectrum of an mzML file to a scan."""

import math
import re
from itertools import chain
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from unbraid.errors import InputError
from unbraid.formats.runs.filter_line import read_filter_line
from unbraid.formats.runs.manners import electron_activation, is_ion_trap
from unbraid.formats.runs.mzml_arrays import ArrayReader, StoredArray, Terms, stored_array
from unbraid.formats.runs.mzml_batches import RecurringSpectrum
from unbraid.formats.runs.source import Source, charge_of, finite
from unbraid.tables.scan import Scan

MS_LEVEL = "MS:1000511"
MS1_SPECTRUM = "MS:1000579"
MSN_SPECTRUM = "MS:1000580"
CENTROID = "MS:1000127"
PROFILE = "MS:1000128"
NEGATIVE = "MS:1000129"
START_TIME = "MS:1000016"
MOBILITY = "MS:1002815"
FAIMS_VOLTAGE = "MS:1001581"
SCAN_LOW = "MS:1000501"
SCAN_HIGH = "MS:1000500"
COLLISION_ENERGY = "MS:1000045"
TARGET = "MS:1000827"
LOWER_OFFSET = "MS:1000828"
UPPER_OFFSET = "MS:1000829"
SELECTED_MZ = "MS:1000744"
OLD_SELECTED_MZ = "MS:1000040"
CHARGE = "MS:1000041"
INTENSITY = "MS:1000042"
SERIAL_NUMBER = "MS:1000529"
INSTRUMENT_MODEL = "MS:1000031"
FILTER_LINE = "MS:1000512"
DRIFT_TIME = "MS:1002476"
SECONDS_IN = {
    "UO:0000010": 1.0, "second": 1.0, "UO:0000031": 60.0, "MS:1000038": 60.0, "minute": 60.0,
    "UO:0000028": 1e-3, "millisecond": 1e-3, "UO:0000032": 3600.0, "hour": 3600.0,
}  # fmt: skip
FUNCTION = re.compile(r"\bfunction=(\d{1,4})")
SCAN_NUMBER = re.compile(r"\bscan(?:Id)?=(\d+)")


class TermPlaces(NamedTuple):
    """Where a spectrum's terms are."""

    terms: Terms  # its own, and those of its scan
    arrays: list[StoredArray]
    scan_windows: list[Terms]
    activation: Terms  # with `terms`
    precursor: Terms  # of the first isolation, and of the selected ion
    other_isolations: list[Terms]
    activations: list[Terms]  # of every precursor
    scan: Element | None


def read_spectrum(
    source: Source, spectrum: Element, groups: dict[str, Terms], reader: ArrayReader
) -> tuple[int | None, Scan | None]:
    """The number that the file gives it, and its scan, which is not numbered yet. One that is skipped has no scan."""
    layout = getattr(spectrum, "known", None) or _layout(spectrum, groups)
    if isinstance(spectrum, RecurringSpectrum):
        spectrum.known = layout
    number = SCAN_NUMBER.search(spectrum.get("id", ""))
    return int(number[1]) if number else None, _scan(source, spectrum, layout, groups, reader)


def terms_of(element: Element | None, groups: dict[str, Terms]) -> Terms:
    terms: Terms = {}
    for child in () if element is None else element:
        if child.tag == "cvParam":
            terms[child.get("accession", "")] = child.attrib
        elif child.tag == "userParam":
            terms[child.get("name", "")] = child.attrib
        elif child.tag == "referenceableParamGroupRef":
            if (name := child.get("ref", "")) not in groups:
                raise ValueError(f"the parameter group '{name}' is not defined")
            terms |= groups[name]
    return terms


def _first(element: Element, tag: str) -> Element | None:
    return next(element.iter(tag), None)


def _number(terms: Terms, key: str) -> float | None:
    text = terms[key].get("value") if key in terms else None
    return finite(text) if text and text.lower() != "nan" else None


def _range(terms: Terms, low_key: str, high_key: str) -> tuple[float, float] | None:
    low = _number(terms, low_key)
    high = _number(terms, high_key)
    return None if low is None or high is None else (min(low, high), max(low, high))


def instrument_of(terms: Terms) -> str | None:
    for key, term in terms.items():
        if key.startswith("MS:") and key != SERIAL_NUMBER:
            return term.get("value" if key == INSTRUMENT_MODEL else "name") or None
    return None


def _layout(spectrum: Element, groups: dict[str, Terms]) -> TermPlaces:
    terms = terms_of(spectrum, groups) | terms_of(_first(spectrum, "scan"), groups)
    isolations = [terms_of(_first(precursor, "isolationWindow"), groups) for precursor in spectrum.iter("precursor")]
    return TermPlaces(
        terms,
        [stored_array(array, terms_of(array, groups)) for array in spectrum.iter("binaryDataArray")],
        [terms_of(window, groups) for window in spectrum.iter("scanWindow")],
        terms | terms_of(_first(spectrum, "activation"), groups),
        (isolations[0] if isolations else {}) | terms_of(_first(spectrum, "selectedIon"), groups),
        isolations[1:],
        [terms_of(activation, groups) for activation in spectrum.iter("activation")],
        _first(spectrum, "scan"),
    )


def _scan(
    source: Source, spectrum: Element, layout: TermPlaces, groups: dict[str, Terms], reader: ArrayReader
) -> Scan | None:
    terms = layout.terms
    level = int(_number(terms, MS_LEVEL) or (1 if MS1_SPECTRUM in terms else 2 if MSN_SPECTRUM in terms else 0))
    if source.skips(level, NEGATIVE in terms):
        return None
    arrays = reader.read(layout.arrays, spectrum.get("defaultArrayLength"))
    if "mz" not in arrays and len(arrays.get("intensity", ())):
        source.skipped["non_mass"] += 1
        return None
    mz = arrays.get("mz", np.empty(0))
    intensity = arrays.get("intensity", np.empty(0))
    if len(mz) == 0 and int(spectrum.get("defaultArrayLength") or 0) > 0:
        raise ValueError("its peaks are missing")
    # The points of all bins of a frame are left as they are, to be summed later.
    profile = False if CENTROID in terms or "binned" in arrays else True if PROFILE in terms else None
    peaks = source.peaks(mz, intensity, arrays.get("mobility"), profile=profile)
    scan = Scan(0, level, _seconds(source, terms), *peaks, faims_voltage=_number(terms, FAIMS_VOLTAGE))
    scan.mobility_range = _range(terms, "ion mobility lower limit", "ion mobility upper limit")
    scan.precursor_mobility = _number(terms, MOBILITY) or math.nan
    scan.has_drift_time = DRIFT_TIME in terms
    if line := read_filter_line(terms.get(FILTER_LINE, {}).get("value")):
        scan.is_dependent = line.is_dependent
    steps = chain(*layout.activations, line.activations if line else ())
    in_ion_trap = line.is_ion_trap if line else is_ion_trap(_analysers(layout.scan, groups))
    source.note_manner(level, in_ion_trap, electron_activation(steps))
    if function := FUNCTION.search(spectrum.get("id", "")):
        scan.function = int(function[1])
    if level == 1:
        ranges = (_range(window, SCAN_LOW, SCAN_HIGH) for window in layout.scan_windows)
        scan.scan_ranges = tuple(filter(None, ranges))
        scan.collision_energy = _number(layout.activation, COLLISION_ENERGY) or 0.0
    else:
        _add_precursor(scan, layout.precursor, layout.other_isolations)
    return scan


def analysers_key(configuration: str) -> str:
    """Where the analysers of a configuration lie among the file's groups. The run's default has an empty name."""
    return f"analysers of {configuration}"


def _analysers(scan: Element | None, groups: dict[str, Terms]) -> Terms:
    return groups.get(analysers_key("" if scan is None else scan.get("instrumentConfigurationRef", "")), {})


def _seconds(source: Source, terms: Terms) -> float:
    if not (time := _number(terms, START_TIME)):
        return 0.0
    term = terms[START_TIME]
    unit = SECONDS_IN.get(term.get("unitAccession", "")) or SECONDS_IN.get(term.get("unitName", "").removesuffix("s"))
    if unit is None:
        raise InputError(source.path, "its scan times have no known unit", "Convert the run again with msconvert")
    return time * unit


def _window(terms: Terms) -> tuple[float, float] | None:
    centre = _number(terms, TARGET) or _number(terms, SELECTED_MZ) or _number(terms, OLD_SELECTED_MZ)
    below = abs(_number(terms, LOWER_OFFSET) or 0.0)
    above = abs(_number(terms, UPPER_OFFSET) or 0.0)
    return (centre - below, centre + above) if centre else None


def _add_precursor(scan: Scan, terms: Terms, other_isolations: list[Terms]) -> None:
    window = _window(terms)
    scan.window = window if window and window[1] > window[0] else None
    if other_isolations:
        others = (other for other in map(_window, other_isolations) if other and other != window)
        scan.other_windows = tuple(dict.fromkeys(others))
    selected = _number(terms, SELECTED_MZ) or _number(terms, OLD_SELECTED_MZ)
    scan.precursor_mz = selected or _number(terms, TARGET) or math.nan
    scan.precursor_charge = charge_of(terms.get(CHARGE, {}).get("value"))
    scan.precursor_intensity = _number(terms, INTENSITY) or 0.0
    scan.precursor_mobility = _number(terms, MOBILITY) or scan.precursor_mobility
