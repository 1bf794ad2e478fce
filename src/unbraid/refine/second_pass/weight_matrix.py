"""A lane's features as a uint8 m/z by time matrix of weights, so that one addition scores an ion in 32 columns."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.raw.logarithm import MANTISSA_BITS
from unbraid.raw.points import HIGHEST_MZ, LOWEST_MZ
from unbraid.raw.shape import BIWEIGHT_REACH, biweight
from unbraid.refine.second_pass.hits import NEIGHBOUR_SUPPORT, BinnedFeatures
from unbraid.runtime.kernels import Array, leaf, signed
from unbraid.runtime.vectors import LANES, float_bits

LEVELS_PER_SUPPORT = 60.0  # a feature weighs under 4, which a byte then holds
BIN_KERNELS = 1.4  # the widest bin, in widths of the kernel in m/z; a budget
LOWEST_BITS, HIGHEST_BITS = (int(np.float32(mz).view(np.int32)) for mz in (LOWEST_MZ, HIGHEST_MZ))
FIRST_ROW = LANES + 1  # the empty bins' row is this much longer than the others


class WeightMatrix(NamedTuple):
    """The weight of an m/z bin's features in column c is levels[row_start[bin] + c]. Empty bins all start at 0."""

    dropped_bits: int  # a bin is the upper bits of a float32, which spares a logarithm
    row_start: Array
    levels: Array


@leaf
def matrix_bin(mz: float, dropped_bits: int) -> int:
    return (min(max(float_bits(mz), LOWEST_BITS), HIGHEST_BITS) - LOWEST_BITS) >> dropped_bits


@leaf
def _mark(matrix: WeightMatrix, binned: BinnedFeatures, width: int) -> None:
    """A feature marks the bins that its kernel in m/z reaches, in its own column and, less, in the two beside it."""
    dropped = matrix.dropped_bits
    free = FIRST_ROW + width
    for feature in range(len(binned.mz)):
        mz = binned.mz[feature]
        reach = 1e-6 * BIWEIGHT_REACH * binned.ppm
        mz_per_bin = 2.0 ** (math.floor(math.log2(mz)) + dropped - MANTISSA_BITS)
        own = matrix_bin(mz, dropped)
        inside = mz / mz_per_bin % 1
        for at in range(matrix_bin(mz * (1 - reach), dropped), matrix_bin(mz * (1 + reach), dropped) + 1):
            offset = (at - own + 0.5 - inside) * mz_per_bin / (1e-6 * binned.ppm * mz)
            level = min(LEVELS_PER_SUPPORT * binned.weights[feature] * biweight(offset), 255.0)
            if level < 1:
                continue
            if matrix.row_start[at] == 0:
                matrix.row_start[at] = free
                free = free + width
            for step in range(-1, 2):
                place = signed(matrix.row_start[at]) + binned.column[feature] + step
                matrix.levels[place] = max(matrix.levels[place], int(level * NEIGHBOUR_SUPPORT if step else level))


def make_matrix(binned: BinnedFeatures, columns: int) -> WeightMatrix:
    dropped_bits = MANTISSA_BITS + round(math.log2(1e-6 * BIN_KERNELS * binned.ppm))
    bins = ((HIGHEST_BITS - LOWEST_BITS) >> dropped_bits) + 1
    width = columns + 2  # a column to spare at each end
    bins_per_feature = 2 + math.ceil(2e-6 * BIWEIGHT_REACH * binned.ppm * 2.0 ** (MANTISSA_BITS + 1 - dropped_bits))
    capacity = FIRST_ROW + width * (1 + min(bins, bins_per_feature * len(binned.mz))) + LANES
    matrix = WeightMatrix(dropped_bits, np.zeros(bins, np.uint32), np.zeros(capacity, np.uint8))
    _mark(matrix, binned, width)
    return matrix
