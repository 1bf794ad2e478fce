"""Reading Thermo .raw, with no vendor library. Only a few numbers of each scan's headers are held."""

from collections.abc import Iterator, Mapping

import numpy as np

from unbraid.errors import InputError
from unbraid.formats.runs.manners import electron_activation
from unbraid.formats.runs.source import Source, charge_of
from unbraid.formats.runs.thermo_headers import Event, Reaction, event_addresses, read_event, read_trailers
from unbraid.formats.runs.thermo_layout import (
    PREAMBLE_BYTES,
    Cursor,
    RunHeader,
    file_version,
    mass_spectrometer,
    scan_index,
)
from unbraid.formats.runs.thermo_method import Method, read_method
from unbraid.formats.runs.thermo_packets import read_packet
from unbraid.tables.scan import Scan

MARK = b"\x01\xa1" + "Finnigan".encode("utf-16-le")
CONVERT = "Convert it to mzML with msconvert, peak picking on"
HIGHEST_MZ = 1e5
LONGEST_MINUTES = 1e5
OUT_OF_TURN = 0.1  # minutes by which two analysers in parallel may finish out of order
FIRST_VERSION_WITH_WIDTHS = 66
UNSET_WIDTH = 1.0  # what the events of earlier versions hold, whatever the width was
ISOTOPE_REACH = 5.0  # Th beyond its window in which a monoisotopic peak can lie


def read_thermo(source: Source) -> Iterator[Scan]:
    with source.path.open("rb") as file:
        if file.read(len(MARK)) != MARK:
            raise InputError(source.path, "this is a compressed .raw file", "Unpack it")
        try:
            yield from _scans(source, Cursor(file))
        except ValueError as error:
            cause = f"it is cut off, damaged, or laid out in an unknown way ({error})"
            raise InputError(source.path, cause, f"Copy it again. {CONVERT}, if that does not help") from None


def _run_header(source: Source, cursor: Cursor) -> RunHeader:
    if (version := file_version(cursor)) not in PREAMBLE_BYTES:
        raise InputError(source.path, f"it is a .raw file of version {version}, and 57 to 66 are known", CONVERT)
    if (run := mass_spectrometer(cursor, version)) is None:
        cause = "it holds no mass spectra, as with SRM or a detector's trace alone"
        raise InputError(source.path, cause, "Give a DIA or DDA run")
    return run


def _scans(source: Source, cursor: Cursor) -> Iterator[Scan]:
    run = _run_header(source, cursor)
    source.instrument = run.model or None
    source.scan_count = run.scans
    index = scan_index(cursor, run)
    addresses = event_addresses(cursor, run)
    trailers = read_trailers(cursor, run)
    if not trailers:
        source.warn(
            "The description of its scan trailers was not found, so FAIMS voltages and charge states are not read. "
            f"{CONVERT}, if it was acquired with FAIMS."
        )
    method = read_method(cursor, run)
    minutes = index["minutes"]
    if not (np.abs(minutes) < LONGEST_MINUTES).all() or (np.diff(minutes, prepend=0) < -OUT_OF_TURN).any():
        raise ValueError("its times do not rise")
    for row in range(source.first_of(run.scans), run.scans):
        event = read_event(cursor.at(int(addresses[row])), run.version)
        if source.skips(event.level, event.negative):
            continue
        steps = (reaction.activation for reaction in event.reactions)
        source.note_manner(event.level, event.in_ion_trap, electron_activation(steps))
        mz, intensity, profile = read_packet(cursor.at(run.packets_at + int(index["offset"][row])), event.calibration)
        peaks = source.peaks(mz, intensity, profile=profile)
        scan = Scan(run.first_scan + row, event.level, 60 * float(minutes[row]), *peaks, is_dependent=event.dependent)
        trailer = {name: value for name, column in trailers.items() if abs(value := float(column[row])) < HIGHEST_MZ}
        if trailer.get("voltage_on", 1):
            scan.faims_voltage = trailer.get("voltage")
        if scan.level == 1:
            scan.scan_ranges = tuple((low, high) for low, high in event.ranges if 0 <= low < high < HIGHEST_MZ)
            scan.collision_energy = next((one.energy for one in event.reactions if 0 < one.energy < 1000), 0.0)
        else:
            _add_precursor(scan, event, trailer, _isolations(source, scan, event, trailer, method, run.version))
        yield scan


def _unset_width(source: Source, method: Method) -> float:
    """The method's, if it has just one. With 0, a DIA run's windows are inferred from their centres."""
    if len(method.widths) == 1:
        return min(method.widths)
    source.warn("Neither its scans nor its method state one isolation width. Give --windows if it is a DIA run.")
    return 0.0


def _offset(source: Source, stated: float, method: Method) -> float:
    """What is left to add to a target. A method may have asked to report the target with the offset in it."""
    if stated and len(method.reported_masses) > 1:
        source.warn(
            f"Its method reports some targets with their isolation offset of {stated:.3g} Th and some without. It is "
            f"added to all, so some windows may be off by that much. {CONVERT}."
        )
    return 0.0 if method.reported_masses == {"Offset"} else stated


def _isolations(
    source: Source, scan: Scan, event: Event, trailer: Mapping[str, float], method: Method, version: int
) -> list[Reaction]:
    # Stepped energies and EThcD repeat a target, or leave it at 0; MSX lists several.
    by_target: dict[float, Reaction] = {}
    for reaction in event.reactions:
        by_target.setdefault(reaction.target, reaction)
    reactions = [reaction for target, reaction in by_target.items() if target != 0]
    if not all(0 < one.target < HIGHEST_MZ and abs(one.width) + abs(one.offset) < HIGHEST_MZ for one in reactions):
        raise ValueError(f"scan {scan.number} has no plausible precursor")
    if len(reactions) == 1 and (width := trailer.get("width", 0)) > 0:
        # Older instruments leave both out of the event. A large "offset" is some other number under that label.
        offset = offset if abs(offset := trailer.get("offset", 0)) <= max(width, 2) else 0
        reactions = [reactions[0]._replace(width=width, offset=reactions[0].offset or offset)]
    elif version < FIRST_VERSION_WITH_WIDTHS and any(one.width == UNSET_WIDTH for one in reactions):
        reactions = [one._replace(width=_unset_width(source, method)) for one in reactions]
    return [one._replace(offset=_offset(source, one.offset, method)) for one in reactions]


def _add_precursor(scan: Scan, event: Event, trailer: Mapping[str, float], reactions: list[Reaction]) -> None:
    """A window lies around the instrument's target, moved by its offset. The monoisotopic m/z plays no part in it."""
    if not reactions:
        return
    halves = [(one.target + one.offset, max(one.width, 0) / 2) for one in reactions]
    window, *others = ((centre - half, centre + half) for centre, half in halves)
    scan.window = window if window[1] > window[0] else None
    scan.other_windows = tuple(others)
    monoisotopic = trailer.get("monoisotopic", 0)
    is_near = monoisotopic > 0 and window[0] - ISOTOPE_REACH < monoisotopic < window[1] + ISOTOPE_REACH
    scan.precursor_mz = monoisotopic if event.dependent and is_near else reactions[0].target
    scan.precursor_charge = charge_of(str(trailer.get("charge", 0)))
