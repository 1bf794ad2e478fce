"""The quantify stage for one run."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from unbraid.errors import InputError
from unbraid.evidence.assay_peaks import AGREEMENT, AREA, CENTRINGS, NOISE, WEIGHT
from unbraid.formats.libraries.readers import library_fingerprint, read_library
from unbraid.models.mass_scale import MassScale
from unbraid.models.peak_shape import measure_shape
from unbraid.quantify.assays import Assays, paired_assays
from unbraid.quantify.calibrate import Anchors, align, mass_scale, scout
from unbraid.quantify.evidence import fragment_evidence, ion_evidence, peak_widths
from unbraid.quantify.extract import Extractor, Places, Tolerances
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import cycle_seconds
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.kernels import Array, starts_of
from unbraid.settings import PercolateSettings, QuantifySettings
from unbraid.statistics.curves import FEWEST_POINTS
from unbraid.statistics.matches import learned_scores, level_rates, match_rates
from unbraid.statistics.robust import FWHM_TO_DEVIATION
from unbraid.tables.columns import joined, list_column, numbers
from unbraid.tables.features import FeatureFile
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.parquet import Metadata, open_table, reading, write_table
from unbraid.tables.psms import PSMS
from unbraid.tables.quantities import CHANNELS, FRAGMENTS, QUANTITIES
from unbraid.tables.store import RunStore

MATCH_COLUMNS = ["modified_sequence", "charge", "time", "mobility", "score", "precursor_mz"]
# In deviations of a peak: how far an apex may lie from a pseudo-spectrum's time, and from a DDA scan's.
PSEUDO_REACH, DDA_REACH = 0.5, 4.0
ENTRIES_PER_PASS, FEWEST_FRAGMENTS = 250_000, 2
log = logging.getLogger(__name__)


class Readings(NamedTuple):
    """Rows 2i and 2i + 1 are a target and its decoy."""

    sought: Array
    time: Array
    mobility: Array
    fwhm: Array
    evidence: Array  # a column for each kind, the fixed score first
    channels: Array  # by row, channel, and area, noise and agreement


def _identified(psms: Path, run: str, entries: pa.Table) -> tuple[Anchors, Array, float]:
    """What the search identified in a run, the measured m/z of each, and the search's FDR."""
    file, metadata = open_table(psms, PSMS)
    file.close()
    if run not in [summary["run"] for summary in metadata["runs"]]:
        raise InputError(psms, f"it holds no run named '{run}'", "Give the psms.parquet of this run's study")
    fdr = metadata["settings"]["fdr"]
    with reading(psms, PSMS):
        wanted = (pc.field("run") == run) & ~pc.field("decoy") & (pc.field("precursor_q") <= fdr)
        table = pq.read_table(psms, columns=MATCH_COLUMNS, filters=wanted, use_threads=False)
    table = table.take(best_rows(group_numbers(table, MATCH_COLUMNS[:2]), numbers(table["score"])))
    entry = pc.index_in(*(joined(part["modified_sequence"], part["charge"]) for part in (table, entries)))
    if entry.null_count:
        raise InputError(psms, "the library was not built from these matches", "Give the entries.parquet of build-lib")
    places = (numbers(table[name]).astype(np.float64) for name in ("time", "mobility"))
    return Anchors(numbers(entry).astype(np.int64), *places), numbers(table["precursor_mz"]), fdr


def _read(
    extractor: Extractor, assays: Assays, places: Places, expected: Places, scale: MassScale, anchored: Array
) -> Readings:
    """Fragments find the peak, and the isotopes are read there. In a DDA run the isotopes must find it."""
    is_dda, isotopes = extractor.store.metadata["acquisition"] == "dda", assays.isotopes()
    ms2, ms1 = (
        Tolerances(scale, scale.kernel_ppm(ppm), anchored) for ppm in (extractor.shape.ms2_ppm, extractor.shape.ms1_ppm)
    )
    first = extractor.extract(extractor.fragment_tasks(assays, places), assays, places, ms2, CENTRINGS)
    if not is_dda:
        places = Places(first.time, 0 * places.reach, first.mobility, 0 * places.slack)
    tasks = extractor.isotope_tasks(places, np.flatnonzero(first.sought | is_dda))
    second = extractor.extract(tasks, isotopes, places, ms1, CENTRINGS * is_dda)
    time_offset = np.abs(second.time - expected.time) / expected.reach
    mobility_offset = np.abs(second.mobility / np.maximum(expected.mobility, 1e-9) - 1) * (expected.mobility > 0)
    mobility_offset /= np.hypot(expected.slack, 0.3 * extractor.shape.mobility + 1e-9)
    evidence = [*fragment_evidence(assays, first.measures, ms2.ppm), *ion_evidence(isotopes, second.measures, ms1.ppm)]
    channels = np.concatenate([first.measures, second.measures], axis=1)[..., [AREA, NOISE, AGREEMENT]]
    channels[:, :FRAGMENTS][(assays.ions == 0) | ~first.sought[:, None]] = np.nan
    channels[~second.sought, FRAGMENTS:] = np.nan
    shaped = (isotopes, second.measures, ms1.ppm) if is_dda else (assays, first.measures, ms2.ppm)
    return Readings(
        first.sought | second.sought,
        second.time,
        second.mobility,
        peak_widths(*shaped, extractor.shape.seconds),
        np.column_stack([*evidence, time_offset, time_offset**2, mobility_offset, mobility_offset**2]).astype(
            np.float32
        ),
        channels,
    )


