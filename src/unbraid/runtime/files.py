"""Opening inputs with clear errors, and writing outputs whole or not at all."""

import codecs
import gzip
import os
import re
import shutil
import tempfile
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, cast

from unbraid.errors import InputError, beyond_limit
from unbraid.runtime.faults import pass_on_machine_fault

RUN_SUFFIXES = (".d", ".hdf", ".mgf", ".mzml", ".mzmlb", ".mzxml", ".raw")
ARCHIVE_SUFFIXES = (".tar", ".tgz", ".zip")
UNFINISHED = re.compile(r"\..+\.[0-9a-f]{8}\.partial", re.DOTALL)
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_unfinished: set[Path] = set()


def run_name(path: Path) -> str:
    """The file's name without the suffixes that name its format; other dots stay."""
    name = path.name or path.absolute().name
    if name.lower().endswith(".gz"):
        name = name[:-3]
    if name.lower().endswith(ARCHIVE_SUFFIXES):
        name = name[:-4]
    return name.rsplit(".", 1)[0] if name.lower().endswith(RUN_SUFFIXES) else name


def file_stem(run: str) -> str:
    """A run's name as part of a file's name, which cannot lead out of its folder."""
    return re.sub(r"[/\\\0]", "_", run)


def files_of(path: Path) -> list[Path]:
    """A file itself, or all files under a folder; none if it does not exist."""
    return sorted(part for part in (path.rglob("*") if path.is_dir() else [path]) if part.is_file())


def require_file(path: Path) -> None:
    if not path.exists():
        raise InputError(path, "no such file", "Check the path")
    if path.is_dir():
        raise InputError(path, "this is a folder, and a file is needed", "Give the path of the file itself")
    if not os.access(path, os.R_OK):
        raise InputError(path, "permission to read it is denied", "Make the file readable")


@contextmanager
def open_binary(path: Path) -> Iterator[BinaryIO]:
    """Open a file for reading. Gzip is recognised by content and unpacked on the way."""
    require_file(path)
    with path.open("rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            yield file
            return
        try:
            yield cast(BinaryIO, gzip.GzipFile(fileobj=file))
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            pass_on_machine_fault(error)
            raise InputError(path, f"the gzip stream is cut off or damaged ({error})", "Copy the file again") from None


def read_bytes(path: Path, most: int | None = None) -> bytes:
    """A file's content, unpacked if it is gzipped. Beyond `most` bytes it is refused, and no more of it is read."""
    with open_binary(path) as file:
        data = file.read(-1 if most is None else most + 1)
    if most is not None and len(data) > most:
        raise beyond_limit(path, "its text", f"{most >> 20} MB", "Check that it is the right file")
    return data


def read_text(path: Path, most_bytes: int | None = None) -> str:
    """A text file however it was saved: gzipped or not, UTF-8, -16 or -32, or Latin-1, with any line ends."""
    data = read_bytes(path, most_bytes)
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:4].count(0) == 2:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    if "\0" in text:
        raise InputError(path, "this is not a text file", "Check that it is the right file, saved as plain text")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def refuse_overwrite(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Stop if writing an output would replace an input or put a file inside one."""
    sources = {path.resolve(): path for path in inputs if path is not None}
    for output in filter(None, outputs):
        for place in (output.resolve(), *output.resolve().parents):
            if source := sources.get(place):
                raise InputError(output, f"this would write into the input {source}", "Choose another output path")


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        pass_on_machine_fault(error)
        raise InputError(path, f"the folder cannot be made ({error.strerror})", "Choose another output path") from None
    if not os.access(path, os.W_OK):
        raise InputError(path, "permission to write there is denied", "Choose another output path")


def _partial_name(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")


@contextmanager
def written_whole(path: Path, *, folder: bool = False) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` if the block succeeds. Otherwise nothing is left behind."""
    if path.is_dir() and not folder:
        raise InputError(path, "this is a folder, and the output is a file", "Give a file name")
    new_folders = [parent for parent in path.absolute().parents if not parent.exists()]
    make_folder(path.parent)
    partial = _partial_name(path)
    _unfinished.add(partial)
    try:
        yield partial
        partial.replace(path)
    except BaseException:
        with suppress(OSError):  # Windows keeps a file that is still open, and the first error is the one to tell
            _remove(partial)
        for parent in new_folders:
            with suppress(OSError):
                parent.rmdir()
        raise
    finally:
        _unfinished.discard(partial)


@contextmanager
def removed_at_end(path: Path) -> Iterator[Path]:
    """Remove a file or a folder when the block ends, also if a signal ends the process in it."""
    _unfinished.add(path)
    try:
        yield path
    finally:
        with suppress(OSError):
            _remove(path)
        _unfinished.discard(path)


def temporary_folder() -> Path:
    """TMPDIR, or the system's own. Python passes over one that is full, and then blames the others' absence."""
    named = next(filter(None, map(os.environ.get, ("TMPDIR", "TEMP", "TMP"))), "")
    if tempfile.tempdir is None and os.access(named, os.W_OK):
        return Path(named).absolute()
    return Path(tempfile.gettempdir())


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """A private folder for the block's own files, by default in TMPDIR."""
    with removed_at_end((parent or temporary_folder()) / f"unbraid-{uuid.uuid4().hex[:16]}") as folder:
        folder.mkdir(mode=0o700)
        yield folder


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """A folder for the block's own files, on the disk that `path` is to be written to."""
    make_folder(path.parent)
    with removed_at_end(_partial_name(path)) as folder:
        folder.mkdir()
        yield folder


def abandon_unfinished() -> None:
    """Remove what this process is writing, as it is about to end without unwinding."""
    for path in 2 * list(_unfinished):  # another thread may add a file to a folder while that is removed
        with suppress(OSError):
            _remove(path)


def write_text(path: Path, text: str) -> None:
    with written_whole(path) as partial:
        partial.write_text(text, "utf-8", newline="\n")


def remove_unfinished(folder: Path) -> None:
    """Remove what `written_whole` left in a folder when its process was killed. No other may be writing there."""
    for path in folder.glob(".*.partial"):
        if UNFINISHED.fullmatch(path.name):
            _remove(path)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
