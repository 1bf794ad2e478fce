"""Refusing a FASTA that is beyond the limits before it is held, as a small gzipped file can unpack to gigabytes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from unbraid.errors import beyond_limit
from unbraid.runtime.files import open_binary

MOST_RESIDUES = 2**31 - 2  # positions in the index are 32-bit numbers
# Budgets, which docs/limits.md states.
MOST_ENTRIES = 50_000_000
MOST_OTHER_BYTES = 2**31
LONGEST_HEADER = 2**20
MOST_EXPANSION = 100  # UniProt's files unpack to about twice their size
ALWAYS_ALLOWED_BYTES = 2**27
CHUNK_BYTES = 2**18  # it stays in the processor's cache
SMALLER = "Search a smaller database"


class _Tally:
    def __init__(self) -> None:
        self.residues = 0
        self.entries = 0
        self.bytes = 0
        self.longest_header = 0
        self._open_header = 0  # bytes of a header that the last chunk ended in

    def add(self, chunk: bytes) -> None:
        codes = np.frombuffer(chunk, np.uint8)
        is_letter = (codes | 0x20) - np.uint8(ord("a")) < 26
        self.bytes += len(chunk)
        self.residues += int(np.count_nonzero(is_letter))
        if not self._open_header and b">" not in chunk:
            return
        marks = np.flatnonzero(codes == ord(">"))
        starts = np.append(0, marks) if self._open_header else marks
        line_ends = np.append(np.flatnonzero((codes == ord("\n")) | (codes == ord("\r"))), len(codes))
        ends = line_ends[np.searchsorted(line_ends, starts)]
        is_first = np.diff(ends, prepend=-1) > 0  # a header may hold further marks
        starts = starts[is_first]
        ends = ends[is_first]
        bounds = np.column_stack([starts, ends]).ravel()
        letters = np.add.reduceat(np.append(is_letter, False), bounds, dtype=np.int32)[::2]
        lengths = ends - starts
        lengths[0] += self._open_header
        self.residues -= int(letters.sum())
        self.entries += len(starts) - bool(self._open_header)
        self.longest_header = max(self.longest_header, int(lengths.max()))
        self._open_header = int(lengths[-1]) if ends[-1] == len(codes) else 0

    def end_file(self) -> None:
        self._open_header = 0

    def check(self, path: Path) -> None:
        if self.residues > MOST_RESIDUES:
            raise beyond_limit(path, "the number of residues in the database", f"{MOST_RESIDUES:,}", SMALLER)
        if self.entries > MOST_ENTRIES:
            raise beyond_limit(path, "the number of entries in the database", f"{MOST_ENTRIES:,}", SMALLER)
        if self.bytes - self.residues > MOST_OTHER_BYTES:
            raise beyond_limit(path, "the text beside its residues", f"{MOST_OTHER_BYTES >> 30} GB", SMALLER)
        if self.longest_header > LONGEST_HEADER:
            raise beyond_limit(path, "the length of a header", f"{LONGEST_HEADER >> 20} MB", "Shorten that header")


def check_fasta_size(paths: Sequence[Path]) -> None:
    """The limits hold for the files together."""
    tally = _Tally()
    for path in paths:
        with open_binary(path) as file:
            allowed = tally.bytes + max(ALWAYS_ALLOWED_BYTES, MOST_EXPANSION * path.stat().st_size)
            while chunk := file.read(CHUNK_BYTES):
                tally.add(chunk)
                tally.check(path)
                if tally.bytes > allowed:
                    what = "the unpacked size of its residues and headers"
                    raise beyond_limit(
                        path, what, f"{MOST_EXPANSION} times the file's", "Check that it is the right file"
                    )
        tally.end_file()
