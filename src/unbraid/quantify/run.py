"""The quantify stage for one run."""

import logging
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.labels import NO_LABELS, channel_texts
from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.errors import InputError
from unbraid.evidence.areas import IonAreas, measure_areas
from unbraid.evidence.assays import Places
from unbraid.evidence.measuring import Measurer
from unbraid.formats.libraries.readers import library_fingerprint, read_library
from unbraid.models.peak_shape import measure_shape
from unbraid.models.signal import SignalModel, log_calibration, mass_warnings
from unbraid.models.stored import read_signal_model
from unbraid.peptides.forms import MAX_SLOTS
from unbraid.peptides.relatives import RELATIVES_MEASURED
from unbraid.quantify.assays import candidates_of, padded
from unbraid.quantify.calibrate import NO_ANCHORS, Calibrants, align, calibrate_masses, scout
from unbraid.quantify.crosstalk import without_leaks
from unbraid.quantify.deciding import Criteria, Decisions, decide
from unbraid.quantify.isolation import passed_shares
from unbraid.quantify.labelled import detect_labels, with_channels
from unbraid.quantify.proposing import propose
from unbraid.quantify.relatives import measure_relatives
from unbraid.quantify.searched import Identified, read_identified, search_summary, with_decoy_entries
from unbraid.quantify.weighing import Proposals, weigh, with_ion_rarity
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import cycle_seconds
from unbraid.runtime.files import refuse_overwrite, scratch_beside
from unbraid.runtime.kernels import Array, starts_of
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.tasks import workers
from unbraid.settings import MEASURED, PercolateSettings, QuantifySettings, RefineSettings
from unbraid.statistics.curves import FEWEST_POINTS
from unbraid.statistics.robust import FWHM_TO_DEVIATION
from unbraid.tables.columns import list_column, numbers
from unbraid.tables.features import FEATURES, FeatureFile, fingerprint
from unbraid.tables.parquet import Metadata, write_table
from unbraid.tables.quantities import FRAGMENTS, IN_WHOLE_LIST, IONS, QUANTITIES
from unbraid.tables.store import RunStore

FEWEST_FRAGMENTS = 2
# Residues of a peptide whose ions can be weighed.
SHORTEST = 4
LONGEST = MAX_SLOTS - 3
OTHER_CONFORMER = 3.0  # deviations of a peak in mobility, from the library's
FEWEST_OWN_IONS = 3  # with this many, the fragments that a stronger peptide owns are left out of a quantity
UNALIGNED = (
    "too few library precursors are found in it to align it, so none is matched. Check that it belongs to this study."
)
log = logging.getLogger(__name__)


def _wanted(entries: pa.Table, own: Calibrants, settings: QuantifySettings, fdr: float, searched: bool) -> Array:
    """The entries to look for. The other channels of an identified precursor are always among them."""
    length = numbers(pc.binary_length(entries["sequence"]))
    family = numbers(entries["family"])
    wanted = numbers(entries["listed"])
    if searched:
        # An entry with too few fragments to publish can still be matched, as its isotopes and its place are known.
        wanted = (numbers(entries["q"]) <= fdr) & (numbers(entries["runs"]) > 0) & settings.match_between_runs
        wanted |= np.isin(family, family[own.entry])
        wanted &= numbers(pc.list_value_length(entries["fragment_mz"])) >= FEWEST_FRAGMENTS
    return wanted & (length >= SHORTEST) & (length <= LONGEST)


def _expected(
    run: RunStore, shape: PeakShape, entries: pa.Table, anchors: Calibrants, own: Calibrants
) -> tuple[Places, Metadata]:
    """Where the library puts each entry in this run, and a summary, which is empty if the two cannot be aligned."""
    if len(anchors.entry) < FEWEST_POINTS:
        return Places(*np.ones((4, len(entries)))), {}
    runs = np.zeros(len(entries))
    runs[own.entry] = numbers(entries["runs"])[own.entry]
    places, spread = align(run, shape, entries, anchors, runs)
    return places, {"alignment_seconds": round(spread, 3), "window_seconds": round(float(np.median(places.reach)), 3)}


def _decided(
    measurer: Measurer, entries: pa.Table, proposals: Proposals, expected: Places, criteria: Criteria, scratch: Path
) -> tuple[Decisions, Array]:
    """Also returns, for each entry that was weighed, which of its fragments a stronger peptide owns."""
    count = len(proposals.entry) // 2
    if count and not measurer.is_dda:
        measurer = with_ion_rarity(measurer, entries, proposals)
        most_shared = criteria.max_shared_evidence
        weighed = weigh(measurer, entries.take(proposals.entry), proposals, most_shared, scratch)
        if criteria.allowance == MEASURED:
            relatives = measure_relatives(measurer, entries, proposals, weighed, expected, most_shared, scratch)
            log.info("%s: %s", measurer.store.run, RELATIVES_MEASURED.format_map(relatives))
            criteria = criteria._replace(allowance=relatives["allowance"])
        return decide(measurer, entries, proposals, weighed, expected, criteria, scratch), weighed.is_shared[::2]
    # A DDA run has no chromatograms of fragments to weigh, and holds only what the search identified.
    columns = {field.name: np.ones(count) for field in QUANTITIES.schema if field.name.endswith(("q", "pep"))}
    columns |= {"decoy": np.zeros(count, bool), "score": proposals.located.score[::2]}
    return Decisions(2 * np.arange(count), np.ones(count, bool), columns, 0.0), np.zeros((count, FRAGMENTS), bool)


