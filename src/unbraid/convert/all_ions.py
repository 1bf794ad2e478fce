"""All-ion runs (MSE, AIF), in the several ways that converters label their high-energy scans."""

from collections.abc import Callable, Iterator

import numpy as np

from unbraid.convert.lookahead import look_ahead
from unbraid.formats.runs.source import Source
from unbraid.tables.scan import Scan

ALL_IONS = 300.0  # Th; a lone window this wide selects nothing
USUAL_RANGE = (300.0, 2000.0)  # for a run that has no MS1 to tell
MOST_ENERGIES = 3  # high-energy scans in a cycle
HIGH_ENERGY = 2  # Waters' function; a later MS1 function records the lock mass


def label_all_ion_scans(source: Source, scans: Iterator[Scan]) -> Iterator[Scan]:
    """In an all-ion run, make each high-energy scan MS2 with the MS1 range as its window, and tell the source."""
    sample, scans = look_ahead(scans)
    if (is_fragmented := _high_energy_test(sample)) is None:
        return _without_lock_mass(source, scans)
    source.acquisition = "dia"
    window = _survey_range([scan for scan in sample if scan.level == 1 and not is_fragmented(scan)])
    stated = next((scan.window for scan in sample if scan.level == 2 and scan.window), None)
    if stated and max(window[0], stated[0]) < min(window[1], stated[1]):
        window = (max(window[0], stated[0]), min(window[1], stated[1]))

    def labelled() -> Iterator[Scan]:
        for scan in scans:
            if is_fragmented(scan):
                scan.level = 2
                scan.window = window
                scan.precursor_mz = sum(window) / 2
                scan.precursor_charge = 0
            yield scan

    return _without_lock_mass(source, labelled())


def _high_energy_test(sample: list[Scan]) -> Callable[[Scan], bool] | None:
    if fragments := [scan for scan in sample if scan.level == 2]:
        isolations = {scan.window or scan.precursor_mz for scan in fragments if scan.precursor_mz > 0}
        widths = [scan.window[1] - scan.window[0] for scan in fragments if scan.window]
        if widths:
            unselective = len(isolations) == 1 and min(widths) > ALL_IONS
        else:
            charged = any(scan.precursor_charge for scan in fragments)
            # What a converter makes up is the middle of a round range, where a peptide's m/z is not round.
            made_up = all(abs(2 * scan.precursor_mz % 1 - 0.5) > 0.49 for scan in fragments if scan.precursor_mz > 0)
            chosen = any(scan.is_dependent for scan in fragments)
            unselective = len(isolations) <= 1 and made_up and not (charged or chosen) and _alternates(sample)
        return (lambda scan: scan.level == 2) if unselective else None
    energies = [abs(scan.collision_energy) for scan in sample if scan.function <= HIGH_ENERGY]
    cut = min(energies, default=0) + 5  # eV
    for test in (lambda scan: scan.function == HIGH_ENERGY, lambda scan: abs(scan.collision_energy) > cut):
        if 0.3 * len(sample) < sum(map(test, sample)) < len(sample):
            return test
    return None


def _alternates(sample: list[Scan]) -> bool:
    """Whether each MS1 scan is followed by the same few MS2 scans, where DDA takes as many as it finds precursors."""
    levels = np.array([scan.level for scan in sample if scan.level == 2 or scan.function <= HIGH_ENERGY])
    between = np.diff(np.flatnonzero(levels == 1)) - 1
    usual = np.bincount(between, minlength=1).argmax()
    return bool(1 <= usual <= MOST_ENERGIES and np.mean(between == usual) > 0.8)


def _survey_range(surveys: list[Scan]) -> tuple[float, float]:
    bounds = [box for scan in surveys for box in scan.scan_ranges]
    bounds = bounds or [(scan.mz[0], scan.mz[-1]) for scan in surveys if len(scan.mz) > 1]
    return (float(np.floor(np.min(bounds))), float(np.ceil(np.max(bounds)))) if bounds else USUAL_RANGE


def _without_lock_mass(source: Source, scans: Iterator[Scan]) -> Iterator[Scan]:
    for scan in scans:
        if scan.level == 1 and scan.function > HIGH_ENERGY:
            source.skipped["lock_mass"] += 1
        else:
            yield scan
