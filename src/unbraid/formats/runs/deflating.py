"""Intensities as zlib streams (RFC 1950 and 1951), a spectrum at a time, with one fixed Huffman code.

zlib spends far longer on building a code for each short array than on using it. Here a float32 is rounded to its two
upper bytes, and the code gives a zero byte one bit and any other symbol nine. So a value takes 20 bits.
"""

import numpy as np

from unbraid.runtime.kernels import Array, leaf, starts_of

END_OF_BLOCK, ADLER_MODULUS = 256, 65521
# The order in which a block lists the lengths of the codes for code lengths, and the symbol that repeats a length.
LENGTH_ORDER, REPEAT = (16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1), 16


def _field(value: int, bits: int) -> str:
    """Numbers are written from their lowest bit, and Huffman codes from their highest."""
    return f"{value:0{bits}b}"[::-1]


def _head() -> str:
    """The bits of zlib's header, and of a last block's with its codes. They happen to fill 28 whole bytes."""
    of_length = {REPEAT: "0", 1: "10", 9: "11"}
    bits = _field(0x78, 8) + _field(0x01, 8) + _field(1, 1) + _field(2, 2)
    bits += _field(0, 5) + _field(1, 5) + _field(len(LENGTH_ORDER) - 4, 4)  # 257 symbols, and two unused distances
    bits += "".join(_field(len(of_length.get(length, "")), 3) for length in LENGTH_ORDER)
    repeats = "".join(of_length[REPEAT] + _field(count - 3, 2) for count in [6] * 42 + [3])
    return bits + of_length[1] + of_length[9] + repeats + 2 * of_length[1]


HEAD = np.packbits(np.array(list(_head()), np.uint8), bitorder="little")
CODES = np.array([0, *(int(_field(255 + symbol, 9), 2) for symbol in range(1, END_OF_BLOCK + 1))])
MOST_OVERHEAD = len(HEAD) + 8  # bytes


@leaf
def _deflate(start: Array, upper_halves: Array, out: Array, ends: Array) -> None:
    end = 0
    for array in range(len(ends)):
        for at in range(len(HEAD)):
            out[end + at] = HEAD[at]
        end, waiting, bits, low, high = end + len(HEAD), 0, 0, 1, 0
        for at in range(start[array], start[array + 1]):
            bits, high = bits + 2, high + 2 * low  # the two zero bytes
            for byte in (upper_halves[at] & 255, upper_halves[at] >> 8):
                waiting, bits, low = waiting | CODES[byte] << bits, bits + (9 if byte else 1), low + byte
                high += low
            while bits >= 8:
                out[end], end, waiting, bits = waiting & 255, end + 1, waiting >> 8, bits - 8
        waiting, bits = waiting | CODES[END_OF_BLOCK] << bits, bits + 9
        while bits > 0:
            out[end], end, waiting, bits = waiting & 255, end + 1, waiting >> 8, bits - 8
        for shift in (24, 16, 8, 0):
            out[end], end = (high % ADLER_MODULUS << 16 | low % ADLER_MODULUS) >> shift & 255, end + 1
        ends[array] = end


def deflated(start: Array, values: Array) -> tuple[Array, Array]:
    """The starts and the bytes of a stream for each of values[start[i]:start[i + 1]], which it holds to within 0.4%."""
    upper_halves = ((values.astype(np.float32).view(np.uint32) + np.uint32(0x8000)) >> 16).astype(np.int64)
    out, ends = np.empty(3 * len(values) + MOST_OVERHEAD * len(start), np.uint8), starts_of(np.diff(start))
    _deflate(start, upper_halves, out, ends[1:])
    return ends, out