def _areas(
    measurer: Measurer, entries: pa.Table, accepted: Proposals, expected: Places, is_shared: Array, scratch: Path
) -> IonAreas:
    """A precursor with two conformers is measured at the library's in every run, whichever the search found."""
    assays = candidates_of(entries, accepted.entry).assays
    located = accepted.located
    own = entries.take(accepted.entry)
    usual = expected.take(accepted.entry)
    limit = OTHER_CONFORMER * np.hypot(measurer.shape.mobility, usual.slack) * usual.mobility
    is_other = (np.abs(located.mobility - usual.mobility) > limit) & (numbers(own["runs"]) > 1)
    is_shared = is_shared & (((assays.ions > 0) & ~is_shared).sum(axis=1, keepdims=True) >= FEWEST_OWN_IONS)
    clean = assays._replace(ions=assays.ions * ~is_shared)
    # With mobility, few ions limit a quantity, and not crowding. A label's channels would leak into each other.
    with_next = (numbers(own["channel"]) == "") & measurer.store.has_mobility
    ion_charge = np.maximum(padded(own, "charge"), 1)
    spacing = with_next[:, None] * ISOTOPE_SPACING / ion_charge
    place = located.time, np.where(is_other, usual.mobility, located.mobility)
    areas = measure_areas(measurer, clean, spacing, *place, scratch)
    passed = passed_shares(measurer, assays, ion_charge, with_next, *place)
    areas.area[:, :FRAGMENTS] /= passed
    areas.noise[:, :FRAGMENTS] /= passed
    return areas._replace(area=without_leaks(own, assays, areas.area))


def _measured_rows(
    measurer: Measurer,
    entries: pa.Table,
    wanted: Array,
    expected: Places,
    identified: Identified,
    criteria: Criteria,
    scratch: Path,
) -> tuple[pa.Table, float]:
    """A row of QUANTITIES for the winner of each entry and its decoy, and the allowance for relatives."""
    proposals = propose(measurer, entries, wanted, expected, identified.anchors)
    decisions, is_shared = _decided(measurer, entries, proposals, expected, criteria, scratch)
    winners = proposals.take(decisions.winner)
    measured = decisions.accepted | decisions.columns.get(IN_WHOLE_LIST["accepted"], False)
    areas = _areas(measurer, entries, winners.take(np.flatnonzero(measured)), expected, is_shared[measured], scratch)
    fwhm = np.zeros(len(measured), np.float32)
    measured_mz = np.full(len(entries), np.nan)
    fwhm[measured] = areas.fwhm
    measured_mz[identified.anchors.entry] = identified.measured_mz
    columns = {"entry": winners.entry, "identified": winners.identified, "accepted": decisions.accepted, "fwhm": fwhm}
    columns |= {"time": winners.located.time, "mobility": winners.located.mobility.astype(np.float32)}
    for name in ("area", "noise", "agreement"):
        columns[name] = list_column(starts_of(IONS * measured), getattr(areas, name).ravel())
    rows = QUANTITIES.table(decisions.columns | columns | {"measured_mz": measured_mz[winners.entry]})
    return rows.filter(~numbers(entries["is_decoy"])[winners.entry]), decisions.allowance


def _summary(measurer: Measurer) -> Metadata:
    store = measurer.store
    lanes = store.lanes_of("dia") or store.lanes_of("ms1")
    times = [store.scans(lane, "time") for lane in range(len(store.lanes))]
    masses = measurer.precursor_calibration if measurer.is_dda else measurer.fragment_calibration
    return {
        "acquisition": store.metadata["acquisition"],
        "started": store.metadata.get("started"),
        "has_ms1": bool(store.lanes_of("ms1")),
        "minutes": [round(float(end(np.concatenate(times))) / 60, 3) for end in (np.min, np.max)],
        "cycle_seconds": round(float(np.median([cycle_seconds(times[lane]) for lane in lanes] or [0])), 4),
        "fwhm_seconds": round(measurer.shape.seconds / FWHM_TO_DEVIATION, 3),
        "shape": measurer.shape._asdict(),
        "ppm": round(measurer.fragment_ppm, 2),
        "fragment_ppm": round(masses.offset, 2) if masses.is_fitted else None,
        "warnings": mass_warnings(store, measurer.model),
        "lacks_b_and_y": store.metadata.get("lacks_b_and_y", False),
        "windows": [
            [lane.low, lane.high, lane.mobility_low, lane.mobility_high] for lane in store.lanes if lane.kind == "dia"
        ],
    } | ({"scanning": store.scanning._asdict()} if store.scanning else {})


