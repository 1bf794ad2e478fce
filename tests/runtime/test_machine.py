import numpy as np
import pytest

from unbraid.runtime.kernels import leaf
from unbraid.runtime.machine import NARROW, WIDE, bits_above, bits_between, prefetch, word_at


@leaf
def compared(values, first, low, high):
    prefetch(values, 10**12)
    return bits_between(values, first, low, high), bits_above(values, first, low)


@leaf
def word(data, first):
    return word_at(data, first)


@pytest.mark.parametrize("kind", [np.uint8, np.uint16, np.int32, np.float32])
def test_values_are_compared_as_numpy_compares_them(kind):
    values = np.random.default_rng(0).integers(-200, 256, 40).astype(kind)
    for first, low, high in [(0, 0, 255), (3, 20, 200), (40 - WIDE, 130, 129), (7, int(abs(values[9])), 255)]:
        own, bits = values[first : first + WIDE], 1 << np.arange(WIDE)
        wanted = bits @ ((own >= low) & (own <= high)), bits[:NARROW] @ (own[:NARROW] > low)
        assert compared(values, first, low, high) == wanted


def test_a_word_is_read_from_any_byte():
    data = np.arange(240, 256, dtype=np.uint8)
    assert [word(data, at) for at in range(9)] == [int.from_bytes(data[at : at + 8], "little") for at in range(9)]
