"""Packing a column of float32 values into few bits each, without loss, so that unpacking is quicker than reading them.

Each value becomes a whole number, its code, and each block of 32 codes is stored at the width of its largest. The
packed column is little-endian 32-bit words:

    coding, count, number of levels | the levels | a byte for each block's width, padded to a word | the blocks
"""

import numpy as np
import pyarrow as pa

from unbraid.runtime.kernels import HASH_FACTOR, Array, leaf, unsigned
from unbraid.runtime.machine import word_at

BLOCK = 32  # so that a block of width w fills exactly w words
HEAD_WORDS = 3
# A code is the value's own bits; their step from the bits before, for rising values; or a place among the levels.
BITS = 0
STEPS = 1
LEVELS = 2
SAMPLE = 8192  # values that are looked at to see whether they repeat
SLOT_BITS = 16  # of the table that finds the levels
WORD = np.dtype("<u4")
ALL_BITS = np.uint64(2**64 - 1)


@leaf
def _pack_blocks(codes: Array, widths: Array, words: Array) -> int:
    """Fill `widths` and `words` from whole blocks of codes, and return the number of words used.

    The codes 5, 0, 3, ... of a block whose largest needs 3 bits fill its first word from the low end: ...011 000 101.
    """
    used = 0
    for block in range(len(widths)):
        every_bit = unsigned(0)
        width = 0
        for at in range(BLOCK):
            every_bit |= unsigned(codes[unsigned(BLOCK * block + at)])
        while every_bit >> unsigned(width):
            width += 1
        widths[block] = width
        waiting = unsigned(0)
        bits = 0
        for at in range(BLOCK):
            waiting |= unsigned(codes[unsigned(BLOCK * block + at)]) << unsigned(bits)
            bits += width
            if bits >= 32:
                words[unsigned(used)] = waiting
                used = used + 1
                waiting = waiting >> unsigned(32)
                bits = bits - 32
    return used


@leaf
def _code(data: Array, first_byte: int, width: int, at: int) -> int:
    position = unsigned(at) * width
    return word_at(data, first_byte + (position >> unsigned(3))) >> (position & unsigned(7)) & ~(ALL_BITS << width)


@leaf
def _unpack_blocks(widths: Array, data: Array, coding: int, levels: Array, bits: Array) -> None:
    """Write the values' bits, in whole blocks. `data` is the blocks' bytes, with eight to spare at its end."""
    first_byte = unsigned(0)
    previous = unsigned(0)
    last_level = unsigned(len(levels) - 1)
    for block in range(len(widths)):
        width = unsigned(widths[block])
        out = bits[BLOCK * block :]
        if coding == LEVELS:
            for at in range(BLOCK):
                out[at] = levels[min(_code(data, first_byte, width, at), last_level)]
        elif coding == STEPS:
            for at in range(BLOCK):
                out[at] = previous = previous + _code(data, first_byte, width, at)
        else:
            for at in range(BLOCK):
                out[at] = _code(data, first_byte, width, at)
        first_byte += unsigned(4) * width


@leaf
def _hash_values(bits: Array, slots: Array, slot_of: Array) -> bool:
    """Give each distinct value one of the `slots`, which start at -1. False if more than half of them are needed."""
    count = 0
    for at in range(len(bits)):
        slot = (unsigned(bits[at]) * HASH_FACTOR) >> unsigned(64 - SLOT_BITS)
        while slots[slot] != bits[at]:
            if slots[slot] < 0:
                slots[slot] = bits[at]
                count = count + 1
                if 2 * count > len(slots):
                    return False
            else:
                slot = (slot + unsigned(1)) & unsigned(2**SLOT_BITS - 1)
        slot_of[at] = slot
    return True


def _coded(bits: Array, rising: bool) -> tuple[int, Array, Array]:
    """The coding, the levels and the codes."""
    if rising:  # the step back to a new scan's first m/z wraps round, and only widens its own block
        return STEPS, bits[:0], np.diff(bits, prepend=np.uint32(0))
    sample = np.sort(bits[:: 1 + len(bits) // SAMPLE])
    if 2 * (np.count_nonzero(np.diff(sample)) + 1) >= len(sample):
        return BITS, bits[:0], bits
    # Mobilities and ion counts take few values. Counts are mostly low, so in rising order their codes are too.
    slots = np.full(2**SLOT_BITS, -1)
    slot_of = np.empty(len(bits), np.uint16)
    if not _hash_values(bits, slots, slot_of):
        return BITS, bits[:0], bits
    used = np.flatnonzero(slots >= 0)
    used = used[np.argsort(slots[used])]
    code = np.zeros(len(slots), np.uint32)
    code[used] = np.arange(len(used))
    return LEVELS, slots[used], code[slot_of]


def pack(values: Array, *, rising: bool = False) -> bytes:
    """`rising` says that the values mostly rise, as the m/z of one scan after another do."""
    coding, levels, codes = _coded(np.ascontiguousarray(values, np.float32).view(np.uint32), rising)
    blocks = -(-len(codes) // BLOCK)
    padded = np.zeros(BLOCK * blocks, np.uint32)
    widths = np.zeros(blocks + -blocks % 4, np.uint8)
    padded[: len(codes)] = codes
    words = np.empty(BLOCK * blocks, np.uint32)
    used = _pack_blocks(padded, widths[:blocks], words)
    parts = np.array([coding, len(codes), len(levels)]), levels, widths.view(WORD), words[:used]
    return b"".join(part.astype(WORD, copy=False).tobytes() for part in parts)


def packed_count(packed: bytes | pa.Buffer) -> int:
    return int.from_bytes(memoryview(packed)[4:8], "little")


def unpack(packed: bytes | pa.Buffer, out: Array | None = None) -> Array:
    """The values that `pack` was given. Raises ArrowInvalid, as a damaged file does, if the parts do not add up.

    `out` has room for them in whole blocks.
    """
    words = np.concatenate([np.frombuffer(packed, WORD, len(packed) // 4), np.zeros(HEAD_WORDS, np.uint32)])
    coding, count, level_count = words[:HEAD_WORDS].tolist()
    blocks = -(-count // BLOCK)
    first_width = HEAD_WORDS + level_count
    first_block = first_width + -(-blocks // 4)
    widths = words[first_width:first_block].view(np.uint8)[:blocks]
    is_whole = len(packed) == 4 * (first_block + int(widths.sum())) and widths.max(initial=0) <= 32
    if not is_whole or coding > LEVELS or (coding == LEVELS) != (level_count > 0):
        raise pa.ArrowInvalid("its packed peaks do not add up")
    bits = (np.empty(BLOCK * blocks, np.float32) if out is None else out)[: BLOCK * blocks].view(np.uint32)
    _unpack_blocks(widths, words[first_block:].view(np.uint8), coding, words[HEAD_WORDS:first_width], bits)
    return bits[:count].view(np.float32)
