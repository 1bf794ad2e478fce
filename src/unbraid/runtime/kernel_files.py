"""The folders that hold compiled kernels, and the files of one kernel in one of them."""

import inspect
import os
import pickle
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

from numba.core.caching import IndexDataCacheFile, UserWideCacheLocator

from unbraid.runtime.faults import pass_on_machine_fault

CHECKSUM_MARK = b"crc32:"
CHECKSUM_BYTES = len(CHECKSUM_MARK) + 4


@cache
def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder.is_dir() and os.access(folder, os.W_OK)


def kernel_folders(function: FunctionType) -> tuple[list[Path], Path | None]:
    """Where to look for a kernel, and the one of those that takes a new kernel, if any can be written.

    UNBRAID_KERNELS names the kernels of an image. After it come numba's usual places, of which numba itself would
    pass over those that are read-only.
    """
    baked, chosen = (os.environ.get(name) for name in ("UNBRAID_KERNELS", "NUMBA_CACHE_DIR"))
    source = inspect.getfile(function)
    usual = [Path(source).parent / "__pycache__", Path(UserWideCacheLocator(function, source).get_cache_path())]
    folders = [Path(baked)] if baked else []
    for folder in [Path(chosen), *usual] if chosen else usual:
        folders.append(folder)
        if _is_writable(folder):
            return folders, folder
    return folders, None


def _checksum(data: bytes) -> bytes:
    return CHECKSUM_MARK + zlib.crc32(data).to_bytes(4, "little")


class KernelFiles(IndexDataCacheFile):
    """numba's index and numbered files. A checksum follows each pickle, as damaged machine code would be run."""

    def __init__(self, folder: Path, name: str) -> None:
        super().__init__(str(folder), name, source_stamp=0)
        self._folder = folder
        self._name = name

    def _dump(self, value: Any) -> bytes:
        data: bytes = super()._dump(value)
        return data + _checksum(data)

    def _load_data(self, name: str) -> Any:
        data = (self._folder / name).read_bytes()
        ending = data[-CHECKSUM_BYTES:]
        if ending.startswith(CHECKSUM_MARK) and ending != _checksum(data[:-CHECKSUM_BYTES]):
            raise pickle.UnpicklingError("its checksum is wrong")
        return pickle.loads(data)

    def load_whole(self, key: Any, *, may_remove: bool = False) -> Any:
        """None if the kernel is absent or damaged. Unpickling what is damaged can raise anything."""
        try:
            return self.load(key)
        except Exception as error:
            pass_on_machine_fault(error)
        if may_remove:
            self._remove()
        return None

    def _remove(self) -> None:
        """All of them, as a new index would give the old numbered files to other signatures."""
        with suppress(OSError):
            for path in [*self._folder.glob(f"{self._name}.*.nbc"), self._folder / f"{self._name}.nbi"]:
                path.unlink(missing_ok=True)