def _places(extractor: Extractor, entries: pa.Table, anchors: Anchors, own: Anchors) -> tuple[Places, Places, Metadata]:
    """Where each entry is looked for, and where the library expects it. They differ for what the search identified."""
    runs = np.zeros(len(entries))
    runs[own.entry] = numbers(entries["runs"])[own.entry]
    expected, summary = Places(*np.ones((4, len(entries)))), {}
    if len(anchors.entry) >= FEWEST_POINTS:
        expected, spread = align(extractor, entries, anchors, runs)
        summary = {"alignment_seconds": round(spread, 3), "window_seconds": round(float(np.median(expected.reach)), 3)}
    places, is_dda = Places(*(column.copy() for column in expected)), extractor.store.metadata["acquisition"] == "dda"
    places.time[own.entry], places.mobility[own.entry] = own.time, own.mobility
    places.reach[own.entry] = extractor.shape.seconds * (DDA_REACH if is_dda else PSEUDO_REACH)
    places.slack[own.entry] = 0
    return places, expected, summary


def _rows(
    entries: pa.Table,
    entry: Array,
    readings: Readings,
    measured_mz: Array,
    identified: Array,
    weight: float,
    fdr: float,
) -> pa.Table:
    """The winner of each pair that was measured. What the search identified stays, whatever its peak looks like."""
    kept = np.flatnonzero(readings.sought[::2] | identified[entry])
    entry, pairs = entry[kept], (2 * kept[:, None] + np.arange(2)).ravel()
    identified, peptide = identified[entry], group_numbers(entries, ["sequence"])[entry]
    score = learned_scores(list(readings.evidence[pairs].T), peptide) if len(kept) else np.empty(0)
    decoy = (score[1::2] >= score[::2]) & ~identified
    winner = 2 * np.arange(len(entry)) + decoy
    row, score, all_decoys = pairs[winner], score[winner], score[1::2]
    rates = match_rates(
        score,
        decoy,
        identified,
        np.nan_to_num(numbers(entries["pep"]))[entry],
        numbers(entries["q"])[entry] <= fdr,
        all_decoys,
    )
    accepted = identified | (~decoy & (rates["q"] <= fdr))
    starts, channels = starts_of(CHANNELS * accepted), readings.channels[row[accepted]]
    if accepted.any():  # what the Gaussian weight took from the run's typical peak is given back
        channels[..., :2] *= np.hypot(1, np.median(readings.fwhm[row[accepted]]) * FWHM_TO_DEVIATION / weight)
    columns = {"entry": entry, "decoy": decoy, "identified": identified, "accepted": accepted, "score": score}
    columns |= {"time": readings.time[row], "measured_mz": measured_mz[entry]}
    columns |= {name: getattr(readings, name)[row].astype(np.float32) for name in ("mobility", "fwhm")}
    lists = {
        name: list_column(starts, channels[..., at].ravel()) for at, name in enumerate(("area", "noise", "agreement"))
    }
    return QUANTITIES.table(columns | rates | level_rates(entries, entry, score, decoy) | lists)


