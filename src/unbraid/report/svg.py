"""Plots as inline SVG. Every text passes through `escape`."""

import base64
import math
import struct
import zlib
from collections.abc import Sequence
from html import escape

import numpy as np

from unbraid.runtime.kernels import Array

# Okabe and Ito's colours, which stay apart for colour-blind readers.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a6fbe", "#8c6d31")
BLUE = PALETTE[0]
ORANGE = PALETTE[1]
GREEN = PALETTE[2]
RED = PALETTE[5]
GREY = "#9aa5b1"
ION_COLOURS = {"b": BLUE, "y": RED, "loss": PALETTE[3], "marker": GREEN}
LEFT = 54
RIGHT = 14
TOP = 12
LETTER_SIZE = 40
CAPITAL_HEIGHT = 0.73  # of a font's size, at most in the usual monospaced ones
Range = tuple[float, float]


def colour(number: int) -> str:
    return PALETTE[number % len(PALETTE)]


def span(values: Array, tail: float = 0.0, pad: float = 0.05) -> Range:
    """The range of the finite values without their tails, and a margin."""
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [tail, 1 - tail]) if len(values) else (0.0, 1.0)
    margin = pad * (high - low) if high > low else 0.5
    return float(low - margin), float(high + margin)


def ticks(low: float, high: float, most: int) -> Array:
    unit = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(unit * size for size in (1, 2, 5, 10) if (high - low) / (unit * size) <= most)
    return np.arange(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1) * step


def short(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e4, "k")):
        if abs(value) >= size:
            return f"{value / (1e3 if suffix == 'k' else size):.3g}{suffix}"
    return f"{value + 0.0:,.6g}"


def _tip(text: str) -> str:
    return f"<title>{escape(text)}</title>" if text else ""


def _picture(darkness: Array) -> str:
    """A PNG with a pixel for each cell, as a thousand runs would make a million boxes."""
    pixels = 255 - darkness.clip(0, 1)[:, :, None] * (255 - np.array(list(bytes.fromhex(BLUE[1:]))))
    rows = np.pad(pixels.astype(np.uint8).reshape(len(darkness), -1), ((0, 0), (1, 0)))  # each begins with its filter
    header = struct.pack(">IIBBBBB", *darkness.shape[::-1], 8, 2, 0, 0, 0)  # 8 bits each of red, green and blue
    chunks = b"IHDR" + header, b"IDAT" + zlib.compress(rows.tobytes()), b"IEND"
    framed = (struct.pack(">I", len(own) - 4) + own + struct.pack(">I", zlib.crc32(own)) for own in chunks)
    return base64.b64encode(b"\x89PNG\r\n\x1a\n" + b"".join(framed)).decode()


