"""A lane's features by m/z. One at an ion's m/z is a hit, and supports its own cell of a grid in time and mobility."""

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.models.mass_error import Calibration
from unbraid.raw.logarithm import log_steps
from unbraid.raw.points import HIGHEST_MZ, LOWEST_MZ
from unbraid.raw.scanning import precursor_places
from unbraid.raw.shape import PeakShape, biweight
from unbraid.runtime.kernels import Array, first_at_or_after, leaf, signed, unsigned
from unbraid.tables.columns import numbers

CELL = 0.8  # of a peak's deviation, in time and in mobility
NEIGHBOUR_SUPPORT = 0.6
ODDS_PER_ROOT_SUPPORT = 3.0  # support counts by its root, as a crowded place gives much
MOST_HITS = 4096  # for one precursor; a budget
# Fitted on simulated runs: the support of a feature of unknown and of another charge, and the signal-to-noise ratio at
# which a feature counts half.
UNKNOWN_CHARGE_SUPPORT = 0.8
OTHER_CHARGE_SUPPORT = 0.3
HALF_CLEAR = 2.0
HIT = np.dtype([("column", "i8"), ("row", "i8"), ("support", "f8"), ("time", "f8"), ("mobility", "f8")])


class Grid(NamedTuple):
    begin: float
    cells_per_second: float
    columns: int
    lowest: float  # log mobility
    cells_per_log: float  # 0 without mobility
    rows: int

    @staticmethod
    def over(time: Array, mobility: Array, shape: PeakShape) -> "Grid":
        per_second = 1 / (CELL * shape.seconds)
        per_log = 1 / (CELL * shape.mobility) if shape.mobility else 0.0
        low, high = np.log([mobility.min(), mobility.max()]) if shape.mobility else (0.0, 0.0)
        return Grid(
            float(time.min()),
            per_second,
            int(np.ptp(time) * per_second) + 1,
            float(low),
            per_log,
            int((high - low) * per_log) + 1,
        )


class BinnedFeatures(NamedTuple):
    """Features by bin of calibrated m/z and then by column of the grid."""

    ppm: float  # width of the biweight in m/z
    bin_start: Array
    column: Array
    row: Array
    mz: Array
    charge: Array
    weights: Array
    time: Array
    mobility: Array
    precursor: Array  # the m/z that a scanning quadrupole gives a feature's precursor
    per_deviation: Array  # of that m/z; 0 in other runs


class Expected(NamedTuple):
    """Where a precursor is predicted, as a retention index and a row of the grid."""

    retention: float
    retention_spread: float
    row: float
    row_spread: float


def bin_features(features: pa.Table, grid: Grid, calibration: Calibration, ppm: float) -> BinnedFeatures:
    """A feature weighs more the clearer it is, and the fewer others of its m/z there are."""
    mz, time, mobility, charge = (numbers(features[name]) for name in ("mz", "time", "mobility", "charge"))
    mz = mz / (1 + 1e-6 * calibration.ppm(mz, time, np.zeros(len(mz), np.int64)))
    column = np.floor((time - grid.begin) * grid.cells_per_second).astype(np.int32)
    row = np.floor((np.log(np.maximum(mobility, 1e-3)) - grid.lowest) * grid.cells_per_log).astype(np.int32)
    inside = np.flatnonzero((column >= 0) & (column < grid.columns) & (row >= 0) & (row < grid.rows))
    inside = inside[np.argsort(mz[inside], kind="stable")]
    mz = mz[inside]
    ratio = numbers(features["signal_to_noise"])[inside]
    clarity = ratio / (ratio + HALF_CLEAR)
    so_far = np.append(0, np.cumsum(clarity))
    alike = so_far[np.searchsorted(mz, mz * (1 + 1.5e-6 * ppm))] - so_far[np.searchsorted(mz, mz * (1 - 1.5e-6 * ppm))]
    places = grid.columns / 2.5 * max(np.std(row[inside]) * 3.5 / 2.5 if len(inside) else 0, 1)
    precursor, per_deviation = precursor_places(features)
    if per_deviation.any():
        places = places * np.maximum(np.std(precursor) * per_deviation[inside], 1)
    weights = clarity * np.log1p(0.5 / (alike / places + 0.01))
    bins = log_steps(mz.astype(np.float32), LOWEST_MZ, HIGHEST_MZ, 1e6 / (4 * ppm))
    order = np.lexsort((column[inside], bins))
    last_bin = int(math.log(HIGHEST_MZ / LOWEST_MZ) * 1e6 / (4 * ppm)) + 1
    bin_start = np.arange(len(bins) + 1, dtype=np.int32).repeat(np.diff(bins[order], prepend=-1, append=last_bin + 1))
    rows = inside[order]
    place = time[rows], mobility[rows], precursor[rows], per_deviation[rows]
    return BinnedFeatures(ppm, bin_start, column[rows], row[rows], mz[order], charge[rows], weights[order], *place)


