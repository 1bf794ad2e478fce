"""Reading mzXML."""

import math
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from unbraid.formats.runs.filter_line import FilterLine, read_filter_line
from unbraid.formats.runs.manners import electron_activation
from unbraid.formats.runs.source import Source, charge_of, finite
from unbraid.formats.runs.xml_stream import unpack, walk
from unbraid.runtime.kernels import Array
from unbraid.tables.scan import Scan

DURATION = re.compile(r"P(?:([\d.]+)D)?T?(?:([\d.]+)H)?(?:([\d.]+)M)?(?:([\d.eE+-]+)S)?")
ION_TRAP = re.compile(r"(?i)ITMS|ion ?trap")
TRUE = ("1", "true")
SAME_PRECURSOR = 5.0  # Th between a target and its monoisotopic peak


def read_mzxml(source: Source) -> Iterator[Scan]:
    centroided_by_file: bool | None = None
    analysers: set[str] = set()
    pending: Element | None = None
    for closed, element in walk(
        source, {"msRun", "msModel", "msMassAnalyzer", "dataProcessing", "scan"}, {"scan", "offset"}
    ):
        if element.tag == "msRun":
            count = element.get("scanCount", "")
            source.scan_count = int(count) if count.isdecimal() else None
        elif element.tag == "msModel":
            source.instrument = source.instrument or element.get("value")
        elif element.tag == "msMassAnalyzer":
            analysers.add(element.get("value", ""))
        elif element.tag == "dataProcessing" and "centroided" in element.attrib:
            centroided_by_file = centroided_by_file or element.get("centroided") in TRUE
        elif element.tag == "scan":
            # An MS1 scan may enclose its MS2 scans, so a scan is whole as soon as the next one opens.
            if pending is not None:
                try:
                    scan = _scan(source, pending, centroided_by_file, analysers)
                except ValueError as error:
                    raise source.damaged(f"scan {pending.get('num')}: {error}") from None
                if scan:
                    yield scan
            pending = None if closed else element
        if closed:
            element.clear()


def _seconds(text: str) -> float:
    if not (match := DURATION.fullmatch(text.strip())):
        return finite(text)
    return sum(finite(part or "0") * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True))


def _peaks(element: Element) -> tuple[Array, Array]:
    arrays = {}
    for peaks in element.findall("peaks"):
        precision = peaks.get("precision", "32")
        compression = peaks.get("compressionType", "none")
        if precision not in ("32", "64") or compression not in ("none", "zlib"):
            raise ValueError("the encoding of its peaks is not known")
        values = np.frombuffer(unpack(peaks.text, compression == "zlib"), f">f{int(precision) // 8}")
        arrays[peaks.get("contentType", "m/z-int")] = values
    if "m/z-int" in arrays:
        arrays = {"m/z": arrays["m/z-int"][::2], "intensity": arrays["m/z-int"][1::2]}
    mz = arrays.get("m/z", np.empty(0))
    intensity = arrays.get("intensity", np.empty(0))
    if len(mz) < int(element.get("peaksCount") or 0):
        raise ValueError("some of its peaks are missing")
    return mz, intensity


def _is_profile(element: Element, line: FilterLine | None, centroided_by_file: bool | None) -> bool | None:
    """What the scan says of itself wins over the file. A filter line tells only how it was acquired."""
    if line and not line.is_profile:
        return False
    if "centroided" in element.attrib:
        return element.get("centroided") not in TRUE
    return True if line else None if centroided_by_file is None else not centroided_by_file


def _scan(source: Source, element: Element, centroided_by_file: bool | None, analysers: set[str]) -> Scan | None:
    number = source.unique_number(int(element.attrib["num"]) if "num" in element.attrib else None)
    level = int(element.get("msLevel") or 0)
    line = read_filter_line(element.get("filterLine"))
    if source.skips(level, element.get("polarity") == "-" or bool(line and line.is_negative)):
        return None
    peaks = source.peaks(*_peaks(element), profile=_is_profile(element, line, centroided_by_file))
    scan = Scan(number, level, _seconds(element.get("retentionTime") or "0"), *peaks)
    if (start := element.get("startMz")) and (end := element.get("endMz")):
        scan.scan_ranges = ((finite(start), finite(end)),)
    scan.collision_energy = finite(element.get("collisionEnergy") or "0")
    if line:
        scan.is_dependent = line.is_dependent
        scan.faims_voltage = line.voltage
    if voltage := element.get("compensationVoltage"):
        scan.faims_voltage = finite(voltage)
    steps = [precursor.get("activationMethod", "") for precursor in element.findall("precursorMz")]
    in_ion_trap = line.is_ion_trap if line else bool(analysers) and all(map(ION_TRAP.search, analysers))
    source.note_manner(level, in_ion_trap, electron_activation(steps + (line.activations if line else [])))
    if level == 2:
        _add_precursor(scan, element.findall("precursorMz"), line.targets if line else [])
    return scan


def _add_precursor(scan: Scan, precursors: list[Element], targets: list[float]) -> None:
    """`targets`, from the filter line, are what was isolated. A precursor is often monoisotopic, and at times lost."""
    first = precursors[0].attrib if precursors else {}
    stated = [finite(precursor.text or "0") for precursor in precursors]
    width = finite(first.get("windowWideness") or "0")
    scan.precursor_mz = next(filter(None, [*stated[:1], *targets]), math.nan)
    scan.precursor_charge = charge_of(first.get("precursorCharge"))
    scan.precursor_intensity = finite(first.get("precursorIntensity") or "0")
    if stated and max(stated) - min(stated) > max(width, 2.0):
        halves = [finite(precursor.get("windowWideness") or "0") / 2 for precursor in precursors]
        scan.other_windows = tuple((mz - half, mz + half) for mz, half in zip(stated, halves, strict=True))[1:]
    # Old filter lines have two decimals, so a target that is only the rounded precursor is passed over.
    near = (mz for mz in targets if 0.01 < abs(mz - scan.precursor_mz) < SAME_PRECURSOR + width / 2)
    if width > 0 and (centre := next(near, scan.precursor_mz) if len(targets) == 1 else scan.precursor_mz) > 0:
        scan.window = (centre - width / 2, centre + width / 2)