class Plot:
    """Axes to draw on. With `names`, the x axis is a row of categories at 0, 1, 2 and so on."""

    def __init__(
        self,
        x: Range,
        y: Range,
        x_label: str,
        y_label: str,
        *,
        names: Sequence[str] = (),
        width: int = 400,
        height: int = 230,
    ) -> None:
        self._x = x
        self._y = (y[0], y[1] if y[1] > y[0] else y[0] + 1)
        names = [name if len(name) <= 22 else f"{name[:8]}…{name[-13:]}" for name in names]
        longest = max(map(len, names), default=0)
        slanted = 7 * longest * len(names) > width - LEFT
        self._right = width - RIGHT
        self._floor = height - 40
        self._size = width, height + (4 * longest if slanted else 0) - (0 if x_label else 14)
        self._label = f"{y_label} by {x_label or 'category'}"
        self._parts = list[str]()
        self._keys = list[str]()
        self._placed: list[tuple[float, float, float]] = []
        for value in ticks(*self._y, 5):
            at = self.y(value)
            self._parts.append(f'<path class="grid" d="M{LEFT} {at:.1f}H{self._right}"/>')
            self._text(LEFT - 6, at + 4, short(value), "end")
        for place in range(0, len(names), 1 + len(names) * 14 // width):
            at = self.x(place)
            below = self._floor + 15
            turn = f' transform="rotate(-40 {at:.1f} {below})"' if slanted else ""
            self._text(at, below, names[place], "end" if slanted else "middle", turn)
        for value in () if names else ticks(*x, width // 55):
            self._text(self.x(value), self._floor + 15, short(value))
        self._text((LEFT + self._right) / 2, self._size[1] - 6, x_label, extra=' class="axis"')
        self._text(-(TOP + self._floor) / 2, 12, y_label, extra=' class="axis" transform="rotate(-90)"')

    def x(self, value: float) -> float:
        return LEFT + (self._right - LEFT) * min(max((value - self._x[0]) / (self._x[1] - self._x[0]), 0), 1)

    def y(self, value: float) -> float:
        return self._floor - (self._floor - TOP) * min(max((value - self._y[0]) / (self._y[1] - self._y[0]), 0), 1)

    def _text(self, x: float, y: float, text: str, anchor: str = "middle", extra: str = "") -> None:
        self._parts.append(f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{extra}>{escape(text)}</text>')

    def _path(self, x: Array, y: Array) -> str:
        return "M" + "L".join(f"{self.x(a):.1f} {self.y(b):.1f}" for a, b in zip(x, y, strict=True))

    def label(self, x: float, y: float, text: str, fill: str = "#323f4b") -> None:
        at = self.x(x)
        anchor = "start" if at < LEFT + 3 * len(text) else "end" if at > self._right - 3 * len(text) else "middle"
        self._text(at, max(self.y(y) - 6, 9), text, anchor, f' style="fill:{fill}"')

    def label_if_free(self, x: float, y: float, text: str) -> None:
        """Leave the label out where it would lie on an earlier one."""
        at = self.x(x)
        up = self.y(y)
        half = 3.3 * len(text)
        if all(abs(at - other) > half + size or abs(up - level) > 12 for other, level, size in self._placed):
            self._placed.append((at, up, half))
            self.label(x, y, text)

    def key(self, name: str, fill: str) -> None:
        self._keys.append(f'<span><i style="background:{fill}"></i>{escape(name)}</span>')

    def box(self, x: Range, y: Range, fill: str, tip: str = "", opacity: float = 1.0, stroke: str = "none") -> None:
        left = self.x(x[0])
        top = self.y(y[1])
        size = f'width="{max(self.x(x[1]) - left, 0.5):.1f}" height="{self.y(y[0]) - top:.1f}"'
        paint = f'fill="{fill}" fill-opacity="{opacity}" stroke="{stroke}" stroke-width=".6"'
        self._parts.append(f'<rect x="{left:.1f}" y="{top:.1f}" {size} {paint}>{_tip(tip)}</rect>')

    def line(self, x: Array, y: Array, stroke: str, tip: str = "", width: float = 1.6, dashed: bool = False) -> None:
        if len(x):
            paint = f'fill="none" stroke="{stroke}" stroke-width="{width}"' + ' stroke-dasharray="4 3"' * dashed
            self._parts.append(f'<path d="{self._path(x, y)}" {paint}>{_tip(tip)}</path>')

    def mark(self, x: float, text: str = "") -> None:
        self.line(np.array([x, x]), np.array(self._y), "#52606d", width=1, dashed=True)
        self.label(x, self._y[1], text)

    def steps(self, edges: Array, heights: Array, fill: str, name: str = "") -> None:
        outline = self._path(edges.repeat(2), np.pad(heights.repeat(2), 1))
        self._parts.append(f'<path d="{outline}" fill="{fill}" fill-opacity=".35" stroke="{fill}" stroke-width="1.2"/>')
        if name:
            self.key(name, fill)

    def sticks(self, x: Array, y: Array, stroke: str, width: float = 1.0) -> None:
        path = "".join(f"M{self.x(a):.1f} {self.y(0):.1f}V{self.y(b):.1f}" for a, b in zip(x, y, strict=True))
        self._parts.append(f'<path d="{path}" stroke="{stroke}" stroke-width="{width}"/>')

    def cloud(self, x: Array, y: Array, stroke: str) -> None:
        path = "".join(f"M{self.x(a):.1f} {self.y(b):.1f}h0" for a, b in zip(x, y, strict=True))
        self._parts.append(f'<path d="{path}" stroke="{stroke}" stroke-width="2" stroke-linecap="round" opacity=".6"/>')

    def shades(self, darkness: Array) -> None:
        """Fill the axes with cells from white at 0 to blue at 1, the first row at the bottom."""
        place = f'x="{LEFT}" y="{TOP}" width="{self._right - LEFT}" height="{self._floor - TOP}"'
        look = 'preserveAspectRatio="none" style="image-rendering:pixelated"'
        self._parts.append(f'<image {place} {look} href="data:image/png;base64,{_picture(darkness[::-1])}"/>')

    def dot(self, x: float, y: float, fill: str, tip: str, *, is_ring: bool = False) -> None:
        place = f'cx="{self.x(x):.1f}" cy="{self.y(y):.1f}"'
        paint = (
            f'r="4" fill="#fff" stroke="{fill}" stroke-width="2"' if is_ring else f'r="5" fill="{fill}" stroke="#fff"'
        )
        self._parts.append(f"<circle {place} {paint}>{_tip(tip)}</circle>")

    def letter(self, x: Range, y: Range, letter: str, fill: str, tip: str) -> None:
        """A capital that is stretched to fill a box."""
        stretch = (self.y(y[0]) - self.y(y[1])) / (CAPITAL_HEIGHT * LETTER_SIZE)
        place = f'transform="translate({self.x(x[0]):.1f} {self.y(y[0]):.1f}) scale(1 {stretch:.4f})"'
        size = f'textLength="{self.x(x[1]) - self.x(x[0]):.1f}" lengthAdjust="spacingAndGlyphs"'
        style = f'style="fill:{fill};font:bold {LETTER_SIZE}px monospace"'
        self._parts.append(f"<g>{_tip(tip)}<text {place} {size} {style}>{escape(letter)}</text></g>")

    def html(self) -> str:
        head = f'<svg viewBox="0 0 {self._size[0]} {self._size[1]}" role="img" aria-label="{escape(self._label)}">'
        axis = f'<path class="base" d="M{LEFT} {self._floor}H{self._right}"/>'
        return f'{head}{"".join(self._parts)}{axis}</svg><div class="keys">{"".join(self._keys)}</div>'


def histogram(series: Sequence[tuple[str, Array, str]], x: Range, x_label: str, y_label: str, bins: int = 50) -> Plot:
    """Overlaid histograms of (name, values, colour)."""
    edges = np.linspace(*x, bins + 1)
    counts = [np.histogram(values[np.isfinite(values)], edges)[0] for _, values, _ in series]
    plot = Plot(x, (0, 1.1 * max(count.max() for count in counts)), x_label, y_label)
    for (name, _, fill), count in zip(series, counts, strict=True):
        plot.steps(edges, count, fill, name)
    return plot


def bars(
    names: Sequence[str],
    heights: Sequence[float] | Array,
    x_label: str,
    y_label: str,
    fills: Sequence[str] = (),
    width: int = 400,
) -> Plot:
    plot = Plot(
        (-0.6, len(names) - 0.4), (0, 1.1 * max(heights, default=0)), x_label, y_label, names=names, width=width
    )
    for at, (name, height) in enumerate(zip(names, heights, strict=True)):
        plot.box(
            (at - 0.38, at + 0.38), (0, height), fills[at] if fills else BLUE, f"{name}: {short(round(height, 1))}"
        )
    return plot
