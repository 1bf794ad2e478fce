"""The features of one block of one lane."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.raw.bands import BAND_BYTES, Band, bands_of
from unbraid.raw.maxima import find_maxima
from unbraid.raw.points import index_points
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import bytes_to_read, cycle_seconds, scan_range, time_blocks
from unbraid.runtime.tasks import in_order
from unbraid.settings import TraceSettings
from unbraid.tables.columns import list_column
from unbraid.tables.features import FEATURES
from unbraid.tables.store import RunStore
from unbraid.trace4d.envelopes import group_isotopes, without_repeats
from unbraid.trace4d.hidden_isotopes import with_hidden_charges
from unbraid.trace4d.scanning import with_precursor_centres
from unbraid.trace4d.traces import FLANK, Traces, trace_seeds

# These constants are empirical, set on simulated runs and checked on real slices.
SPARSE_SAMPLING = 1.3  # with cycles longer than this many deviations, a fragment may show in one scan only
FEW_PEAKS = 150  # so it may in scans that keep no more than this, where a lone point is seldom chance
NARROWEST_PEAK = 0.6  # in cycles: a narrower deviation could not be told from the scans
# In deviations of time: how far outside a block its isotopes may peak, and how far around those their rivals count.
SEED_MARGIN = 1.5
SMOOTHED_MARGIN = 2.0
# Of the scatter of points. That is a lone ion's, and a real timsTOF's MS1 holds clear peaks 15 ppm apart.
CROWDED_SEEDING = 0.6


class LeastSignal(NamedTuple):
    """What a feature must rest on."""

    scans: int
    points: int
    neighbour_units: float  # signal around its seed, in noise units


def _needed_support(store: RunStore, lane: int, cycle: float, shape: PeakShape) -> LeastSignal:
    is_ms1 = store.lanes[lane].kind == "ms1"
    is_thinned = not shape.mobility and np.quantile(store.scans(lane, "peak_count"), 0.9) <= FEW_PEAKS
    scans = 1 if not is_ms1 and (is_thinned or cycle >= SPARSE_SAMPLING * shape.seconds) else 2
    if not shape.mobility:  # an ion has one point in each scan; with mobility it spreads over many
        return LeastSignal(scans, points=scans, neighbour_units=0.02 * (scans - 1))
    return (
        LeastSignal(scans, points=5, neighbour_units=2.5)
        if is_ms1
        else LeastSignal(scans, points=3, neighbour_units=1.0)
    )


class Block(NamedTuple):
    lane: int
    begin: float
    end: float


def peak_deviation(store: RunStore, lane: int, shape: PeakShape) -> float:
    """In seconds, as the lane's scans can show it."""
    return max(shape.seconds, NARROWEST_PEAK * cycle_seconds(store.scans(lane, "time")))


def blocks_of(store: RunStore, lane: int, shape: PeakShape) -> list[tuple[Block, int]]:
    """Each with the bytes that tracing it needs."""
    margin = (FLANK + SEED_MARGIN) * peak_deviation(store, lane, shape)
    return [
        (Block(lane, begin, end), bytes_to_read(store, [lane], begin - margin, end + margin))
        for begin, end in time_blocks(store, [lane], margin)
    ]


@dataclass(frozen=True)
class _Tracing:
    """How one block is traced."""

    block: Block
    seeded: slice  # the scans, among those that are read, in which seeds are looked for
    ppm: float
    seeding_ppm: float
    seconds: float
    cycle: float
    mobility: float
    needed: LeastSignal
    lowest_signal_to_noise: float
    summed_frames: int

    def of_band(self, band: Band) -> Traces:
        peaks = band.peaks()
        width = self.seconds / self.cycle
        inner = peaks.scans(self.seeded.start, self.seeded.stop)
        least = self.needed.neighbour_units
        unit = band.unit[self.seeded]
        seeds = find_maxima(inner, self.seeding_ppm, width, self.mobility, least, self.summed_frames, unit)
        seeds = seeds._replace(scan=seeds.scan + self.seeded.start)
        time = peaks.time[seeds.scan]
        margin = SEED_MARGIN * self.seconds + self.cycle
        in_block = (time >= self.block.begin - margin) & (time < self.block.end + margin)
        seeds = seeds.take(in_block & band.holds(seeds.mz))
        points = index_points(peaks, self.ppm, band.unit)
        limits = self.needed.points, self.needed.scans, self.lowest_signal_to_noise
        return trace_seeds(points, seeds, self.ppm, self.seconds, width, self.mobility, *limits)


def trace_block(store: RunStore, shape: PeakShape, settings: TraceSettings, block: Block) -> pa.Table:
    """The monoisotopic features whose apex lies in the block."""
    lane, begin, end = block
    is_ms1 = store.lanes[lane].kind == "ms1"
    cycle = cycle_seconds(store.scans(lane, "time"))
    ppm = shape.ms1_ppm if is_ms1 else shape.ms2_ppm
    seconds = peak_deviation(store, lane, shape)
    margin = (FLANK + SEED_MARGIN) * seconds
    first, last = scan_range(store, lane, begin - margin, end + margin)
    margin = (SEED_MARGIN + SMOOTHED_MARGIN) * seconds
    tracing = _Tracing(
        block=block,
        seeded=slice(*(scan - first for scan in scan_range(store, lane, begin - margin, end + margin))),
        ppm=ppm,
        seeding_ppm=ppm * (CROWDED_SEEDING if is_ms1 and shape.mobility else 1),
        seconds=seconds,
        cycle=cycle,
        mobility=shape.mobility,
        needed=_needed_support(store, lane, cycle, shape),
        lowest_signal_to_noise=settings.min_signal_to_noise if is_ms1 else settings.fragment_signal_to_noise,
        summed_frames=settings.summed_frames,
    )
    peaks = store.read(lane, first, last)
    traces = Traces.joined(list(in_order(tracing.of_band, bands_of(peaks), BAND_BYTES)))
    by_mz = np.argsort(traces.mz, kind="stable")
    by_mz = without_repeats(traces, by_mz, ppm, seconds, shape.mobility)
    found = group_isotopes(traces, by_mz, ppm, seconds, shape.mobility, settings.max_charge)
    if is_ms1:
        found = with_hidden_charges(found, traces, peaks, ppm, shape.mobility, settings.max_charge)
    table = FEATURES.table(
        {
            "lane": np.full(len(found.trace), lane),
            "mz": found.mz,
            "time": found.time,
            "mobility": found.mobility.astype(np.float32),
            "faims": np.full(len(found.trace), store.lanes[lane].faims, np.float32),
            "intensity": traces.intensity[found.trace],
            "signal_to_noise": traces.signal_to_noise[found.trace],
            "charge": found.charge,
            "isotopes": found.isotopes,
            "first_scan": traces.first_scan[found.trace] + first,
            "chromatogram": list_column(traces.start, traces.values).take(found.trace),
        }
    )
    table = table.filter((found.time >= begin) & (found.time < end))
    if store.scanning:
        points = index_points(peaks, ppm)
        return with_precursor_centres(table, points, store.lanes[lane], ppm, seconds, store.scanning.window)
    return table
