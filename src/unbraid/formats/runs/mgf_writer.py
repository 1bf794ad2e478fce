"""Writing Mascot generic format."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from unbraid.runtime.files import written_whole
from unbraid.runtime.kernels import Array, kernel
from unbraid.tables.scan import Scan

MZ_DECIMALS = 5
INTENSITY_DIGITS = 6
MAX_DECIMALS = 15
LARGEST = 1e18  # fits an int64
LINE_BYTES = 48


def write_mgf(path: Path, scans: Iterable[Scan], run: str) -> None:
    """Write the MS2 scans. Titles have the usual form run.scan.scan.charge."""
    name = "".join(letter if letter.isprintable() else " " for letter in run)
    with written_whole(path) as partial, partial.open("wb", buffering=2**20) as file:
        for scan in scans:
            if scan.level == 2:
                file.write(_head(scan, name).encode())
                peaks = (np.require(part, np.float32, ["C", "W"]) for part in (scan.mz, scan.intensity))
                file.write(_peak_lines(*peaks).data)
                file.write(b"END IONS\n")


def _head(scan: Scan, run: str) -> str:
    text = f"BEGIN IONS\nTITLE={run}.{scan.number}.{scan.number}.{scan.precursor_charge}\n"
    text += f"SCANS={scan.number}\nRTINSECONDS={scan.time:.4f}\n"
    if scan.precursor_mz > 0:
        intensity = f" {scan.precursor_intensity:.7g}" if scan.precursor_intensity > 0 else ""
        text += f"PEPMASS={scan.precursor_mz:.6f}{intensity}\n"
    if scan.precursor_charge:
        text += f"CHARGE={scan.precursor_charge}+\n"
    if scan.precursor_mobility > 0:
        text += f"ION_MOBILITY={scan.precursor_mobility:.6f}\n"
    return text


@kernel
def _peak_lines(mz: Array, intensity: Array) -> Array:
    """The text of the peaks, filled from its end, since that is the order in which digits come."""
    text = np.empty(LINE_BYTES * len(mz), np.uint8)
    at = len(text)
    for peak in range(min(len(mz), len(intensity)) - 1, -1, -1):
        for column in range(2):
            value = np.float64(mz[peak] if column else intensity[peak])
            decimals = 0
            while decimals < (MZ_DECIMALS if column else MAX_DECIMALS) and (
                column or value < 10 ** (INTENSITY_DIGITS - 1)
            ):
                value *= 10
                decimals += 1
            number = np.uint64(min(value + 0.5, LARGEST) if value > 0 else 0.0)
            at -= 1
            text[at] = 32 if column else 10
            place = 0
            while number > 0 or place <= decimals:
                if place == decimals and decimals:
                    at -= 1
                    text[at] = 46
                at -= 1
                text[at] = np.uint64(48) + number % np.uint64(10)
                number //= np.uint64(10)
                place += 1
    return text[at:]
