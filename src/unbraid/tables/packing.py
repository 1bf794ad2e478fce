"""Packing a column of float32 values into few bits each, without loss, so that unpacking is quicker than reading them.

Each value becomes a whole number, its code, and each block of 32 codes is stored at the width of its largest. The
packed column is little-endian 32-bit words:

    coding, count, number of levels | the levels | a byte for each block's width, padded to a word | the blocks
"""

import numpy as np
import pyarrow as pa

from unbraid.runtime.kernels import Array, leaf, signed, unsigned
from unbraid.tables.columns import numbers

BLOCK = 32  # so that a block of width w fills exactly w words
HEAD_WORDS = 3
# A code is the value's own bits; their step from the bits before, for rising values; or a place among the levels.
BITS, STEPS, LEVELS = 0, 1, 2
SAMPLE = 8192  # values that are looked at to see whether they repeat
WORD = np.dtype("<u4")


@leaf
def _pack_blocks(codes: Array, widths: Array, words: Array) -> int:
    """Fill `widths` and `words` from whole blocks of codes, and return the number of words used.

    The codes 5, 0, 3, ... of a block whose largest needs 3 bits fill its first word from the low end: ...011 000 101.
    """
    used = 0
    for block in range(len(widths)):
        every_bit, width = unsigned(0), 0
        for at in range(BLOCK):
            every_bit |= unsigned(codes[unsigned(BLOCK * block + at)])
        while every_bit >> unsigned(width):
            width += 1
        widths[block], waiting, bits = width, unsigned(0), 0
        for at in range(BLOCK):
            waiting |= unsigned(codes[unsigned(BLOCK * block + at)]) << unsigned(bits)
            bits += width
            if bits >= 32:
                words[unsigned(used)] = waiting
                used, waiting, bits = used + 1, waiting >> unsigned(32), bits - 32
    return used


@leaf
def _unpack_blocks(widths: Array, words: Array, coding: int, levels: Array, bits: Array) -> None:
    """Write the values' bits, in whole blocks. `words` must have two words to spare at its end."""
    position, previous = unsigned(0), unsigned(0)
    for block in range(len(widths)):
        width = unsigned(widths[block])
        mask = (unsigned(1) << width) - unsigned(1)
        for at in range(BLOCK):
            word = position >> unsigned(5)
            pair = unsigned(words[word]) | unsigned(words[word + unsigned(1)]) << unsigned(32)
            code = pair >> (position & unsigned(31)) & mask
            position += width
            if coding == LEVELS:
                code = unsigned(levels[unsigned(min(signed(code), len(levels) - 1))])
            elif coding == STEPS:
                code = previous = previous + code
            bits[unsigned(BLOCK * block + at)] = code


def _coded(bits: Array, rising: bool) -> tuple[int, Array, Array]:
    """The coding, the levels and the codes."""
    if rising:  # the step back to a new scan's first m/z wraps round, and only widens its own block
        return STEPS, bits[:0], np.diff(bits, prepend=np.uint32(0))
    sample = np.sort(bits[:: 1 + len(bits) // SAMPLE])
    if 2 * (np.count_nonzero(np.diff(sample)) + 1) >= len(sample):
        return BITS, bits[:0], bits
    # Mobilities and ion counts take few values. Counts are mostly low, so in rising order their codes are too.
    encoded = pa.array(bits).dictionary_encode()
    levels, place = np.unique(numbers(encoded.dictionary), return_inverse=True)
    return LEVELS, levels, place.astype(np.uint32).take(encoded.indices.to_numpy())


def pack(values: Array, *, rising: bool = False) -> bytes:
    """`rising` says that the values mostly rise, as the m/z of one scan after another do."""
    coding, levels, codes = _coded(np.ascontiguousarray(values, np.float32).view(np.uint32), rising)
    blocks = -(-len(codes) // BLOCK)
    padded, widths = np.zeros(BLOCK * blocks, np.uint32), np.zeros(blocks + -blocks % 4, np.uint8)
    padded[: len(codes)], words = codes, np.empty(BLOCK * blocks, np.uint32)
    used = _pack_blocks(padded, widths[:blocks], words)
    parts = np.array([coding, len(codes), len(levels)]), levels, widths.view(WORD), words[:used]
    return b"".join(part.astype(WORD, copy=False).tobytes() for part in parts)


def unpack(packed: bytes | pa.Buffer) -> Array:
    """The values that `pack` was given. Raises ArrowInvalid, as a damaged file does, if the parts do not add up."""
    words = np.concatenate([np.frombuffer(packed, WORD, len(packed) // 4), np.zeros(HEAD_WORDS, np.uint32)])
    coding, count, level_count = words[:HEAD_WORDS].tolist()
    blocks, first_width = -(-count // BLOCK), HEAD_WORDS + level_count
    first_block = first_width + -(-blocks // 4)
    widths = words[first_width:first_block].astype(WORD).view(np.uint8)[:blocks]
    is_whole = len(packed) == 4 * (first_block + int(widths.sum())) and widths.max(initial=0) <= 32
    if not is_whole or coding > LEVELS or (coding == LEVELS) != (level_count > 0):
        raise pa.ArrowInvalid("its packed peaks do not add up")
    bits = np.empty(BLOCK * blocks, np.uint32)
    _unpack_blocks(widths, words[first_block:], coding, words[HEAD_WORDS:first_width], bits)
    return bits[:count].view(np.float32)
