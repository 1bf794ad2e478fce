"""The stored peptide index: a folder of arrays that are memory-mapped, and a JSON file that describes them.

The forms come in slices of mass. Each slice is whole in itself, and a search maps one at a time.
"""

import json
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.errors import InputError
from unbraid.peptides.forms import tabulate
from unbraid.peptides.proteome import Proteome
from unbraid.runtime.faults import pass_on_machine_fault
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.settings import IndexSettings

FORMAT = "peptide index"
FORMAT_VERSION = 1
DESCRIPTION = "index.json"
TABLE_FROM = 50  # with a position for every so many residues, a table by residue is quicker than searching
REMEDY = "Make it with `unbraid build-index`"


class Forms(NamedTuple):
    """Modified forms of target peptides, in rising mass. A decoy is its target read in another order."""

    mass: Array
    position: Array
    length: Array
    flags: Array
    mods: Array


class PeptideIndex(Shared):
    def __init__(self, path: Path) -> None:
        self.path = path
        if not (path / DESCRIPTION).is_file():
            raise InputError(path, "this is not a peptide index" if path.exists() else "no such folder", REMEDY)
        try:
            self.description = json.loads((path / DESCRIPTION).read_text())
            if (version := self.description["format_version"]) != FORMAT_VERSION:
                raise InputError(path, f"its format is version {version}, and {FORMAT_VERSION} is known here", REMEDY)
            self.settings = IndexSettings(**self.description["settings"])
            self.protein_names = pa.array(self.description["protein_names"], pa.string())
            self.genes = pa.array(self.description["genes"], pa.string())
            self.identity: int = self.description["identity"]
            self._first_entrapment: int = self.description["first_entrapment"]
            self.slice_names: list[str] = self.description["slices"]
            self._unchecked = {name: self.description["checksums"][name] for name in ("proteome", *self.slice_names)}
        except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
            pass_on_machine_fault(error)
            raise InputError(path, f"the index is damaged ({error})", REMEDY) from None
        self.chemistry = tabulate(self.settings)
        self.proteome = Proteome(*self._mapped("proteome", Proteome._fields))

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process maps the same files."""
        return PeptideIndex, (self.path,)

    def _mapped(self, prefix: str, names: tuple[str, ...]) -> list[Array]:
        try:
            # Copy-on-write maps count as writable, so kernels take them as they take any array.
            arrays = [np.asarray(np.load(self.path / f"{prefix}.{name}.npy", mmap_mode="c")) for name in names]
        except (OSError, EOFError, ValueError, SyntaxError, TokenError) as error:
            pass_on_machine_fault(error)
            raise InputError(self.path, f"the index is cut off or damaged ({error})", REMEDY) from None
        # Kernels trust the positions in these arrays, so a changed byte could take them out of bounds.
        if prefix in self._unchecked and self._unchecked[prefix] != _checksum(arrays):
            raise InputError(self.path, f"the index is damaged (the checksum of its {prefix} is wrong)", REMEDY)
        self._unchecked.pop(prefix, None)
        return arrays

    def slice(self, number: int) -> Forms:
        return Forms(*self._mapped(self.slice_names[number], Forms._fields))

    def slices(self) -> Iterator[Forms]:
        return map(self.slice, range(len(self.slice_names)))

    def parent_proteins(self, position: Array) -> Array:
        """The number of the target protein at each position.

        Entrapment proteins are laid over the targets, a shuffled twin on its original. Whatever favours the peptides
        of a protein that was found then favours entrapment peptides as often, and they stay a fair test.
        """
        first = self._first_entrapment
        size = len(self.proteome.letters)
        if first < size:
            laid = 1 + (position.astype(np.int64) - first) * (first - 1) // (size - first)
            position = np.where(position < first, position, laid)
        ends = self.proteome.protein_ends
        if len(position) < size // TABLE_FROM:
            return np.searchsorted(ends, position)
        return np.arange(len(ends), dtype=np.int32).repeat(np.diff(ends, prepend=-1))[position]

    def is_separate(self, position: Array) -> Array:
        """Whether each peptide is only in the FASTA files that have an error rate of their own."""
        if not self.settings.separate_fasta.strip():
            return np.zeros(len(position), bool)
        return np.asarray(self.parent_proteins(position) >= self.description["first_separate"])

    @property
    def parent_lengths(self) -> Array:
        ends = self.proteome.protein_ends
        return np.diff(ends[ends < self._first_entrapment], prepend=0)


def _checksum(arrays: Iterable[Array]) -> int:
    checksum = 0
    for values in arrays:
        checksum = zlib.crc32(values.data, zlib.crc32(values.dtype.str.encode(), checksum))
    return checksum


def save_arrays(folder: Path, prefix: str, arrays: Forms | Proteome) -> dict[str, int]:
    """Returns their entry for the description's checksums."""
    for name, values in arrays._asdict().items():
        # np.save does not say why a write fell short.
        with (folder / f"{prefix}.{name}.npy").open("wb") as file:
            np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(values))
            file.write(values.data)
    return {prefix: _checksum(arrays)}
