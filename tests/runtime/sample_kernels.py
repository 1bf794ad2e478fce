"""Prints what kernels answer that use every machine operation, and each habit in which numba differs from NumPy."""

import math

import numpy as np

from unbraid.runtime import machine, vectors
from unbraid.runtime.kernels import HASH_FACTOR, kernel, leaf, signed, unsigned

RECORD = np.dtype([("count", "u1"), ("mean", "f4")])


@leaf
def hashed(letters):
    key = np.uint64(0)
    for letter in letters:
        key = (key ^ unsigned(letter)) * HASH_FACTOR
    return key >> 7


@leaf
def whole_numbers(small):
    wrapped = signed(hashed(small)) * 2**40
    return small[0] + small[1], small[0] << 20, small[0] - 300, wrapped, unsigned(signed(-1)), unsigned(5) + signed(-7)


@leaf
def floats(narrow, zero):
    flags = (narrow[0] > -9) + (narrow[1] > -9)
    return narrow[0] * 0.1, narrow[0] * narrow[1], flags, 1 / zero, math.log(zero), math.sqrt(zero - 1), int(narrow[2])


@kernel
def stores(small):
    records = np.zeros(2, RECORD)
    record = records[1]
    record.count, record.mean = small[0] + 200, 0.1
    record.count += 250
    cut = small[:2].copy()
    cut[0] = small[1] * 1000
    cut[1] -= 300
    return records[1].count, records[1].mean, cut[0], cut[1]


@leaf
def compared(small, narrow):
    machine.prefetch(small, 10**12)
    return machine.bits_between(small, 3, 60, 200), machine.bits_above(narrow, 5, 0.1), machine.word_at(small, 3)


@leaf
def lanes(rows, small, narrow):
    scaled = vectors.multiply(vectors.load_from(small, 1), vectors.spread(0.3))
    first = vectors.load(rows, 0)
    vectors.store(rows, 0, vectors.add(vectors.square_root(scaled), vectors.load_from(narrow, 7)))
    gated = vectors.where_positive(first, vectors.load(rows, 0))
    bits = vectors.positive_lanes(gated)
    return vectors.total(gated), vectors.largest(gated), bits, vectors.lowest_bit(bits), vectors.float_bits(-0.7)


random = np.random.default_rng(0)
small = np.r_[250, 200, random.integers(256, size=38)].astype(np.uint8)
narrow = random.standard_normal(40, np.float32)
print(type(lanes).__name__)
print(hashed(small), whole_numbers(small), floats(narrow, 0.0), stores(small), compared(small, narrow), sep="\n")
print(lanes(random.standard_normal((1, vectors.LANES), np.float32), small, narrow))
