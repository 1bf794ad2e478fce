"""Reading mzML.

The file is taken in chunks. An XML parser reads the two ends of each, and the whole spectra between them are a task.
Whatever a task cannot vouch for goes through the parser too, so the scans and the errors are always the parser's.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from unbraid.errors import InputError
from unbraid.formats.runs.mzml_arrays import ArrayReader, External, Terms
from unbraid.formats.runs.mzml_batches import RecurringSpectrum, SpectrumParser, around_spectra
from unbraid.formats.runs.mzml_spectrum import analysers_key, instrument_of, read_spectrum, terms_of
from unbraid.formats.runs.source import Source
from unbraid.formats.runs.xml_stream import Document, Event, Opener, opened_document
from unbraid.runtime.parcels import Shared
from unbraid.runtime.tasks import in_order
from unbraid.tables.scan import Scan

OPENING = {"run", "spectrumList"}
CLOSING = {"referenceableParamGroup", "instrumentConfiguration", "spectrum", "chromatogram", "offset"}


class _Decoded(NamedTuple):
    spectra: list[tuple[int | None, Scan | None]]
    counts: Source  # of these spectra alone


@dataclass(frozen=True)
class _Decoder(Shared):
    """What a task needs to know of the file's head."""

    source: Source
    groups: dict[str, Terms]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Decoder, (self.source, self.groups)

    @cached_property
    def _parser(self) -> SpectrumParser:
        return SpectrumParser()

    def decode(self, text: bytes) -> _Decoded | None:
        """None where the text is not plain, or is faulty, or its reading would depend on earlier spectra."""
        if not text or (spectra := self._parser.plain_spectra(text)) is None:
            return None
        counts = self.source.afresh(start=1.0)  # as for a quick look, in which nothing is logged
        reader = ArrayReader(counts, None)
        try:
            decoded = [read_spectrum(counts, spectrum, self.groups, reader) for spectrum in spectra]
        except (ValueError, InputError):
            return None
        return None if counts.binned or reader.has_warned else _Decoded(decoded, counts)


class _Reader:
    def __init__(self, source: Source, document: Document, external: External | None) -> None:
        self._source = source
        self._document = document
        self._external = external
        self._arrays = ArrayReader(source, external)
        self._parser = SpectrumParser()
        self._groups: dict[str, Terms] = {}
        self._has_closed_spectrum = False  # as it has not, if what looks like the end of one is in a comment

    def scans(self, chunks: Iterator[bytes]) -> Iterator[Scan]:
        for chunk in chunks:
            yield from self._of_chunk(*around_spectra(chunk), None)
            if self._has_closed_spectrum:
                break
        drawn: deque[tuple[bytes, bytes, bytes]] = deque()
        decode = partial(_Decoder.decode, _Decoder(self._source.afresh(), dict(self._groups)))
        for decoded in in_order(decode, self._middles(chunks, drawn), relays=True):
            yield from self._of_chunk(*drawn.popleft(), decoded)
        yield from self._of_events(self._document.close())

    @property
    def _is_usual(self) -> bool:
        return not (self._external or self._source.binned or self._arrays.has_warned)

    def _middles(self, chunks: Iterable[bytes], drawn: deque[tuple[bytes, bytes, bytes]]) -> Iterator[bytes]:
        for parts in map(around_spectra, chunks):
            drawn.append(parts)
            yield parts[1] if self._is_usual else b""

    def _of_chunk(self, head: bytes, middle: bytes, tail: bytes, decoded: _Decoded | None) -> Iterator[Scan]:
        self._has_closed_spectrum = False
        yield from self._of_events(self._document.feed(head))
        if decoded and self._has_closed_spectrum and self._is_usual:
            self._source.add_counts(decoded.counts)
            yield from self._numbered(decoded.spectra)
        elif middle and self._has_closed_spectrum and (spectra := self._parser.plain_spectra(middle)) is not None:
            yield from self._of_events((True, spectrum) for spectrum in spectra)
        else:
            yield from self._of_events(self._document.feed(middle))
        yield from self._of_events(self._document.feed(tail))

    def _numbered(self, spectra: Iterable[tuple[int | None, Scan | None]]) -> Iterator[Scan]:
        for wanted, scan in spectra:
            number = self._source.unique_number(wanted)
            if scan:
                scan.number = number
                yield scan

    def _of_events(self, events: Iterable[Event]) -> Iterator[Scan]:
        for closes, element in events:
            self._has_closed_spectrum = closes and element.tag == "spectrum"
            try:
                spectra = self._of_element(element)
            except ValueError as error:
                raise self._source.damaged(f"{element.tag} '{element.get('id')}': {error}") from None
            if closes and not isinstance(element, RecurringSpectrum):
                element.clear()
            yield from self._numbered(spectra)

    def _of_element(self, element: Element) -> list[tuple[int | None, Scan | None]]:
        source = self._source
        if element.tag == "spectrum":
            return [read_spectrum(source, element, self._groups, self._arrays)]
        if element.tag == "spectrumList":
            count = element.get("count", "")
            source.scan_count = int(count) if count.isdecimal() else None
        elif element.tag == "referenceableParamGroup":
            self._groups[element.get("id", "")] = terms_of(element, self._groups)
        elif element.tag == "instrumentConfiguration":
            source.instrument = source.instrument or instrument_of(terms_of(element, self._groups))
            analysers = (terms_of(analyser, self._groups) for analyser in element.iter("analyzer"))
            terms = {key: term for own in analysers for key, term in own.items()}
            self._groups[analysers_key(element.get("id", ""))] = terms
        elif element.tag == "run":
            default = analysers_key(element.get("defaultInstrumentConfigurationRef", ""))
            self._groups[analysers_key("")] = self._groups.get(default, {})
        return []


def read_mzml(source: Source, opener: Opener | None = None, external: External | None = None) -> Iterator[Scan]:
    """The last two give the text and the arrays of mzMLb."""
    with opened_document(source, OPENING, CLOSING, opener) as (document, chunks):
        yield from _Reader(source, document, external).scans(chunks)