def _stored_signal(run_model: Path | None, run: RunStore) -> SignalModel | None:
    """Where the search found too little to calibrate by, the library's entries may do better."""
    model = read_signal_model(run_model, run) if run_model else None
    return model if model and model.fragment_calibration.is_fitted else None


@takes_text_paths
def quantify(
    store: Path,
    library: Path,
    out: Path,
    settings: QuantifySettings = QuantifySettings(),
    *,
    psms: Path | None = None,
    features: Path | None = None,
    fdr: float = PercolateSettings().fdr,
    labels: str = NO_LABELS,
    run_model: Path | None = None,
    decoy_entries: Path | None = None,
    scoring: PercolateSettings = PercolateSettings(),
    max_shared_evidence: float = RefineSettings().max_shared_evidence,
    threads: int | None = None,
) -> dict[str, int]:
    """Measure the library's precursors in one run store, and write a small quantities file.

    With `psms`, this run's or the study's, `library` is the entries.parquet built from the study, and the search's FDR
    and labels replace `fdr` and `labels`. Without, it is any library, and is aligned from the data; the labels of its
    heavy entries need not be named. `run_model` is what `refine` learned of the run. Without it, that is learned here,
    and `features` then saves measuring the peak shape again. `scoring` and `max_shared_evidence` act as in a search,
    but for `scoring.fdr`, whose place `fdr` takes. `decoy_entries` is build-lib's file of that name; without it, a
    wrong entry is taken to find a peak in every run. Returns the numbers of precursors weighed, identified by the
    search, and matched here.
    """
    refuse_overwrite([out], [store, library, psms, features, run_model, decoy_entries])
    run = RunStore(store)
    entries = read_library(library)
    search = Metadata()
    if not (psms or run.lanes_of("dia")):
        cause = "it is a DDA run, whose peaks cannot be identified from a library"
        raise InputError(store, cause, "Leave it out, or search it with a FASTA")
    if psms:
        search, fdr = search_summary(psms, run.run)
        labels = search.get("labels", labels)
    elif not channel_texts(labels):
        labels = detect_labels(entries)
    identity = library_fingerprint(entries)
    decoys = read_library(decoy_entries) if decoy_entries else entries.slice(0, 0)
    entries = with_decoy_entries(with_channels(entries, labels), with_channels(decoys, labels))
    identified = read_identified(psms, run.run, fdr, entries) if psms else Identified(NO_ANCHORS, np.empty(0))
    anchors = own = identified.anchors
    wanted = _wanted(entries, own, settings, fdr, psms is not None) & bool(run.lanes_of("dia"))

    traced = FeatureFile(features, run) if features else None
    precursors = traced.precursors() if traced else FEATURES.schema.empty_table()
    signal = _stored_signal(run_model, run)
    warnings = []
    # A search has put the allowance into its entries' PEPs.
    allowance = 0.0 if psms else scoring.homology_allowance
    criteria = Criteria(fdr, allowance, scoring, max_shared_evidence, search.get("site_tempering"))
    with workers(threads), scratch_beside(out) as scratch:
        shape = signal.shape if signal else PeakShape(**traced.metadata["shape"]) if traced else measure_shape(run)
        if len(own.entry) < FEWEST_POINTS and wanted.any():
            anchors = max(own, scout(run, shape, entries, np.flatnonzero(wanted)), key=lambda some: len(some.entry))
        expected, summary = _expected(run, shape, entries, anchors, own)
        if not summary and wanted.any():
            log.warning("%s: %s", run.run, UNALIGNED)
            warnings.append(UNALIGNED)
            wanted[:] = False
        if signal is None:
            signal = SignalModel.of(run, precursors, shape, calibrate_masses(run, shape, entries, anchors))
            log_calibration(run, signal)
        measurer = Measurer(run, precursors, signal)
        rows, allowance = _measured_rows(measurer, entries, wanted, expected, identified, criteria, scratch)

    accepted = numbers(rows["accepted"])
    is_own = numbers(rows["identified"])
    counts = {"sought": len(rows), "identified": int(accepted[is_own].sum()), "matched": int(accepted[~is_own].sum())}
    summary |= counts | _summary(measurer) | {"anchors": len(anchors.entry)}
    summary["warnings"] += warnings
    metadata = {"run": run.run, "library": identity, "searched": psms is not None, "fdr": fdr, "labels": labels}
    metadata |= {"fixed_mods": search.get("fixed_mods"), "settings": asdict(settings), "summary": summary}
    metadata |= {"allowance": allowance, "store": fingerprint(run)}
    write_table(out, QUANTITIES, rows, metadata)
    log.info(f"{run.run}: {counts['identified']:,} precursors from the search, and {counts['matched']:,} matched")
    return counts
