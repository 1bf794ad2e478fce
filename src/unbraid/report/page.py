"""The frame of a self-contained page. Arguments named `html` are markup; all others are text, and are escaped."""

import base64
import hashlib
import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path

from unbraid import __version__
from unbraid.runtime.files import written_whole


def card(title: str, html: str, note: str = "", columns: int = 1) -> str:
    caption = f"<p>{escape(note)}</p>" if note else ""
    return f'<figure class="span{columns}"><h3>{escape(title)}</h3>{html}{caption}</figure>'


def section(title: str, html: Iterable[str]) -> str:
    cards = "".join(html)
    return f'<section><h2>{escape(title)}</h2><div class="cards">{cards}</div></section>' if cards else ""


def tiles(figures: Iterable[tuple[str, str]]) -> str:
    parts = (f"<div><b>{escape(value)}</b>{escape(name)}</div>" for value, name in figures)
    return f'<div class="tiles">{"".join(parts)}</div>'


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in rows)
    return f'<div class="scroll"><table><thead>{line(header, "th")}</thead><tbody>{body}</tbody></table></div>'


def embedded(data: object) -> str:
    """Data for the page's script. With no `<` left in it, no text can close the element."""
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return f'<script type="application/json" id="data">{text}</script>'


def write_page(path: Path, title: str, subtitle: str, html: Iterable[str]) -> None:
    style, script = (files(__package__).joinpath(name).read_text("utf-8") for name in ("page.css", "page.js"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    text = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}"><link rel="icon" href="data:,">
<title>{escape(title)}</title><style>{style}</style></head>
<body><header><h1>{escape(title)}</h1><p>{escape(subtitle)}</p></header>
<main>{"".join(html)}</main><footer>unbraid {__version__}</footer><script>{script}</script></body></html>
"""
    with written_whole(path) as partial:
        partial.write_bytes(text.encode(errors="replace"))
