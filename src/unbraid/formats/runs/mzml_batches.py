"""A short cut through mzML, whose spectra mostly differ in a few values and in their base64 text.

That text is cut out, as an XML parser spends several times as long on it as decoding takes. The markup that is left is
parsed once for each of its shapes. A later spectrum of that shape only has its values put into the same elements.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, ParseError, fromstring

CLOSING = b"</spectrum>"
BINARY = b"<binary>"
MOST_SHAPES = 24  # a budget
LONGEST_SHAPE = 20_000  # characters; a budget
VARYING = "value|id|index|defaultArrayLength|encodedLength|arrayLength|spectrumRef"
PLAIN_VALUE = r'([^"<>&\x00-\x1f]+)'  # which a parser hands on unchanged
TAG = re.compile(r"""<[^/](?:[^>"']|"[^"]*"|'[^']*')*>""")
ATTRIBUTE = re.compile(r"""([^\s=<]+)\s*=\s*("[^"]*"|'[^']*')""")


class RecurringSpectrum(Element):
    """The next spectrum of its shape overwrites it. So it is not cleared, and what is found out of its shape holds."""

    known: Any = None


class Shape(NamedTuple):
    pattern: re.Pattern[str]
    places: list[tuple[dict[str, str], str]]  # for each group of the pattern, some element's attributes and a name
    spectrum: RecurringSpectrum
    binaries: list[Element]


def around_spectra(chunk: bytes) -> tuple[bytes, bytes, bytes]:
    """A piece of a file up to where its first spectrum closes, from there to where its last does, and the rest."""
    first = chunk.find(CLOSING) + len(CLOSING)
    last = chunk.rfind(CLOSING) + len(CLOSING)
    return (chunk[:first], chunk[first:last], chunk[last:]) if first < last else (chunk, b"", b"")


def _shape_of(text: str) -> Shape | None:
    try:
        parsed = fromstring(text)
    except ParseError:
        return None
    if parsed.tag != "spectrum":
        return None
    spectrum = RecurringSpectrum(parsed.tag, parsed.attrib)
    spectrum.extend(parsed)
    # The values of an array's terms say what it holds, and so belong to the shape.
    of_arrays = {term for array in spectrum.iter("binaryDataArray") for term in array}
    pieces = [r"\s*"]
    places = []
    position = 0
    for element, tag in zip(spectrum.iter(), TAG.finditer(text), strict=True):
        for attribute in () if element in of_arrays else ATTRIBUTE.finditer(text, *tag.span()):
            if re.fullmatch(VARYING, attribute[1]) and re.fullmatch(f'"{PLAIN_VALUE}"', attribute[2]):
                pieces += [re.escape(text[position : attribute.start(2) + 1]), PLAIN_VALUE]
                places.append((element.attrib, attribute[1]))
                position = attribute.end(2) - 1
    return Shape(re.compile("".join(pieces) + re.escape(text[position:])), places, spectrum, [*spectrum.iter("binary")])


class SpectrumParser:
    """For one file."""

    def __init__(self) -> None:
        self._shapes: list[Shape] = []  # the one that was last met comes first

    def _match(self, markup: str, position: int) -> tuple[Shape, re.Match[str]] | None:
        for place, shape in enumerate(self._shapes):
            if found := shape.pattern.match(markup, position):
                self._shapes.insert(0, self._shapes.pop(place))
                return shape, found
        text = markup[position : markup.find(CLOSING.decode(), position) + len(CLOSING)].lstrip()
        if len(self._shapes) < MOST_SHAPES and len(text) < LONGEST_SHAPE and (new := _shape_of(text)):
            self._shapes.insert(0, new)
            if found := new.pattern.match(markup, position):
                return new, found
        return None

    def _by_shapes(self, markup: str, arrays: list[bytes]) -> Iterator[Element] | None:
        matches = []
        position = 0
        while position < len(markup):
            if not (matched := self._match(markup, position)):
                return None
            matches.append(matched)
            position = matched[1].end()
        return _filled(matches, iter(arrays)) if sum(len(own.binaries) for own, _ in matches) == len(arrays) else None

    def plain_spectra(self, text: bytes) -> Iterator[Element] | None:
        """The spectra in a text of nothing else, with bytes as their arrays' text. None if it needs the full parser."""
        head, *parts = text.split(BINARY)
        skeleton = [head]
        arrays = []
        for part in parts:
            end = part.find(b"<")
            arrays.append(part[:end])
            skeleton.append(part[end:])
        markup = BINARY.join(skeleton)
        if b"<!" in markup or b"<?" in markup or b"xmlns" in markup or any(b"&" in array for array in arrays):
            return None
        return (markup.isascii() and self._by_shapes(markup.decode(), arrays)) or _parsed(markup, arrays)


def _filled(matches: list[tuple[Shape, re.Match[str]]], arrays: Iterator[bytes]) -> Iterator[Element]:
    for shape, found in matches:
        for (attributes, name), value in zip(shape.places, found.groups(), strict=True):
            attributes[name] = value
        for element in shape.binaries:
            element.text = next(arrays)  # type: ignore[assignment]
        yield shape.spectrum


def _parsed(markup: bytes, arrays: list[bytes]) -> Iterator[Element] | None:
    try:
        spectra = fromstring(b"<spectra>" + markup + b"</spectra>")
    except ParseError:
        return None
    elements = list(spectra.iter("binary"))
    if len(elements) != len(arrays) or any(spectrum.tag != "spectrum" for spectrum in spectra):
        return None
    for element, array in zip(elements, arrays, strict=True):
        element.text = array  # type: ignore[assignment]
    return iter(spectra)
