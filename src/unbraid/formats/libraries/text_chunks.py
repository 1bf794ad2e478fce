"""Reading a text library a piece at a time, as one of a whole proteome takes gigabytes."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from unbraid.errors import InputError
from unbraid.runtime.files import BYTE_ORDER_MARKS, open_binary

CHUNK_BYTES = 2**25
LONGEST_LINE = 2**26
NOT_TEXT = "Give a library as TSV, Parquet, .blib, .dlib, .pqp, .msp, .sptxt or mzSpecLib text"


def _wide_encoding(head: bytes) -> str | None:
    marked = next((name for mark, name in BYTE_ORDER_MARKS if head.startswith(mark)), None)
    return marked or (("utf-16-be" if head[0] == 0 else "utf-16-le") if head[:4].count(0) == 2 else None)


def _as_utf8(path: Path) -> Iterator[bytes]:
    """UTF-16 and UTF-32 are recoded; other bytes pass as they are."""
    with open_binary(path) as file:
        data = file.read(CHUNK_BYTES)
        decoder = codecs.getincrementaldecoder(encoding)("replace") if (encoding := _wide_encoding(data)) else None
        while data:
            yield decoder.decode(data).encode() if decoder else data
            data = file.read(CHUNK_BYTES)


def _text(path: Path, data: bytes) -> str:
    if b"\0" in data:
        raise InputError(path, "this is not a text file, nor a library of a known binary format", NOT_TEXT)
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    for odd, plain in (("\r\n", "\n"), ("\r", "\n"), ("\ufeff", ""), ("\u200b", ""), ("\x1a", ""), ("\xa0", " ")):
        text = text.replace(odd, plain)
    return text


def text_chunks(path: Path) -> Iterator[str]:
    """Whole lines, however the file was saved: gzipped or not, UTF-8, -16 or -32, or Latin-1, with any line ends."""
    rest = b""
    for data in _as_utf8(path):
        data = rest + data
        end = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
        if end:
            yield _text(path, data[:end])
        if len(rest := data[end:]) > LONGEST_LINE:
            raise InputError(path, f"it has a line of over {LONGEST_LINE >> 20} MB", NOT_TEXT)
    if rest:
        yield _text(path, rest) + "\n"
