"""The operations of machine.py and vectors.py in NumPy, under the same names, for kernels that run as Python."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
WIDE = 16  # values that `bits_between` compares: 256 bits of uint16
NARROW = 8  # values that `bits_above` compares: 256 bits of float32
LANES = 32  # of a vector; the shipped weights have this many columns


def _values_from(values: Array, first: int, count: int) -> Array:
    if not 0 <= first <= len(values) - count:
        raise IndexError(f"{count} values from {first} on do not lie among {len(values)}")
    return values[int(first) : int(first) + count]


def _as_bits(flags: Array) -> np.int64:
    return np.int64(int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little"))


def _folded(lanes: Array, join: Any) -> np.float32:
    while len(lanes) > 1:
        lanes = join(lanes[: len(lanes) // 2], lanes[len(lanes) // 2 :])
    return lanes[0]


def bits_between(values: Array, first: int, low: float, high: float) -> np.int64:
    own = _values_from(values, first, WIDE)
    return _as_bits((own >= np.array(low).astype(own.dtype)) & (own <= np.array(high).astype(own.dtype)))


def bits_above(values: Array, first: int, level: float) -> np.int64:
    return _as_bits(_values_from(values, first, NARROW) > np.array(level).astype(values.dtype))


def word_at(data: Array, first: int) -> np.uint64:
    return _values_from(data, first, 8).view(np.uint64)[0]


def prefetch(values: Array, place: int) -> None:
    pass


def load(rows: Array, row: int) -> Array:
    return rows[row].copy()


def load_from(values: Array, first: int) -> Array:
    return _values_from(values, first, LANES).astype(np.float32)


def store(rows: Array, row: int, vector: Array) -> None:
    rows[row] = vector


def spread(value: float) -> Array:
    return np.full(LANES, value, np.float32)


def add(first: Array, second: Array) -> Array:
    return first + second


def multiply(first: Array, second: Array) -> Array:
    return first * second


def where_positive(gate: Array, values: Array) -> Array:
    return np.where(gate > 0, values, np.float32(0))


def total(vector: Array) -> np.float32:
    return _folded(vector, np.add)


def largest(vector: Array) -> np.float32:
    return _folded(vector, lambda one, other: np.where(one > other, one, other))


def square_root(vector: Array) -> Array:
    return np.sqrt(vector)


def float_bits(value: float) -> np.int64:
    return np.int64(np.float32(value).view(np.int32))


def positive_lanes(vector: Array) -> np.int64:
    return _as_bits(vector > 0)


def lowest_bit(bits: int) -> np.int64:
    return np.int64((int(bits) & -int(bits)).bit_length() - 1)
