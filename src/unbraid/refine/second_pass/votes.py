"""A lane's features as voters: each that has an ion's m/z votes for its own cell of a grid in time and mobility."""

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
NEIGHBOUR_VOTE = 0.6
ODDS_PER_ROOT_VOTE = 3.0  # votes count by their root, as a crowded place gives many
MOST_BALLOTS = 4096  # for one precursor; a budget
# Fitted on simulated runs: the vote of a feature of unknown and of another charge, and the signal-to-noise ratio at
# which a feature counts half.
UNKNOWN_CHARGE_VOTE, OTHER_CHARGE_VOTE, HALF_CLEAR = 0.8, 0.3, 2.0
BALLOT = np.dtype([("column", "i8"), ("row", "i8"), ("vote", "f8"), ("time", "f8"), ("mobility", "f8")])


class Grid(NamedTuple):
    begin: float
    cells_per_second: float
    columns: int
    lowest: float  # log mobility
    cells_per_log: float  # 0 without mobility
    rows: int

    @staticmethod
    def over(time: Array, mobility: Array, shape: PeakShape) -> "Grid":
        per_second, per_log = 1 / (CELL * shape.seconds), 1 / (CELL * shape.mobility) if shape.mobility else 0.0
        low, high = np.log([mobility.min(), mobility.max()]) if shape.mobility else (0.0, 0.0)
        return Grid(
            float(time.min()),
            per_second,
            int(np.ptp(time) * per_second) + 1,
            float(low),
            per_log,
            int((high - low) * per_log) + 1,
        )


class Votes(NamedTuple):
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


def make_votes(features: pa.Table, grid: Grid, calibration: Calibration, ppm: float) -> Votes:
    """A feature weighs more the clearer it is, and the fewer others of its m/z there are."""
    mz, time, mobility, charge = (numbers(features[name]) for name in ("mz", "time", "mobility", "charge"))
    mz = mz / (1 + 1e-6 * calibration.ppm(mz, time, np.zeros(len(mz), np.int64)))
    column = np.floor((time - grid.begin) * grid.cells_per_second).astype(np.int32)
    row = np.floor((np.log(np.maximum(mobility, 1e-3)) - grid.lowest) * grid.cells_per_log).astype(np.int32)
    inside = np.flatnonzero((column >= 0) & (column < grid.columns) & (row >= 0) & (row < grid.rows))
    inside = inside[np.argsort(mz[inside], kind="stable")]
    mz, ratio = mz[inside], numbers(features["signal_to_noise"])[inside]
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
    return Votes(ppm, bin_start, column[rows], row[rows], mz[order], charge[rows], weights[order], *place)


@leaf
def gather_votes(
    votes: Votes,
    mz: float,
    charge: int,
    weight: float,
    limits: tuple[int, int, int, int],
    ballots: Array,
    count: int,
    precursor: float,
) -> int:
    """Add column, row, vote, time and mobility of the features of an ion inside some columns and rows to `ballots`."""
    first_column, last_column, first_row, last_row = limits
    centre = math.log(min(max(mz, LOWEST_MZ + 1), HIGHEST_MZ - 1) * (1 / LOWEST_MZ)) * 1e6 / (4 * votes.ppm)
    for at in range(int(centre - 0.5), int(centre + 0.5) + 1):
        end = signed(votes.bin_start[at + 1])
        for feature in range(first_at_or_after(votes.column, signed(votes.bin_start[at]), end, first_column), end):
            if votes.column[feature] > last_column or count == len(ballots):
                break
            if first_row <= votes.row[feature] <= last_row:
                its = votes.charge[feature]
                agrees = 1.0 if its == charge else UNKNOWN_CHARGE_VOTE if its == 0 else OTHER_CHARGE_VOTE
                ballots[count].column, ballots[count].row = votes.column[feature], votes.row[feature]
                ballots[count].vote = (
                    weight * agrees * votes.weights[feature] * biweight(1e6 * (votes.mz[feature] / mz - 1) / votes.ppm)
                )
                if votes.per_deviation[feature]:
                    offset = (votes.precursor[feature] - precursor) * votes.per_deviation[feature]
                    ballots[count].vote *= biweight(offset)
                ballots[count].time, ballots[count].mobility = votes.time[feature], votes.mobility[feature]
                count += ballots[count].vote > 0
    return count


@leaf
def count_votes(
    ballots: Array, count: int, cells: Array, rows: int, eluting: Array, expected: Expected
) -> tuple[float, float, float]:
    """The best log odds of the votes around any ballot, with their mean time and mobility. `cells` is left clear.

    `eluting` holds the retention index of each column. A cell counts its own votes and 0.6 of its neighbours':

        column     3     4     5     6     7
        votes      1     2     1     .     3
        total     2.2   3.2   2.2    .    3.0     column 4 wins, unless the prediction favours 7
    """
    stride, best, winner = rows + 2, -np.inf, 0
    for ballot in range(count):
        cells[unsigned((ballots[ballot].column + 1) * stride + ballots[ballot].row + 1)] += ballots[ballot].vote
    for ballot in range(count):
        at = signed((ballots[ballot].column + 1) * stride + ballots[ballot].row + 1)
        total = cells[at] + NEIGHBOUR_VOTE * (cells[at - stride] + cells[at + stride])
        if rows > 1:
            corners = cells[at - stride - 1] + cells[at - stride + 1] + cells[at + stride - 1] + cells[at + stride + 1]
            total += NEIGHBOUR_VOTE * (cells[at - 1] + cells[at + 1] + NEIGHBOUR_VOTE * corners)
        time_offset = (eluting[unsigned(ballots[ballot].column)] - expected.retention) / expected.retention_spread
        mobility_offset = (ballots[ballot].row + 0.5 - expected.row) / expected.row_spread if rows > 1 else 0.0
        odds = ODDS_PER_ROOT_VOTE * math.sqrt(total) - 0.5 * (
            time_offset * time_offset + mobility_offset * mobility_offset
        )
        if odds > best:
            best, winner = odds, ballot
    weight, time, mobility = 1e-30, 0.0, 0.0
    for ballot in range(count):
        cells[unsigned((ballots[ballot].column + 1) * stride + ballots[ballot].row + 1)] = 0
        if (
            abs(ballots[ballot].column - ballots[winner].column) <= 1
            and abs(ballots[ballot].row - ballots[winner].row) <= 1
        ):
            weight, time = weight + ballots[ballot].vote, time + ballots[ballot].vote * ballots[ballot].time
            mobility += ballots[ballot].vote * ballots[ballot].mobility
    return best, time / weight, mobility / weight
