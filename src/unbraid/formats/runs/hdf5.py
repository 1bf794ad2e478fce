"""Runs in HDF5: telling its formats apart, and mzMLb, which is mzML with its arrays in datasets of their own."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, cast

import numpy as np

from unbraid.errors import InputError
from unbraid.formats.runs.mzml import read_mzml
from unbraid.formats.runs.source import MAX_ARRAY_BYTES, Source, TooLarge
from unbraid.runtime.faults import pass_on_machine_fault
from unbraid.runtime.kernels import Array
from unbraid.tables.scan import Scan

MARK = b"\x89HDF"
CACHE_BYTES = 2**26  # for each dataset; a chunk that does not fit is unpacked again for every spectrum
CONVERT = "Convert it to mzML with msconvert"


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    try:
        import h5py
    except ImportError as error:
        pass_on_machine_fault(error)
        raise InputError(
            source.path, "this is an HDF5 file, and h5py is not installed", "Run: pip install h5py"
        ) from None
    try:
        file = h5py.File(source.path, "r", rdcc_nbytes=CACHE_BYTES, locking=False)
    except OSError as error:
        pass_on_machine_fault(error)
        raise source.damaged(f"HDF5: {error}") from None
    with file:
        try:
            yield file
        except (OSError, RuntimeError, KeyError) as error:
            pass_on_machine_fault(error)
            cause = f"its data is damaged, or packed with a filter other than zlib ({error})"
            raise InputError(source.path, cause, f"Copy it again. {CONVERT}, if that does not help") from None


def hdf5_format(source: Source) -> str:
    if source.path.suffix.lower() != ".mz5":
        with _opened(source) as file:
            names = set(file)
        if "mzML" in names:
            return "mzMLb"
        if "raw" in names:
            return "alphatims HDF"
        if not names & {"SpectrumMetaData", "SpectrumMZ", "CVReference"}:
            raise InputError(source.path, "this HDF5 file is neither mzMLb nor alphatims' own", "Give the run as mzML")
    raise InputError(source.path, "this is mz5, which is not read", CONVERT)


def _dataset(file: Any, name: str) -> Any:
    """One that lies in this file itself, and is a plain list of numbers or bytes."""
    import h5py

    dataset = file[name] if "/" not in name and isinstance(file.get(name, getlink=True), h5py.HardLink) else None
    if not isinstance(dataset, h5py.Dataset) or dataset.ndim != 1 or dataset.dtype.kind not in "iufVS":
        raise ValueError(f"it lacks the dataset '{name}'")
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"the dataset '{name}' lies in another file")
    return dataset


class _Text(io.RawIOBase):
    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset
        self._position = 0

    def read(self, size: int = -1) -> bytes:
        data: bytes = self._dataset[self._position : self._position + size if size >= 0 else None].tobytes()
        self._position += len(data)
        return data.rstrip(b"\0")


def read_mzmlb(source: Source) -> Iterator[Scan]:
    source.start = 0.0
    with _opened(source) as file:
        datasets: dict[str, Any] = {}  # a dataset's cache lasts only while it is open

        def external(name: str, offset: int, length: int) -> Array:
            if name not in datasets:
                datasets[name] = _dataset(file, name)
            if not 0 <= offset <= offset + length <= len(datasets[name]):
                raise ValueError(f"it points beyond the end of the dataset '{name}'")
            if length * datasets[name].dtype.itemsize > MAX_ARRAY_BYTES:
                raise TooLarge
            return np.asarray(datasets[name][offset : offset + length])

        try:
            text = _dataset(file, "mzML")
        except ValueError as error:
            raise source.damaged(str(error)) from None
        yield from read_mzml(source, lambda: cast(BinaryIO, _Text(text)), external)
