"""Writing indexed mzML. Terms are inline and arrays plain or zlib, which is what every search engine reads."""

import gzip
import hashlib
import math
import re
from binascii import b2a_base64
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from html import escape
from itertools import chain
from pathlib import Path
from typing import IO

from unbraid import __version__
from unbraid.runtime.files import written_whole
from unbraid.runtime.kernels import Array
from unbraid.tables.scan import Scan

NAMESPACES = 'xmlns="http://psi.hupo.org/ms/mzml" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"'
SCHEMA = 'xsi:schemaLocation="http://psi.hupo.org/ms/mzml http://psidev.info/files/ms/mzML/xsd/mzML1.1.{}.xsd"'
MZ = ' unitCvRef="MS" unitAccession="MS:1000040" unitName="m/z"'
COUNTS = ' unitCvRef="MS" unitAccession="MS:1000131" unitName="number of detector counts"'
MOBILITY = ' unitCvRef="MS" unitAccession="MS:1002814" unitName="volt-second per square centimeter"'
VOLTS = ' unitCvRef="UO" unitAccession="UO:0000218" unitName="volt"'
SECONDS = ' unitCvRef="UO" unitAccession="UO:0000010" unitName="second"'


def _term(number: int, name: str, value: object = "", unit: str = "") -> str:
    return f'<cvParam cvRef="MS" accession="MS:{number}" name="{name}" value="{value}"{unit}/>\n'


SPECTRUM_KINDS = {1: _term(1000579, "MS1 spectrum"), 2: _term(1000580, "MSn spectrum")}
POSITIVE_CENTROIDS = _term(1000130, "positive scan") + _term(1000127, "centroid spectrum")
PLAIN = _term(1000521, "32-bit float") + _term(1000576, "no compression")
MZ_ARRAY = _term(1000514, "m/z array", unit=MZ)
INTENSITY_ARRAY = _term(1000515, "intensity array", unit=COUNTS)
MOBILITY_ARRAY = _term(1003006, "mean inverse reduced ion mobility array", unit=MOBILITY)


def write_mzml(path: Path, scans: Iterable[Scan], count: int, run: str) -> None:
    """Write `count` scans, whose numbers must rise. A path that ends in .gz is gzipped."""
    scans, has_ms1 = _peek(iter(scans))
    spectra = ([(scan.number, _spectrum(index, scan))] for index, scan in enumerate(scans))
    write_spectra(path, spectra, count, run, has_ms1=has_ms1)


def write_spectra(path: Path, batches: Iterable[list[tuple[int, str]]], count: int, run: str, *, has_ms1: bool) -> None:
    """From each spectrum's scan number and ASCII text. A file of none has no index, as an empty one is not valid."""
    checksum = hashlib.sha1(usedforsecurity=False)
    offsets = []
    with written_whole(path) as partial, partial.open("wb", buffering=2**20) as raw, _stream(path, raw) as file:

        def write(text: str) -> int:
            checksum.update(data := text.encode())
            return file.write(data)

        position = write('<?xml version="1.0" encoding="utf-8"?>\n')
        position += write(f"<indexedmzML {NAMESPACES} {SCHEMA.format('2_idx')}>\n" if count else "")
        position += write(_head(run, count, has_ms1))
        for batch in batches:
            for number, text in batch:
                offsets.append(f'<offset idRef="scan={number}">{position}</offset>\n')
                position += len(text)
            write("".join(text for _, text in batch))
        if len(offsets) != count:
            raise ValueError(f"{count} scans were announced, and {len(offsets)} given")
        position += write("</spectrumList>\n</run>\n</mzML>\n")
        if count:
            write(f'<indexList count="1">\n<index name="spectrum">\n{"".join(offsets)}</index>\n</indexList>\n')
            write(f"<indexListOffset>{position}</indexListOffset>\n<fileChecksum>")
            write(f"{checksum.hexdigest()}</fileChecksum>\n</indexedmzML>\n")


def _stream(path: Path, raw: IO[bytes]) -> AbstractContextManager[IO[bytes] | gzip.GzipFile]:
    return gzip.GzipFile("", "wb", 1, raw, mtime=0) if path.suffix.lower() == ".gz" else nullcontext(raw)


def _peek(scans: Iterator[Scan]) -> tuple[Iterator[Scan], bool]:
    """The same scans, and whether they open with MS1."""
    first = next(scans, None)
    return (scans, False) if first is None else (chain([first], scans), first.level == 1)


