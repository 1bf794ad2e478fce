"""What a page is made of. All of it is text, which the template escapes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple
from urllib.parse import urlencode

import pyarrow as pa

SHOWN_ROWS = 50
WHOLE, HALF, QUARTER = "whole", "half", "quarter"  # of the page's width
# A cell of these columns leads to a page, which takes it as that argument.
LINKS = {
    "Protein.Group": ("protein", "group"),
    "Stripped.Sequence": ("peptide", "sequence"),
    "Precursor.Id": ("precursor", "id"),
    "Mass": ("search", "shift"),
}


def address(page: str, **arguments: object) -> str:
    query = urlencode({name: value for name, value in arguments.items() if value not in (None, "")})
    return f"/{page}?{query}" if query else f"/{page}"


class Link(NamedTuple):
    text: str
    href: str = ""
    is_current: bool = False


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 1 or abs(value) >= 1e5 else f"{value:.4f}".rstrip("0").rstrip(".")
    return "" if value is None else str(value)


class Table(NamedTuple):
    title: str
    rows: pa.Table
    note: str = ""
    carried: Mapping[str, str] = {}  # arguments that its links pass on
    width: str = WHOLE

    def shown(self, count: int) -> Iterator[list[Link]]:
        for row in self.rows.slice(0, count).to_pylist():
            yield [Link(_cell(value), self._href(name, value)) for name, value in row.items()]

    def _href(self, column: str, value: object) -> str:
        if column not in LINKS or value in (None, ""):
            return ""
        page, argument = LINKS[column]
        return address(page, **{argument: value}, **self.carried)


class Figure(NamedTuple):
    title: str
    spec: dict[str, Any]  # Plotly's; the `customdata` of a point is the address that it leads to
    note: str = ""
    width: str = WHOLE
    href: str = ""
    colour: str = ""  # of its run's condition
    axis_group: str = ""  # figures of one group zoom together
    anchor: str = ""


class Note(NamedTuple):
    title: str
    text: str = ""
    width: str = WHOLE


class Key(NamedTuple):
    """The heading of several figures, with the colours that they share."""

    title: str
    colours: Sequence[tuple[str, str]]
    note: str
    width: str = WHOLE


class Choices(NamedTuple):
    title: str
    links: Sequence[Link]
    width: str = WHOLE


class Residue(NamedTuple):
    letter: str
    marks: str  # of covered, site, new-start and new-end, with spaces between
    tip: str
    href: str


class ProteinSequence(NamedTuple):
    title: str
    residues: Sequence[Residue]
    note: str = ""
    width: str = WHOLE


Block = Table | Figure | Note | Key | Choices | ProteinSequence


class Page(NamedTuple):
    title: str
    subtitle: str
    blocks: Sequence[Block]
    trail: Sequence[Link] = ()  # the pages above it
    facts: Sequence[tuple[str, str]] = ()  # each a value and its name


class NotFound(Exception):
    """The address names something that the results lack."""