def _summary(extractor: Extractor) -> Metadata:
    store = extractor.store
    lanes = store.lanes_of("dia") or store.lanes_of("ms1")
    times = [store.scans(lane, "time") for lane in range(len(store.lanes))]
    return {
        "acquisition": store.metadata["acquisition"],
        "has_ms1": bool(store.lanes_of("ms1")),
        "minutes": [round(float(end(np.concatenate(times))) / 60, 3) for end in (np.min, np.max)],
        "cycle_seconds": round(float(np.median([cycle_seconds(times[lane]) for lane in lanes] or [0])), 4),
        "fwhm_seconds": round(extractor.shape.seconds / FWHM_TO_DEVIATION, 3),
        "shape": extractor.shape._asdict(),
        "windows": [
            [lane.low, lane.high, lane.mobility_low, lane.mobility_high] for lane in store.lanes if lane.kind == "dia"
        ],
    }


def quantify(
    store: Path,
    library: Path,
    out: Path,
    settings: QuantifySettings = QuantifySettings(),
    *,
    psms: Path | None = None,
    features: Path | None = None,
    fdr: float = PercolateSettings().fdr,
    threads: int | None = None,
) -> dict[str, int]:
    """Measure the library's precursors in one run store, and write a small quantities file.

    With the study's `psms`, `library` is the entries.parquet built from them, and their FDR replaces `fdr`. Without,
    it is any library, and is aligned from the data. `features` only saves measuring the run's peak shape again.
    Returns the numbers of precursors looked for, identified by the search, and matched here.
    """
    refuse_overwrite([out], [store, library, psms, features])
    run, entries = RunStore(store), read_library(library)
    own, identified = Anchors(np.empty(0, np.int64), np.empty(0), np.empty(0)), np.zeros(len(entries), bool)
    measured_mz, wanted = np.full(len(entries), np.nan), numbers(entries["listed"])
    if psms:
        own, precursor_mz, fdr = _identified(psms, run.run, entries)
        identified[own.entry], measured_mz[own.entry] = True, precursor_mz
        # An entry with too few fragments to publish can still be matched, as its isotopes and its place are known.
        wanted = (numbers(entries["q"]) <= fdr) & (numbers(entries["runs"]) > 0) & settings.match_between_runs
        wanted &= numbers(pc.list_value_length(entries["fragment_mz"])) >= FEWEST_FRAGMENTS
    if not run.lanes_of("dia"):
        if not psms:
            cause = "it is a DDA run, whose peaks cannot be identified from a library"
            raise InputError(store, cause, "Leave it out, or search it with a FASTA")
        wanted[:] = False
    shape = PeakShape(**FeatureFile(features, run).metadata["shape"]) if features else measure_shape(run, threads)
    extractor, assays, anchors = Extractor(run, shape, threads), paired_assays(entries), own
    if len(own.entry) < FEWEST_POINTS and wanted.any():
        anchors = max(
            own, scout(extractor, entries, assays, np.flatnonzero(wanted)), key=lambda found: len(found.entry)
        )
    places, expected, summary = _places(extractor, entries, anchors, own)
    if not summary and wanted.any():
        log.warning("%s: too few library precursors are found in it to align it, so none is matched.", run.run)
        wanted[:] = False
    scale, entry = mass_scale(extractor, assays, anchors), np.flatnonzero(wanted | identified)
    # In order of m/z, each pass of a large library reads its own lanes.
    entry = entry[np.argsort(assays.mz[2 * entry], kind="stable")]
    parts = []
    for part in np.array_split(entry, 1 + len(entry) // ENTRIES_PER_PASS):
        both, pairs = part.repeat(2), (2 * part[:, None] + np.arange(2)).ravel()
        parts.append(
            _read(
                extractor,
                assays.take(pairs),
                places.take(both),
                expected.take(both),
                scale,
                np.isin(pairs, 2 * anchors.entry),
            )
        )
    readings = Readings(*map(np.concatenate, zip(*parts, strict=True)))
    rows = _rows(entries, entry, readings, measured_mz, identified, WEIGHT * shape.seconds, fdr)

    matched = int(numbers(rows["accepted"]).sum()) - len(own.entry)
    counts = {"sought": len(rows), "identified": len(own.entry), "matched": matched}
    summary |= (
        counts | _summary(extractor) | {"anchors": len(anchors.entry), "ppm": round(scale.kernel_ppm(shape.ms2_ppm), 2)}
    )
    summary["fragment_ppm"] = round(float(np.median(scale.by_mz.values)), 2)
    metadata = {"run": run.run, "library": library_fingerprint(entries), "searched": psms is not None, "fdr": fdr}
    write_table(out, QUANTITIES, rows, metadata | {"settings": asdict(settings), "summary": summary})
    log.info(f"{run.run}: {len(own.entry):,} precursors from the search, and {matched:,} matched from the library")
    return counts
