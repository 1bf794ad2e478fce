"""From a file's spectra to scans that each belong in one lane, whatever the acquisition scheme."""

import logging
from collections.abc import Iterator
from pathlib import Path

from unbraid.convert.acquisition import detect_acquisition
from unbraid.convert.all_ions import label_all_ion_scans
from unbraid.convert.bins import sum_bins
from unbraid.convert.dda_pasef import sum_precursors
from unbraid.convert.frames import join_mobility_scans, join_slices
from unbraid.convert.lookahead import look_ahead
from unbraid.convert.pseudo_windows import stack_diagonal_frames, stack_sliding_windows
from unbraid.convert.scanning import stack_sweeps
from unbraid.convert.segments import merge_ms1_segments
from unbraid.convert.sweeps import even_bins, measure_scanning
from unbraid.convert.windows import assign_windows, fits, infer_windows, split_multiplexed
from unbraid.errors import InputError
from unbraid.formats.design.window_table import read_windows
from unbraid.formats.runs.readers import read_source
from unbraid.formats.runs.source import Source
from unbraid.settings import ConvertSettings
from unbraid.tables.scan import Scan

MIDDLE = 0.4  # of a run
SAMPLE_BINS = 400  # scans that show whether there are bins
log = logging.getLogger(__name__)


def lane_scans(source: Source, settings: ConvertSettings, sliding: bool = False) -> Iterator[Scan]:
    """`source.acquisition` is settled on return. With `sliding`, windows are stacked into pseudo-windows."""
    table = read_windows(Path(settings.windows)) if settings.windows else None
    source.sums_bins = settings.sum_bins
    _, scans = look_ahead(read_source(source, settings.reader), 1)  # the reader now has told what it knows
    if source.acquisition:
        if settings.acquisition not in ("auto", source.acquisition):
            cause = f"it is declared as {settings.acquisition}, and is a {source.acquisition.upper()} run"
            raise InputError(source.path, cause, f"Set the acquisition to {source.acquisition} or auto")
    else:
        scans = split_multiplexed(source, join_slices(source, sum_bins(source, join_mobility_scans(scans))))
        if settings.acquisition == "dda" or source.sliced:
            source.acquisition = "dia" if source.sliced else "dda"
        else:
            scans = label_all_ion_scans(source, scans)
    if not source.acquisition:
        sample, scans = look_ahead(scans)
        isolated = [scan for scan in sample if scan.level == 2 and scan.precursor_mz > 0]
        listed = table is not None and bool(isolated) and fits(table, sample)
        source.acquisition = _acquisition(source, sample, settings.acquisition, listed)
        if source.acquisition == "dia":
            if table is None and not any(scan.window for scan in isolated):
                table = infer_windows(source, sample)
            scans = scans if table is None else assign_windows(source, scans, table)
    if source.acquisition == "dda":
        return sum_precursors(scans)
    if source.sliced:
        return stack_diagonal_frames(scans)
    scans = merge_ms1_segments(scans)
    if sliding:
        return stack_sliding_windows(scans)
    if settings.bins_as_windows or source.msx:
        return scans
    return _with_sweeps_stacked(source, scans, settings.reader)


def _with_sweeps_stacked(source: Source, scans: Iterator[Scan], reader: str) -> Iterator[Scan]:
    """Scans of true windows pass unchanged. Profiles are measured in the middle of the run, where peptides elute."""
    sample, scans = look_ahead(scans, SAMPLE_BINS)
    if (bins := even_bins(sample)) is None:
        return scans
    source.scanning = measure_scanning(read_source(source.afresh(MIDDLE), reader), bins)
    return stack_sweeps(scans, source.scanning, bins.direction) if source.scanning else scans


def _acquisition(source: Source, sample: list[Scan], declared: str, listed: bool) -> str:
    found = detect_acquisition(sample)
    if found == "dia" or (listed and (found == "prm" or declared == "dia")):
        return "dia"
    if not any(scan.level == 2 and scan.precursor_mz > 0 for scan in sample):
        return "dda"  # the file is refused once it has proved to hold no MS2
    if declared == "dia":
        cause = f"it is declared as dia, and its isolations are those of a {found.upper()} run"
        raise InputError(source.path, cause, "Set the acquisition to dda or auto")
    log.warning("%s looks like a %s run, and is treated as DDA", source.path, found.upper())
    return "dda"
