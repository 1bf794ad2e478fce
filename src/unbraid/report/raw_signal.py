"""The raw signal around one precursor in one run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq

from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.models.predictors import shipped_models
from unbraid.models.stored import read_run_predictors
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import plan_readings, read_view
from unbraid.report.findings import Findings, Whereabouts
from unbraid.report.peptide_ions import Ion, Peptide
from unbraid.runtime.kernels import Array, gather_ranges
from unbraid.tables.columns import flat_column
from unbraid.tables.parquet import reading
from unbraid.tables.spectra import SPECTRA
from unbraid.tables.store import RunStore

SHOWN_DEVIATIONS = 8
OWN_DEVIATIONS = 2
MOBILITY_BINS = 40
NARROWEST_PPM = 10.0
DRAWN_PEAKS = 1000
ISOTOPES = "M", "M+1", "M+2"


class Signal(NamedTuple):
    names: Sequence[str]
    minutes: Array
    chromatograms: Array  # a row for each ion
    mobility: Array
    mobilograms: Array
    apex_mz: Array  # the points of the scan nearest the apex, at the precursor's mobility
    apex_intensity: Array


class Spectrum(NamedTuple):
    title: str
    mz: Array
    height: Array  # in percent of the highest peak that is one of the peptide's ions
    matched: dict[int, Ion]  # by peak
    ppm: float


def peptide_of(findings: Findings, precursor: int) -> tuple[Peptide, bool]:
    """And whether its predictor was adapted to its best run."""
    model = findings.work_file(findings.best_run(precursor), "model")
    models = read_run_predictors(model) if model.is_file() else shipped_models()
    return Peptide(findings.labels(precursor), findings.record.get("settings", {}), models.intensities), model.is_file()


class RunSignal:
    """What one run's store holds of a peptide, where it was found or should be."""

    def __init__(self, findings: Findings, store: RunStore, peptide: Peptide, at: Whereabouts) -> None:
        summary = findings.summaries[at.run]
        self._spectra = findings.work_file(at.run, "spectra")
        self._store = store
        self._peptide = peptide
        self.at = at._replace(mobility=at.mobility * store.has_mobility)
        self._shape = PeakShape(**summary["shape"])
        self._ppm = max(2 * summary["ppm"], NARROWEST_PPM)
        self._scale = 1 + 1e-6 * (summary["fragment_ppm"] or 0)

    def _read(self, lanes: Sequence[int], names: Sequence[str], ions: Array) -> Signal:
        apex = 60 * self.at.minutes
        mobility = self.at.mobility
        reach = SHOWN_DEVIATIONS * self._shape.seconds
        width = self._shape.mobility * mobility
        peaks = read_view(self._store, lanes, apex - reach, apex + reach)
        edges = mobility + SHOWN_DEVIATIONS * (width or 1) * np.linspace(-1, 1, MOBILITY_BINS + 1)
        bounds = (self._scale * ions * (1 + 1e-6 * self._ppm * np.array([[-1], [1]]))).astype(np.float32)
        scans = range(len(peaks.time))
        # Each scan is in order of m/z, so none of its other points is looked at.
        spans = [peaks.start[at] + peaks.mz[peaks.start[at] : peaks.start[at + 1]].searchsorted(bounds) for at in scans]
        first, end = np.reshape(spans, (len(scans), 2, len(ions))).astype(np.int64).transpose(1, 0, 2).reshape(2, -1)
        points = gather_ranges(first, end - first)
        scan, ion = np.divmod(np.arange(len(first)).repeat(end - first), len(ions))
        limit = OWN_DEVIATIONS * width or np.inf
        at_mobility = np.abs(peaks.mobility[points] - mobility) <= limit
        at_time = np.abs(peaks.time[scan] - apex) <= OWN_DEVIATIONS * self._shape.seconds
        chromatograms = np.zeros((len(ions), len(scans)))
        np.add.at(chromatograms, (ion, scan), peaks.intensity[points] * at_mobility)
        bins = np.arange(len(ions) + 1), edges
        binned = np.histogram2d(ion, peaks.mobility[points], bins, weights=peaks.intensity[points] * at_time)[0]
        mobilograms = np.array([np.convolve(row, [0.25, 0.5, 0.25], "same") for row in binned])
        top = np.abs(peaks.time - apex).argsort()[:1]
        top = gather_ranges(peaks.start[top], np.diff(peaks.start)[top])
        top = top[np.abs(peaks.mobility[top] - mobility) <= limit]
        centres = (edges[1:] + edges[:-1]) / 2
        return Signal(names, peaks.time / 60, chromatograms, centres, mobilograms, peaks.mz[top], peaks.intensity[top])

    def fragments(self) -> Signal | None:
        """None where no window isolates the precursor, as in a DDA run."""
        labels = self._peptide.labels
        place = labels["Precursor.Mz"], labels["Precursor.Charge"], 60 * self.at.minutes, self.at.mobility
        readings = plan_readings(self._store, 0.0, *(np.array([value]) for value in place))
        if not readings or not (ions := self._peptide.traced):
            return None
        return self._read(readings[0].lanes, [ion.name for ion in ions], np.array([ion.mz for ion in ions]))

    def isotopes(self) -> Signal | None:
        """Of several FAIMS voltages, at the strongest."""
        labels = self._peptide.labels
        mz = labels["Precursor.Mz"] + np.arange(len(ISOTOPES)) * ISOTOPE_SPACING / labels["Precursor.Charge"]
        signals = (self._read([lane], ISOTOPES, mz) for lane in self._store.lanes_of("ms1"))
        return max(signals, key=lambda own: own.chromatograms.sum(), default=None)

    def _peaks(self) -> tuple[str, Array, Array] | None:
        number = self.at.row["MS2.Scan"] if self.at.row else 0
        if number and self._spectra.is_file():
            with reading(self._spectra, SPECTRA):
                rows = pq.read_table(self._spectra, columns=["mz", "intensity"], filters=pc.field("spectrum") == number)
            if len(rows):
                kind = "Pseudo-spectrum" if self._store.lanes_of("dia") else "Spectrum"
                return f"{kind} {number}", flat_column(rows["mz"])[1], flat_column(rows["intensity"])[1]
        if not (signal := self.fragments()):
            return None
        title = "Raw scan at the apex" if self.at.row else "Raw scan at the expected time"
        # The points of one ion at several mobilities are one peak.
        order = np.argsort(signal.apex_mz, kind="stable")
        mz = signal.apex_mz[order].astype(np.float64)
        peak = np.cumsum(np.diff(mz, prepend=-np.inf) > 0.5e-6 * self._ppm * mz * self._store.has_mobility) - 1
        intensity = np.bincount(peak, signal.apex_intensity[order])
        return title, np.bincount(peak, mz * signal.apex_intensity[order]) / intensity, intensity

    def spectrum(self) -> Spectrum | None:
        """The search's own if there is one, and else the raw scan."""
        if not (found := self._peaks()) or len(found[1]) == 0:
            return None
        title, mz, intensity = found
        order = np.argsort(-intensity, kind="stable")
        mz = mz[order] / self._scale
        ions = self._peptide.ions
        is_near = np.abs(mz / np.array([[ion.mz] for ion in ions]) - 1) <= 1e-6 * self._ppm
        matched = {int(is_near[ion].argmax()): ions[ion] for ion in np.flatnonzero(is_near.any(axis=1))[::-1]}
        kept = np.union1d(np.arange(min(DRAWN_PEAKS, len(mz))), list(matched)).astype(np.int64)
        height = 100 * intensity[order] / intensity[order[min(matched, default=0)]]
        matched = {int(np.searchsorted(kept, peak)): ion for peak, ion in matched.items()}
        return Spectrum(title, mz[kept], height[kept], matched, self._ppm)
