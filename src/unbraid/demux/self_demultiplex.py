"""DIA-MS2pep's self-demultiplexing, on features and extended to mobility: co-eluting fragments form a group."""

import math

import numpy as np
import pyarrow as pa

from unbraid.demux.chromatograms import Chromatograms, in_time_order, lay_out
from unbraid.raw.points import pearson
from unbraid.raw.shape import PeakShape, mobility_scale
from unbraid.runtime.kernels import Array, first_at_or_after, gather_ranges, kernel, leaf, signed, starts_of, unsigned
from unbraid.tables.columns import list_column, numbers
from unbraid.tables.features import FEATURES, rows_between
from unbraid.tables.groups import ranks_in_groups
from unbraid.tables.store import Lane

LOWEST_MZ = 140.0
LOWEST_SEED_MZ = 300.0
CLOSE_CORRELATION = 0.9
LOWEST_CUT = 0.8
BANDWIDTH = 0.05
FAR = 6  # bandwidths, beyond which a correlation adds nothing to the density
NEAR = 1.5  # deviations of time and of mobility within which features are compared
LOWEST_SIGNAL_TO_NOISE = 3.0
CLEAR_PRECURSOR = 10.0  # signal to noise
SAME_APEX = 0.5  # deviations
MOST_SUSPECTS = 3  # precursors for a spectrum


@leaf
def valley_cut(correlations: Array) -> float:
    """The valley under the top mode of the correlations' density, and at least LOWEST_CUT."""
    previous = -1.0
    falling = False
    for step in range(round(100 * (1 - LOWEST_CUT)) + 1):
        level = 1 - step / 100
        density = 0.0
        for value in correlations:
            density += math.exp(-0.5 * ((value - level) / BANDWIDTH) ** 2) if value > level - FAR * BANDWIDTH else 0.0
        if falling and density > previous:
            return min(level + 0.01, CLOSE_CORRELATION)
        falling = density < previous
        previous = density
    return LOWEST_CUT


@kernel
def group_fragments(
    features: Chromatograms, order: Array, free: Array, shape: PeakShape, reach: int, scans: Array, fewest: int
) -> tuple[Array, Array, Array, Array]:
    """Seed groups in `order` from the `free` features, using those up. `scans` holds the lane's times.

    Returns each group's seed; its apex time, mobility and summed height; and its first scan and summed chromatogram.
    """
    time = features.time
    width = 2 * reach + 1
    capacity = len(order) // fewest + 1
    seeds = np.empty(capacity, np.int64)
    centres = np.zeros((capacity, 3))
    first_scans = np.empty(capacity, np.int64)
    summed = np.zeros((capacity, width), np.float32)
    near = np.empty(len(time), np.int64)
    traces = np.empty((len(time) + 1, width))
    correlations = np.empty(len(time))
    count = 0
    for seed in order:
        if not free[seed] or features.mz[seed] < LOWEST_SEED_MZ:
            continue
        low = first_at_or_after(time, signed(0), len(time), time[seed] - NEAR * shape.seconds)
        high = first_at_or_after(time, low, len(time), time[seed] + NEAR * shape.seconds)
        first = max(min(first_at_or_after(scans, signed(0), len(scans), time[seed]) - reach, len(scans) - width), 0)
        lay_out(features, seed, first, traces[-1])
        scale = mobility_scale(np.float64(features.mobility[seed]), shape.mobility)
        size = 0
        close = 0
        for other in range(unsigned(low), unsigned(high)):
            if free[other] & (abs(features.mobility[other] - features.mobility[seed]) * scale <= NEAR / 2):
                lay_out(features, other, first, traces[size])
                near[size] = other
                correlations[size] = pearson(traces[size], traces[-1])
                close = close + (correlations[size] > CLOSE_CORRELATION)
                size = size + 1
        if close < fewest:
            continue
        cut = valley_cut(correlations[:size])
        weight = 0.0
        for one in range(size):
            joins = correlations[one] > cut
            for member in range(size if not joins and correlations[one] > 0.5 else 0):
                if correlations[member] > CLOSE_CORRELATION and pearson(traces[one], traces[member]) > max(
                    cut, CLOSE_CORRELATION
                ):
                    joins = True
                    break
            free[near[one]] = not joins
            if correlations[one] > CLOSE_CORRELATION:
                height = features.intensity[near[one]]
                centres[count, 0] += height * time[near[one]]
                centres[count, 1] += height * features.mobility[near[one]]
                weight += height
                for step in range(width):
                    summed[count, step] += traces[one, step]
        centres[count, 0], centres[count, 1], centres[count, 2] = (
            centres[count, 0] / weight,
            centres[count, 1] / weight,
            weight,
        )
        seeds[count] = seed
        first_scans[count] = first
        count += 1
    return seeds[:count], centres[:count], first_scans[:count], summed[:count]


