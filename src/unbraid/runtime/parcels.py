"""Values on their way between processes, or set aside on disk. Large ones are files, and their arrays are not parsed.

A parcel lives no longer than the call that made it, so it is no stored format and has no version.
"""

import io
import mmap
import pickle
import threading
import uuid
import weakref
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

Value = TypeVar("Value")
LARGEST_MESSAGE = 2**15  # bytes; half of what a pipe holds on Linux
ALIGNMENT = 64  # bytes; a cache line, on which kernels expect their weights
SMALLEST_RELAYED = 2**21  # bytes; less is copied, as every mapping keeps a file open
MOST_KEPT = 16  # shared values that a process keeps mapped; a budget


class Shared:
    """A value that many tasks take. It is written once, and each process maps it once. It must not change."""

    def __getstate__(self) -> dict[str, Any]:
        return dict(self.__dict__)  # a copy, as another thread may be filling in a cached property


def _private_mapping(path: Path) -> mmap.mmap:
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)


@dataclass(frozen=True)
class Parcel(Generic[Value]):
    """A pickle and then the memory of each of its arrays, at the `spans` of a file or of some bytes."""

    content: Path | bytes
    spans: list[tuple[int, int]]

    def _unpickled(self, memory: memoryview) -> Value:
        head, *buffers = (memory[first:end] for first, end in self.spans)
        value: Value = _Unpickler(io.BytesIO(head), buffers=buffers).load()
        return value

    def mapped(self) -> Value:
        """The value, any number of times. Only the pages that are used are read, and writing them changes no file."""
        if isinstance(self.content, bytes):
            return self.taken()
        return self._unpickled(memoryview(_private_mapping(self.content)))

    def taken(self) -> Value:
        """The value, once: its file is removed."""
        size = self.spans[-1][1]
        memory = np.empty(size + ALIGNMENT, np.uint8)
        memory = memory[-memory.ctypes.data % ALIGNMENT :][:size]
        with io.BytesIO(self.content) if isinstance(self.content, bytes) else self.content.open("rb") as file:
            file.readinto(memory.data)
        self.discard()
        return self._unpickled(memory.data)

    def relayed(self) -> Value:
        """`taken`, for one whose arrays are mostly passed on to other tasks. Those then get their place in the file."""
        if isinstance(self.content, bytes) or self.spans[-1][1] < SMALLEST_RELAYED:
            return self.taken()
        with self.content.open("r+b") as file:
            mapping = mmap.mmap(file.fileno(), 0)
        _relayed[id(mapping)] = self.content, np.frombuffer(mapping, np.uint8).ctypes.data
        weakref.finalize(mapping, self._end_relay, id(mapping))
        return self._unpickled(memoryview(mapping))

    def _end_relay(self, identity: int) -> None:
        del _relayed[identity]
        self.discard()

    def discard(self) -> None:
        if isinstance(self.content, Path):
            with suppress(OSError):  # Windows keeps a file that is mapped; it goes with its folder
                self.content.unlink()


class _Place(NamedTuple):
    """Of an array, in the file of a relayed parcel."""

    path: str
    offset: int
    dtype: str
    shape: tuple[int, ...]

    @staticmethod
    def of(array: np.ndarray) -> "_Place | None":
        base: Any = array
        while isinstance(base, np.ndarray):
            base = base.base
        known = _relayed.get(id(base.obj)) if isinstance(base, memoryview) else None
        if not known or not array.flags.c_contiguous or array.dtype.names or array.size == 0:
            return None
        return _Place(str(known[0]), array.__array_interface__["data"][0] - known[1], array.dtype.str, array.shape)


_relayed: dict[int, tuple[Path, int]] = {}  # by the id of a mapping that is alive: its file, and its address
_sharing = threading.RLock()
_parcel_of: dict[int, Parcel[Any]] = {}  # by the id of a shared value that is alive
_mapped: dict[Path | bytes, Shared] = {}  # the one that was last used comes last


def _forget(identity: int, *, is_original: bool) -> None:
    parcel = _parcel_of.pop(identity)
    if is_original:
        parcel.discard()


def _remember(value: Shared, parcel: Parcel[Any], *, is_original: bool) -> None:
    _parcel_of[id(value)] = parcel
    weakref.finalize(value, _forget, id(value), is_original=is_original)


class _SharingPickler(pickle.Pickler):
    folder: Path
    whole: object  # what is being pickled, which is no reference to itself

    def persistent_id(self, value: object) -> Parcel[Any] | _Place | None:
        if isinstance(value, np.ndarray):
            return _Place.of(value)
        if not isinstance(value, Shared) or value is self.whole:
            return None
        with _sharing:
            if id(value) not in _parcel_of:
                _remember(value, pack(value, self.folder, shares=True, on_disk=True), is_original=True)
            return _parcel_of[id(value)]


class _Unpickler(pickle.Unpickler):
    @cached_property
    def _files(self) -> dict[str, mmap.mmap]:
        return {}

    def _array_at(self, place: _Place) -> np.ndarray:
        if place.path not in self._files:
            self._files[place.path] = _private_mapping(Path(place.path))
        return np.ndarray(place.shape, place.dtype, self._files[place.path], place.offset)

    def persistent_load(self, parcel: Parcel[Shared] | _Place) -> Shared | np.ndarray:
        if isinstance(parcel, _Place):
            return self._array_at(parcel)
        value = _mapped.pop(parcel.content, None)
        if value is None:
            value = parcel.mapped()
            _remember(value, parcel, is_original=False)
        _mapped[parcel.content] = value
        if len(_mapped) > MOST_KEPT:
            del _mapped[next(iter(_mapped))]
        return value


def drop_withdrawn() -> bool:
    """Let go of the shared values whose maker has. Returns whether there were any."""
    withdrawn = [path for path in _mapped if isinstance(path, Path) and not path.exists()]
    for path in withdrawn:
        del _mapped[path]
    return bool(withdrawn)


def pack(value: Value, folder: Path, *, shares: bool = False, on_disk: bool = False) -> Parcel[Value]:
    """With `shares`, a `Shared` part is only referred to, and the caller keeps it alive until the parcel is opened."""
    head = io.BytesIO()
    buffers: list[pickle.PickleBuffer] = []
    pickler = (_SharingPickler if shares else pickle.Pickler)(head, 5, buffer_callback=buffers.append)
    if isinstance(pickler, _SharingPickler):
        pickler.folder = folder
        pickler.whole = value
    pickler.dump(value)
    parts = [head.getbuffer(), *(buffer.raw() for buffer in buffers)]
    is_small = not on_disk and sum(part.nbytes + ALIGNMENT for part in parts) <= LARGEST_MESSAGE
    path = folder / uuid.uuid4().hex
    spans = []
    with io.BytesIO() if is_small else path.open("wb", buffering=2**18) as file:
        position = 0
        for part in parts:
            position += file.write(bytes(-position % ALIGNMENT))
            spans.append((position, position + part.nbytes))
            position += file.write(part)
        return Parcel(file.getvalue() if isinstance(file, io.BytesIO) else path, spans)