def _head(run: str, count: int, has_ms1: bool) -> str:
    name = escape("".join(letter if letter.isprintable() else " " for letter in run))
    identifier = "run_" + re.sub(r"[^A-Za-z0-9_.-]", "_", run)  # an XML name, and unlike the other identifiers
    return f"""<mzML {NAMESPACES} {SCHEMA.format(0)} id="{name}" version="1.1.0">
<cvList count="2">
<cv id="MS" fullName="Proteomics Standards Initiative Mass Spectrometry Ontology" URI="http://purl.obolibrary.org/obo/ms.obo"/>
<cv id="UO" fullName="Unit Ontology" URI="http://purl.obolibrary.org/obo/uo.obo"/>
</cvList>
<fileDescription>
<fileContent>
{SPECTRUM_KINDS[1] if has_ms1 else ""}{SPECTRUM_KINDS[2]}</fileContent>
</fileDescription>
<softwareList count="1">
<software id="unbraid" version="{__version__}">
{_term(1000799, "custom unreleased software tool", "unbraid")}</software>
</softwareList>
<instrumentConfigurationList count="1">
<instrumentConfiguration id="instrument">
{_term(1000031, "instrument model")}</instrumentConfiguration>
</instrumentConfigurationList>
<dataProcessingList count="1">
<dataProcessing id="export">
<processingMethod order="0" softwareRef="unbraid">
{_term(1000544, "Conversion to mzML")}</processingMethod>
</dataProcessing>
</dataProcessingList>
<run id="{identifier}" defaultInstrumentConfigurationRef="instrument">
<spectrumList count="{count}" defaultDataProcessingRef="export">
"""


def _spectrum(index: int, scan: Scan) -> str:
    kind = SPECTRUM_KINDS[scan.level] + _term(1000511, "ms level", scan.level)
    mobility = ""
    if scan.precursor_mobility > 0:
        mobility = _term(1002815, "inverse reduced ion mobility", f"{scan.precursor_mobility:.6f}", MOBILITY)
    arrays = [_array(scan.mz, MZ_ARRAY), _array(scan.intensity, INTENSITY_ARRAY)]
    if scan.mobility is not None:
        arrays.append(_array(scan.mobility, MOBILITY_ARRAY))
    return f"""<spectrum index="{index}" id="scan={scan.number}" defaultArrayLength="{len(scan.mz)}">
{kind}{POSITIVE_CENTROIDS}{_gas_phase(scan)}<scanList count="1">
{_term(1000795, "no combination")}<scan>
{_term(1000016, "scan start time", f"{scan.time:.4f}", SECONDS)}{mobility}{_scan_windows(scan)}</scan>
</scanList>
{_precursor(scan) if scan.level == 2 else ""}<binaryDataArrayList count="{len(arrays)}">
{"".join(arrays)}</binaryDataArrayList>
</spectrum>
"""


def _gas_phase(scan: Scan) -> str:
    text = "" if scan.faims_voltage is None else _term(1001581, "FAIMS compensation voltage", scan.faims_voltage, VOLTS)
    for side, limit in zip(("lower", "upper"), scan.mobility_range or (), strict=False):  # named as msconvert does
        text += f'<userParam name="ion mobility {side} limit" value="{limit:.6f}" type="xsd:double"{MOBILITY}/>\n'
    return text


def _scan_windows(scan: Scan) -> str:
    windows = "".join(
        f"<scanWindow>\n{_term(1000501, 'scan window lower limit', low, MZ)}"
        f"{_term(1000500, 'scan window upper limit', high, MZ)}</scanWindow>\n"
        for low, high in scan.scan_ranges
    )
    return windows and f'<scanWindowList count="{len(scan.scan_ranges)}">\n{windows}</scanWindowList>\n'


def _isolation(low: float, high: float) -> str:
    half = f"{(high - low) / 2:.6f}"
    terms = _term(1000827, "isolation window target m/z", f"{(low + high) / 2:.6f}", MZ)
    terms += _term(1000828, "isolation window lower offset", half, MZ)
    terms += _term(1000829, "isolation window upper offset", half, MZ)
    return f"<isolationWindow>\n{terms}</isolationWindow>\n"


def _precursor(scan: Scan) -> str:
    window = _isolation(*scan.window) if scan.window and scan.window[1] > scan.window[0] else ""
    ion = ""
    if not math.isnan(scan.precursor_mz):
        ion = _term(1000744, "selected ion m/z", f"{scan.precursor_mz:.6f}", MZ)
        if scan.precursor_charge:
            ion += _term(1000041, "charge state", scan.precursor_charge)
        if scan.precursor_intensity > 0:
            ion += _term(1000042, "peak intensity", f"{scan.precursor_intensity:.7g}", COUNTS)
        ion = f'<selectedIonList count="1">\n<selectedIon>\n{ion}</selectedIon>\n</selectedIonList>\n'
    activation = f"<activation>\n{_term(1000422, 'beam-type collision-induced dissociation')}</activation>\n"
    contents = [window + ion, *(_isolation(*other) for other in scan.other_windows)]
    precursors = "".join(f"<precursor>\n{content}{activation}</precursor>\n" for content in contents)
    return f'<precursorList count="{len(contents)}">\n{precursors}</precursorList>\n'


def _array(values: Array, terms: str) -> str:
    text = b2a_base64(values.astype("<f4", copy=False).tobytes(), newline=False).decode()
    return f'<binaryDataArray encodedLength="{len(text)}">\n{PLAIN}{terms}<binary>{text}</binary>\n</binaryDataArray>\n'
