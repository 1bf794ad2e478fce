"""Reading mzXML."""

import math
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from unbraid.formats.runs.source import Source, charge_of, finite
from unbraid.formats.runs.xml_stream import unpack, walk
from unbraid.runtime.kernels import Array
from unbraid.tables.scan import Scan

DURATION = re.compile(r"P(?:([\d.]+)D)?T?(?:([\d.]+)H)?(?:([\d.]+)M)?(?:([\d.eE+-]+)S)?")
TRUE = ("1", "true")


def read_mzxml(source: Source) -> Iterator[Scan]:
    centroided_by_file: bool | None = None
    pending: Element | None = None
    for closed, element in walk(source, {"msRun", "msModel", "dataProcessing", "scan"}, {"scan", "offset"}):
        if element.tag == "msRun":
            count = element.get("scanCount", "")
            source.scan_count = int(count) if count.isdecimal() else None
        elif element.tag == "msModel":
            source.instrument = source.instrument or element.get("value")
        elif element.tag == "dataProcessing" and "centroided" in element.attrib:
            centroided_by_file = centroided_by_file or element.get("centroided") in TRUE
        elif element.tag == "scan":
            # An MS1 scan may enclose its MS2 scans, so a scan is whole as soon as the next one opens.
            if pending is not None:
                try:
                    scan = _scan(source, pending, centroided_by_file is not False)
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
        precision, compression = peaks.get("precision", "32"), peaks.get("compressionType", "none")
        if precision not in ("32", "64") or compression not in ("none", "zlib"):
            raise ValueError("the encoding of its peaks is not known")
        values = np.frombuffer(unpack(peaks.text, compression == "zlib"), f">f{int(precision) // 8}")
        arrays[peaks.get("contentType", "m/z-int")] = values
    if "m/z-int" in arrays:
        arrays = {"m/z": arrays["m/z-int"][::2], "intensity": arrays["m/z-int"][1::2]}
    mz, intensity = arrays.get("m/z", np.empty(0)), arrays.get("intensity", np.empty(0))
    if len(mz) < int(element.get("peaksCount") or 0):
        raise ValueError("some of its peaks are missing")
    return mz, intensity


def _scan(source: Source, element: Element, centroided_by_default: bool) -> Scan | None:
    number = source.unique_number(int(element.attrib["num"]) if "num" in element.attrib else None)
    level = int(element.get("msLevel") or 0)
    if source.skips(level, element.get("polarity") == "-"):
        return None
    centroided = element.get("centroided") in TRUE if "centroided" in element.attrib else centroided_by_default
    peaks = source.peaks(*_peaks(element), profile=not centroided)
    scan = Scan(number, level, _seconds(element.get("retentionTime") or "0"), *peaks)
    if (start := element.get("startMz")) and (end := element.get("endMz")):
        scan.scan_ranges = ((finite(start), finite(end)),)
    scan.collision_energy = finite(element.get("collisionEnergy") or "0")
    if voltage := element.get("compensationVoltage"):
        scan.faims_voltage = finite(voltage)
    precursors = element.findall("precursorMz")
    if level == 1 or not precursors:
        return scan
    centres = [finite(precursor.text or "0") for precursor in precursors]
    width = finite(precursors[0].get("windowWideness") or "0")
    if max(centres) - min(centres) > max(width, 2.0):
        halves = [finite(precursor.get("windowWideness") or "0") / 2 for precursor in precursors]
        scan.other_windows = tuple((mz - half, mz + half) for mz, half in zip(centres, halves, strict=True))[1:]
    scan.precursor_mz = centres[0] or math.nan
    scan.precursor_charge = charge_of(precursors[0].get("precursorCharge"))
    scan.precursor_intensity = finite(precursors[0].get("precursorIntensity") or "0")
    if width > 0 and centres[0]:
        scan.window = (centres[0] - width / 2, centres[0] + width / 2)
    return scan
