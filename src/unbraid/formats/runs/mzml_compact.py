"""A small mzML for search engines. It holds what they read of an MS2 scan.

Its arrays are not compressed: on such short ones, zlib doubles the time and saves a tenth of the file.
"""

from binascii import b2a_base64
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from unbraid.formats.runs.mzml_writer import COUNTS, MOBILITY, MZ, SECONDS, write_spectra
from unbraid.runtime.kernels import Array


class CompactSpectra(NamedTuple):
    """Spectrum i has the peaks start[i]:start[i + 1]."""

    number: Array
    time: Array
    mobility: Array  # this and the next two are 0 where unknown
    charge: Array
    precursor_intensity: Array
    precursor_mz: Array
    window_low: Array  # NaN for no window
    window_high: Array
    start: Array
    mz: Array
    intensity: Array


def _short(number: int, name: str, rest: str = "") -> str:
    return f'<cvParam cvRef="MS" accession="MS:{number}" name="{name}"{rest}/>'


def _short_value(number: int, name: str, form: str, rest: str = "") -> str:
    """`form` is the value's field, for the % operator."""
    return _short(number, name, f' value="{form}"{rest}')


HEAD = (
    '<spectrum index="%s" id="scan=%s" defaultArrayLength="%s">'
    + _short(1000580, "MSn spectrum")
    + _short(1000511, "ms level", ' value="2"')
    + _short(1000130, "positive scan")
    + _short(1000127, "centroid spectrum")
    + f'<scanList count="1">{_short(1000795, "no combination")}<scan>'
    + _short_value(1000016, "scan start time", "%.4f", SECONDS)
)
ION_MOBILITY = _short_value(1002815, "inverse reduced ion mobility", "%.6f", MOBILITY)
WINDOW = (
    f"<isolationWindow>{_short_value(1000827, 'isolation window target m/z', '%.6f', MZ)}"
    + _short_value(1000828, "isolation window lower offset", "%r", MZ)
    + _short_value(1000829, "isolation window upper offset", "%r", MZ)
    + "</isolationWindow>"
)
SELECTED_MZ = _short_value(1000744, "selected ion m/z", "%.6f", MZ)
CHARGE = _short_value(1000041, "charge state", "%d")
INTENSITY = _short_value(1000042, "peak intensity", "%.7g", COUNTS)
TAIL = (
    f"</selectedIon></selectedIonList><activation>{_short(1000422, 'beam-type collision-induced dissociation')}"
    '</activation></precursor></precursorList><binaryDataArrayList count="2"><binaryDataArray encodedLength="%s">'
    + _short(1000521, "32-bit float")
    + _short(1000576, "no compression")
    + _short(1000514, "m/z array", MZ)
    + '<binary>%s</binary></binaryDataArray><binaryDataArray encodedLength="%s">'
    + _short(1000521, "32-bit float")
    + _short(1000576, "no compression")
    + _short(1000515, "intensity array", COUNTS)
    + "<binary>%s</binary></binaryDataArray></binaryDataArrayList></spectrum>\n"
)


def _texts(spectra: CompactSpectra, first_index: int) -> Iterator[tuple[int, str]]:
    start = spectra.start.tolist()
    all_mz = spectra.mz.astype("<f4").data
    all_heights = spectra.intensity.astype("<f4").data
    rows = zip(*(column.tolist() for column in spectra[:8]), strict=True)
    for at, (number, time, mobility, charge, intensity, precursor_mz, low, high) in enumerate(rows):
        positions = b2a_base64(all_mz[start[at] : start[at + 1]], newline=False).decode()
        heights = b2a_base64(all_heights[start[at] : start[at + 1]], newline=False).decode()
        parts = (
            HEAD % (first_index + at, number, start[at + 1] - start[at], time),
            ION_MOBILITY % mobility if mobility > 0 else "",
            '</scan></scanList><precursorList count="1"><precursor>',
            WINDOW % ((low + high) / 2, *[round((high - low) / 2, 6)] * 2) if high > low else "",
            '<selectedIonList count="1"><selectedIon>' + SELECTED_MZ % precursor_mz,
            CHARGE % charge if charge else "",
            INTENSITY % intensity if intensity > 0 else "",
            TAIL % (len(positions), positions, len(heights), heights),
        )
        yield number, "".join(parts)


def write_compact_mzml(path: Path, batches: Iterable[CompactSpectra], count: int, run: str) -> None:
    """Write `count` spectra, whose numbers must rise."""

    def texts() -> Iterator[list[tuple[int, str]]]:
        written = 0
        for batch in batches:
            yield list(_texts(batch, written))
            written += len(batch.number)

    write_spectra(path, texts(), count, run, has_ms1=False)
