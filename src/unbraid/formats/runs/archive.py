"""Unpacking a .d folder from zip, tar or tar.gz. Its files get our own names, so no entry decides where one lands."""

import lzma
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from unbraid.errors import InputError
from unbraid.formats.runs.source import Source
from unbraid.formats.runs.tdf import FRAMES, NEWER_PAGES, TABLES
from unbraid.runtime.faults import pass_on_machine_fault
from unbraid.runtime.files import open_binary, scratch_folder

ZIP_MARK = b"PK\x03\x04"
MAX_ENTRIES = 100_000
MAX_EXPANSION = 50  # frames are compressed already, so a real run hardly shrinks
ALWAYS_ALLOWED_BYTES = 2**30
DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, ValueError, OSError)


class _Entry(NamedTuple):
    name: str
    size: int
    open: Callable[[], Any] | None  # None for a folder, a link or a device


def is_archive(head: bytes) -> bool:
    return head.startswith(ZIP_MARK) or head[257:262] == b"ustar"


@contextmanager
def unpacked(source: Source) -> Iterator[Path]:
    with scratch_folder() as scratch:
        try:
            _unpack(source, scratch)
        except (NotImplementedError, RuntimeError) as error:  # zip's errors for a password or an unknown method
            raise InputError(source.path, f"it cannot be unpacked ({error})", "Unpack it, and give the .d") from None
        except DAMAGE as error:
            pass_on_machine_fault(error)
            raise source.damaged(str(error)) from None
        yield scratch


def _entries(path: Path) -> Any:
    with open_binary(path) as file:
        is_zip = file.read(4) == ZIP_MARK
        file.seek(0)
        if is_zip:
            with zipfile.ZipFile(file) as zipped:
                for info in zipped.infolist():
                    yield _Entry(info.filename, info.file_size, None if info.is_dir() else partial(zipped.open, info))
            return
        with tarfile.open(fileobj=file, mode="r:") as tar:
            for member in tar:
                yield _Entry(member.name, member.size, partial(tar.extractfile, member) if member.isfile() else None)
        while file.read(2**20):  # gzip checks its sum only at the end
            if file.tell() > tar.offset + 2**24:
                raise ValueError("data follows its last entry")


def _unpack(source: Source, scratch: Path) -> None:
    allowed = max(ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * source.path.stat().st_size)
    total = 0
    folders: set[str] = set()
    with closing(_entries(source.path)) as entries:
        for count, entry in enumerate(entries, 1):
            if count > MAX_ENTRIES:
                raise source.too_large("the number of its entries", f"{MAX_ENTRIES:,}")
            if (total := total + entry.size) > allowed:
                raise source.too_large("its unpacked size", f"{MAX_EXPANSION} times the archive's")
            folder, _, name = entry.name.replace("\\", "/").rpartition("/")
            if entry.open and name in (TABLES, FRAMES, NEWER_PAGES):
                folders.add(folder)
                if len(folders) > 1:
                    raise InputError(source.path, "this archive holds several runs", "Pack each .d folder by itself")
                with entry.open() as content, (scratch / name).open("wb") as copy:
                    shutil.copyfileobj(content, copy, 2**20)
    if not folders:
        raise InputError(source.path, "this archive holds no timsTOF .d folder", "Unpack it, and give the run inside")