@kernel
def explained(features: Chromatograms, time: Array, mobility: Array, shape: PeakShape) -> Array:
    """The features whose apex is, within its standard error, that of one of some precursors in order of time."""
    found = np.zeros(len(features.time), np.bool_)
    for feature in range(len(found)):
        variance = 0.01 + 0.5 / features.signal_to_noise[feature]
        scale = mobility_scale(np.float64(features.mobility[feature]), shape.mobility)
        reach = math.sqrt(variance) * shape.seconds
        first = first_at_or_after(time, signed(0), len(time), features.time[feature] - reach)
        for at in range(first, first_at_or_after(time, first, len(time), features.time[feature] + reach)):
            late = (time[at] - features.time[feature]) / shape.seconds
            along = (mobility[at] - features.mobility[feature]) * scale
            found[feature] |= late * late + along * along < variance
    return found


def fragment_groups(
    fragments: pa.Table, precursors: pa.Table, lane: Lane, scans: Array, reach: int, shape: PeakShape, fewest: int
) -> pa.Table:
    """Groups, as rows of features, of the fragments that no clear precursor in the lane's window accounts for."""
    fragments = in_time_order(fragments.filter(numbers(fragments["signal_to_noise"]) >= LOWEST_SIGNAL_TO_NOISE))
    features = Chromatograms.of(fragments)
    mz = numbers(precursors["mz"])
    clear = (mz >= lane.low) & (mz < lane.high) & (numbers(precursors["isotopes"]) > 2)
    clear &= numbers(precursors["faims"]) == np.float32(lane.faims)
    free = ~explained(features, numbers(precursors["time"])[clear], numbers(precursors["mobility"])[clear], shape)
    # Unfragmented precursors lie in the window, unless it is so wide that most fragments do too.
    free &= (features.mz > LOWEST_MZ) & (
        (features.mz < lane.low) | (features.mz > lane.high) | (lane.high - lane.low > 150)
    )
    order = np.argsort(-features.intensity, kind="stable")
    seeds, centres, first_scan, summed = group_fragments(features, order, free, shape, reach, scans, fewest)
    summed = summed[:, : len(scans)]
    return FEATURES.table(
        {name: fragments[name].take(seeds) for name in fragments.column_names}
        | {
            "time": centres[:, 0],
            "mobility": centres[:, 1].astype(np.float32),
            "intensity": centres[:, 2].astype(np.float32),
            "charge": np.zeros(len(seeds), np.int8),
            "first_scan": first_scan,
            "chromatogram": list_column(np.arange(len(seeds) + 1) * summed.shape[1], summed.ravel()),
        }
    )


def suspects(spectra: pa.Table, precursors: pa.Table, stretch: tuple[float, float], shape: PeakShape) -> pa.Array:
    """For each spectrum of a stretch, the strongest clear precursors that peak with it in its window."""
    first_row, end_row = rows_between(precursors, stretch[0] - shape.seconds, stretch[1] + shape.seconds)
    precursors = precursors.slice(first_row, end_row - first_row)
    clear = np.flatnonzero(
        (numbers(precursors["isotopes"]) > 2) & (numbers(precursors["signal_to_noise"]) > CLEAR_PRECURSOR)
    )
    time = numbers(precursors["time"])[clear]
    own_time = numbers(spectra["time"])
    first, end = (np.searchsorted(time, own_time + side * SAME_APEX * shape.seconds) for side in (-1, 1))
    row = np.repeat(np.arange(len(first)), end - first)
    feature = clear[gather_ranges(first, end - first)]
    mz = numbers(precursors["mz"])[feature]
    mobility = numbers(spectra["mobility"])[row]
    fits = (mz >= numbers(spectra["window_low"])[row]) & (mz < numbers(spectra["window_high"])[row])
    fits &= np.abs(numbers(precursors["mobility"])[feature] - mobility) <= SAME_APEX * shape.mobility * mobility
    row = row[fits]
    feature = feature[fits]
    kept = ranks_in_groups(row, numbers(precursors["intensity"])[feature]) < MOST_SUSPECTS
    chosen = precursors.take(feature[kept])
    fields = {
        "feature": pa.array(first_row + feature[kept]),
        "precursor_mz": chosen["mz"],
        "charge": chosen["charge"],
        "precursor_intensity": chosen["intensity"],
    }
    return list_column(
        starts_of(np.bincount(row[kept], minlength=len(first))),
        pa.StructArray.from_arrays([pa.array(numbers(c)) for c in fields.values()], list(fields)),
    )