@leaf
def gather_hits(
    binned: BinnedFeatures,
    mz: float,
    charge: int,
    weight: float,
    limits: tuple[int, int, int, int],
    hits: Array,
    count: int,
    precursor: float,
) -> int:
    """Add column, row, support, time and mobility of the features of an ion inside some columns and rows to `hits`."""
    first_column, last_column, first_row, last_row = limits
    centre = math.log(min(max(mz, LOWEST_MZ + 1), HIGHEST_MZ - 1) * (1 / LOWEST_MZ)) * 1e6 / (4 * binned.ppm)
    for at in range(int(centre - 0.5), int(centre + 0.5) + 1):
        end = signed(binned.bin_start[at + 1])
        for feature in range(first_at_or_after(binned.column, signed(binned.bin_start[at]), end, first_column), end):
            if binned.column[feature] > last_column or count == len(hits):
                break
            if first_row <= binned.row[feature] <= last_row:
                its = binned.charge[feature]
                agrees = 1.0 if its == charge else UNKNOWN_CHARGE_SUPPORT if its == 0 else OTHER_CHARGE_SUPPORT
                hits[count].column = binned.column[feature]
                hits[count].row = binned.row[feature]
                hits[count].support = (
                    weight
                    * agrees
                    * binned.weights[feature]
                    * biweight(1e6 * (binned.mz[feature] / mz - 1) / binned.ppm)
                )
                if binned.per_deviation[feature]:
                    offset = (binned.precursor[feature] - precursor) * binned.per_deviation[feature]
                    hits[count].support *= biweight(offset)
                hits[count].time = binned.time[feature]
                hits[count].mobility = binned.mobility[feature]
                count += hits[count].support > 0
    return count


@leaf
def best_cell(
    hits: Array, count: int, cells: Array, rows: int, eluting: Array, expected: Expected
) -> tuple[float, float, float]:
    """The best log odds of the support around any hit, with their mean time and mobility. `cells` is left clear.

    `eluting` holds the retention index of each column. A cell counts its own support and 0.6 of its neighbours':

        column     3     4     5     6     7
        support    1     2     1     .     3
        total     2.2   3.2   2.2    .    3.0     column 4 wins, unless the prediction favours 7
    """
    stride = rows + 2
    best = -np.inf
    winner = 0
    for hit in range(count):
        cells[unsigned((hits[hit].column + 1) * stride + hits[hit].row + 1)] += hits[hit].support
    for hit in range(count):
        at = signed((hits[hit].column + 1) * stride + hits[hit].row + 1)
        total = cells[at] + NEIGHBOUR_SUPPORT * (cells[at - stride] + cells[at + stride])
        if rows > 1:
            corners = cells[at - stride - 1] + cells[at - stride + 1] + cells[at + stride - 1] + cells[at + stride + 1]
            total += NEIGHBOUR_SUPPORT * (cells[at - 1] + cells[at + 1] + NEIGHBOUR_SUPPORT * corners)
        time_offset = (eluting[unsigned(hits[hit].column)] - expected.retention) / expected.retention_spread
        mobility_offset = (hits[hit].row + 0.5 - expected.row) / expected.row_spread if rows > 1 else 0.0
        odds = ODDS_PER_ROOT_SUPPORT * math.sqrt(total) - 0.5 * (
            time_offset * time_offset + mobility_offset * mobility_offset
        )
        if odds > best:
            best = odds
            winner = hit
    weight = 1e-30
    time = 0.0
    mobility = 0.0
    for hit in range(count):
        cells[unsigned((hits[hit].column + 1) * stride + hits[hit].row + 1)] = 0
        if abs(hits[hit].column - hits[winner].column) <= 1 and abs(hits[hit].row - hits[winner].row) <= 1:
            weight = weight + hits[hit].support
            time = time + hits[hit].support * hits[hit].time
            mobility += hits[hit].support * hits[hit].mobility
    return best, time / weight, mobility / weight
