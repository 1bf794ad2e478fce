"""A short cut through mzML: runs of whole spectra are parsed at once, without their base64 text.

That text is most of a file, and an XML parser spends several times as long on it as decoding it takes.
"""

from xml.etree.ElementTree import Element, ParseError, fromstring

CLOSING, BINARY = b"</spectrum>", b"<binary>"


def around_spectra(chunk: bytes) -> tuple[bytes, bytes, bytes]:
    """A piece of a file up to where its first spectrum closes, from there to where its last does, and the rest."""
    first, last = chunk.find(CLOSING) + len(CLOSING), chunk.rfind(CLOSING) + len(CLOSING)
    return (chunk[:first], chunk[first:last], chunk[last:]) if first < last else (chunk, b"", b"")


def plain_spectra(text: bytes) -> list[Element] | None:
    """The spectra in a text of nothing else, with bytes as the text of each array. None if it needs the full parser."""
    head, *parts = text.split(BINARY)
    skeleton, arrays = [head], []
    for part in parts:
        end = part.find(b"<")
        arrays.append(part[:end])
        skeleton.append(part[end:])
    markup = BINARY.join(skeleton)
    if b"<!" in markup or b"<?" in markup or b"xmlns" in markup or any(b"&" in array for array in arrays):
        return None
    try:
        spectra = fromstring(b"<spectra>" + markup + b"</spectra>")
    except ParseError:
        return None
    elements = list(spectra.iter("binary"))
    if len(elements) != len(arrays) or any(spectrum.tag != "spectrum" for spectrum in spectra):
        return None
    for element, array in zip(elements, arrays, strict=True):
        element.text = array  # type: ignore[assignment]
    return list(spectra)
