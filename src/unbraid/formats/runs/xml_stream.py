"""Streaming XML, for documents too large to hold. Entities are never resolved."""

import binascii
import gzip
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, BinaryIO
from xml.etree.ElementTree import Element, ParseError, XMLPullParser
from xml.parsers import expat

from unbraid.errors import InputError
from unbraid.formats.runs.source import MAX_ARRAY_BYTES, Source, TooLarge
from unbraid.runtime.faults import pass_on_machine_fault
from unbraid.runtime.files import open_binary

CHUNK_BYTES = 2**20
MAX_SPECTRUM_BYTES = 2**30
MAX_HEAD_BYTES = 2**24
# Where reading may resume. In mzXML only an MS1 scan is sure to lie inside no other.
ENTRY_POINTS = {"mzML": re.compile(rb"<spectrum\s"), "mzXML": re.compile(rb'<scan\s[^>]*msLevel="1"')}
Event = tuple[bool, Element]
Opener = Callable[[], AbstractContextManager[BinaryIO]]  # gives a document that is not simply the run's file


class _RootFound(Exception):
    pass


def root_name(source: Source, opener: Opener | None = None) -> str | None:
    """The name of the document's root, or None if the file does not begin as XML."""

    def on_root(name: str, _: Any) -> None:
        raise _RootFound(name.rpartition(":")[2])

    def on_entity(*_: Any) -> None:
        raise InputError(source.path, "it declares XML entities, which no run file needs", "Convert the run again")

    parser = expat.ParserCreate()
    parser.StartElementHandler = on_root
    parser.EntityDeclHandler = on_entity
    with (opener or partial(open_binary, source.path))() as file:
        try:
            parser.ParseFile(file)
        except _RootFound as found:
            return str(found)
        except (expat.ExpatError, LookupError, ValueError) as error:  # the last two for an unknown encoding
            pass_on_machine_fault(error)
            pass
    return None


def walk(source: Source, opening: set[str], closing: set[str], opener: Opener | None = None) -> Iterator[Event]:
    """(False, element) where a named element opens and (True, element) where one closes, namespaces stripped.

    The caller clears each large element when done with it.
    """
    with opened_document(source, opening, closing, opener) as (document, chunks):
        for chunk in chunks:
            yield from document.feed(chunk)
        yield from document.close()


class Document:
    """Takes a document's text in pieces, and gives the events of `walk`."""

    def __init__(self, source: Source, opening: set[str], closing: set[str]) -> None:
        self._source = source
        self._parser: Any = XMLPullParser(("start", "end"))
        self._wanted = partial(_wanted, self._parser, {}, opening, closing)
        self._pending = 0  # bytes since the last event

    def feed(self, text: bytes) -> Iterator[Event]:
        self._pending += len(text)
        if self._pending > MAX_SPECTRUM_BYTES:
            raise self._source.too_large("the text of one spectrum", f"{MAX_SPECTRUM_BYTES >> 20} MB")
        self._parser.feed(text)
        for event in self._wanted():
            self._pending = 0
            yield event

    def close(self) -> Iterator[Event]:
        self._parser.close()
        yield from self._wanted()


@contextmanager
def opened_document(
    source: Source, opening: set[str], closing: set[str], opener: Opener | None = None
) -> Iterator[tuple[Document, Iterator[bytes]]]:
    """A parser, and the text to feed it."""
    if root_name(source, opener) is None:
        raise source.damaged("it is not XML")
    with (opener or partial(open_binary, source.path))() as file:
        try:
            yield Document(source, opening, closing), _chunks(source, file)
        except ParseError as error:
            pass_on_machine_fault(error)
            raise source.damaged(f"XML: {error}") from None


def _chunks(source: Source, file: BinaryIO) -> Iterator[bytes]:
    """The document, less the spectra before `source.start`."""
    if source.start:
        head = file.read(MAX_HEAD_BYTES)
        entry = ENTRY_POINTS[source.format]
        first = None if isinstance(file, gzip.GzipFile) else entry.search(head)
        if first:
            yield head[: first.start()]
            file.seek(max(first.start(), _last_before(file, entry, int(source.start * source.path.stat().st_size))))
        else:
            source.start = 0.0
            yield head
    while chunk := file.read(CHUNK_BYTES):
        yield chunk


def _last_before(file: BinaryIO, pattern: re.Pattern[bytes], end: int) -> int:
    for position in range(end - CHUNK_BYTES, -CHUNK_BYTES, -CHUNK_BYTES):
        begin = file.seek(max(position, 0))
        if matches := list(pattern.finditer(file.read(position - begin + CHUNK_BYTES + 1024))):
            return begin + matches[-1].start()
    return 0


def _wanted(parser: Any, names: dict[str, str], opening: set[str], closing: set[str]) -> Iterator[Event]:
    for event, element in parser.read_events():
        if event == "start":
            tag = element.tag
            element.tag = name = names.get(tag) or names.setdefault(tag, tag.rpartition("}")[2])
            if name in opening:
                yield False, element
        elif element.tag in closing:
            yield True, element


def unpack(text: str | bytes | None, compressed: bool) -> bytes:
    """The bytes in a base64 element."""
    data = binascii.a2b_base64(text or "")
    if not (compressed and data):
        return data
    stream = zlib.decompressobj()
    try:
        data = stream.decompress(data, MAX_ARRAY_BYTES)
    except zlib.error as error:
        pass_on_machine_fault(error)
        raise ValueError(str(error)) from None
    if not stream.eof:
        raise TooLarge if len(data) == MAX_ARRAY_BYTES else ValueError("a compressed array is incomplete")
    return data
