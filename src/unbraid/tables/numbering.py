"""Numbering the distinct keys of a study's tables, which come one run at a time and are never all in memory."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.runtime.kernels import HASH_FACTOR, Array, leaf, starts_of, unsigned
from unbraid.tables.columns import numbers, text_bytes

SHIFT = np.uint64(29)
END_OF_TEXT = np.uint64(256)  # no byte, so that ("ab", "c") and ("a", "bc") differ
FREE = -1


@leaf
def _mix_in(hashes: Array, start: Array, letters: Array) -> None:
    """Mix the text letters[start[i]:start[i + 1]] into hashes[i]."""
    for row in range(len(hashes)):
        mixed = hashes[row]
        for at in range(start[row], start[row + 1]):
            mixed = (mixed ^ unsigned(letters[at])) * HASH_FACTOR
            mixed ^= mixed >> SHIFT
        mixed = (mixed ^ END_OF_TEXT) * HASH_FACTOR
        hashes[row] = mixed ^ (mixed >> SHIFT)


@leaf
def _look_up(hashes: Array, slots: Array, known: Array, count: int, found: Array) -> int:
    """Write the number of each hash into `found`, numbering new ones from `count` on. Returns the new count.

    `slots` is an open-addressed table of numbers, and known[n] is the hash of number n. With 4 slots, the hashes
    5, 9, 5 all start at slot 1. The first takes it, as number 0; 9 finds it taken and moves to slot 2, as number 1:

        slots = [FREE, 0, 1, FREE]    known = [5, 9]    found = [0, 1, 0]
    """
    last = len(slots) - 1
    for row in range(len(hashes)):
        slot = np.int64(hashes[row] & unsigned(last))
        while slots[slot] != FREE and known[slots[slot]] != hashes[row]:
            slot = (slot + 1) & last
        if slots[slot] == FREE:
            slots[slot] = count
            known[count] = hashes[row]
            count += 1
        found[row] = slots[slot]
    return count


@leaf
def _find(hashes: Array, slots: Array, known: Array, found: Array) -> None:
    """As `_look_up`, but a new hash is FREE."""
    last = len(slots) - 1
    for row in range(len(hashes)):
        slot = np.int64(hashes[row] & unsigned(last))
        while slots[slot] != FREE and known[slots[slot]] != hashes[row]:
            slot = (slot + 1) & last
        found[row] = slots[slot]


def key_hashes(table: pa.Table, keys: Iterable[str]) -> Array:
    """The slow part of numbering, which needs no other table."""
    hashes = np.zeros(len(table), np.uint64)
    for key in keys:
        text = table[key].cast(pa.string())
        _mix_in(hashes, starts_of(numbers(pc.binary_length(text))), text_bytes(text))
    return hashes


def with_room(values: Array, size: int) -> Array:
    """`values`, or if they are fewer than `size`, a longer copy. Growing by half keeps the total of copies linear."""
    if size <= len(values):
        return values
    longer = np.zeros(size + size // 2, values.dtype)
    longer[: len(values)] = values
    return longer


class Numbering:
    """Like `group_numbers` over all the tables that it is given: from 0, in order of first appearance.

    It keeps a 64-bit hash of each key and not its text. Among 20 million keys, two share one with a chance of 1e-5.
    """

    def __init__(self, keys: Iterable[str]) -> None:
        self.keys = list(keys)
        self.count = 0
        self._known = np.empty(0, np.uint64)
        self._slots = np.full(1, FREE, np.int32)

    def of(self, table: pa.Table) -> Array:
        """The number of each row's key."""
        return self.of_hashes(key_hashes(table, self.keys))

    def of_hashes(self, hashes: Array) -> Array:
        found = np.empty(len(hashes), np.int64)
        self._make_room(self.count + len(hashes))
        self.count = _look_up(hashes, self._slots, self._known, self.count, found)
        return found

    def find(self, table: pa.Table) -> Array:
        """Like `of`, but it changes nothing: a new key has -1."""
        found = np.empty(len(table), np.int64)
        _find(key_hashes(table, self.keys), self._slots, self._known, found)
        return found

    def _make_room(self, size: int) -> None:
        self._known = with_room(self._known, size)
        if 4 * size > 3 * len(self._slots):  # a fuller table would be slow to search
            self._slots = np.full(1 << (2 * size).bit_length(), FREE, np.int32)
            _look_up(self._known[: self.count], self._slots, self._known, 0, np.empty(self.count, np.int64))
