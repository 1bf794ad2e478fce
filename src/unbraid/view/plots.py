"""Figures as Plotly takes them. Plotly reads tags in text, so every text passes through `plain`."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from unbraid.report.browser import rounded
from unbraid.report.svg import BLUE, GREY, RED, span
from unbraid.runtime.kernels import Array

Spec = dict[str, Any]
INK = "#323f4b"
CALLED = 0.05  # the q-value up to which a change is coloured
CHANGE_COLOURS = {"higher": RED, "lower": BLUE, "not called": GREY}
NARROWEST_LOG2 = 2.0  # of an axis of quantities, so that noise does not look like a change
DIGITS = 7  # keeps an m/z whole


def plain(text: object) -> str:
    return escape(str(text), quote=False)


def axis(title: str = "", **more: Any) -> Spec:
    style = {"gridcolor": "#eef1f4", "zeroline": False, "automargin": True, "exponentformat": "e"}
    return {"title": {"text": plain(title), "standoff": 6}, **style, **more}


def figure(traces: Iterable[Spec], x: Spec, y: Spec, height: int = 320, **layout: Any) -> Spec:
    style = {
        "margin": {"l": 50, "r": 12, "t": 8, "b": 40},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "hovermode": "closest",
    }
    return {"data": list(traces), "layout": style | {"xaxis": x, "yaxis": y, "height": height} | layout}


def trace(name: str, x: Array, y: Array, tips: Iterable[object] | None = None, **more: Any) -> Spec:
    hover = {"hoverinfo": "text", "hovertext": list(map(plain, tips))} if tips is not None else {}
    place = {"x": rounded(np.asarray(x), DIGITS), "y": rounded(np.asarray(y), 4)}
    return {"type": "scatter", "name": plain(name), **place, **hover, **more}


def line(name: str, x: Array, y: Array, colour: str, dash: str = "solid", **more: Any) -> Spec:
    return trace(name, x, y, mode="lines", line={"color": colour, "width": 1.5, "dash": dash}, **more)


def points(name: str, x: Array, y: Array, colour: str, tips: Iterable[object], size: int = 7, **more: Any) -> Spec:
    return trace(name, x, y, tips, mode="markers", marker={"color": colour, "size": size}, **more)


def segments(name: str, x: Sequence[Array], y: Sequence[Array], colour: str, width: float, **more: Any) -> Spec:
    """From (x[0], y[0]) to (x[1], y[1]), with a gap after each."""
    across, up = (np.column_stack([*ends, np.full(len(ends[0]), np.nan)]).ravel() for ends in (x, y))
    return trace(name, across, up, mode="lines", line={"color": colour, "width": width}, hoverinfo="skip", **more)


def sticks(name: str, x: Array, y: Array, colour: str, width: float = 1.0, **more: Any) -> Spec:
    return segments(name, (x, x), (0 * y, y), colour, width, **more)


def label(x: float, y: float, text: str, colour: str = INK, **more: Any) -> Spec:
    font = {"color": colour, "size": 11}
    return {"x": float(x), "y": float(y), "text": plain(text), "showarrow": False, "font": font, **more}


def rule(x: float) -> Spec:
    """A dashed line from the bottom to the top."""
    style = {"color": INK, "width": 1, "dash": "dot"}
    return {"type": "line", "x0": float(x), "x1": float(x), "yref": "paper", "y0": 0, "y1": 1, "line": style}


def band(low: float, high: float) -> Spec:
    style = {"fillcolor": GREY, "opacity": 0.18, "line": {"width": 0}, "layer": "below"}
    return {"type": "rect", "x0": float(low), "x1": float(high), "yref": "paper", "y0": 0, "y1": 1, **style}


def calls(ratio: Array, q: Array) -> Array:
    """A key of CHANGE_COLOURS for each."""
    return np.select([~(q <= CALLED), ratio > 0], ["not called", "higher"], "lower")


def by_condition(
    values: Array,
    names: Sequence[str],
    conditions: Sequence[str],
    colours: Mapping[str, str],
    hrefs: Sequence[str] = (),
) -> Spec:
    """A dot for each quantity. The axis says how many of each condition have one."""
    order = [name for name in dict.fromkeys([*colours, *conditions]) if name in conditions]
    traces = []
    ticks = []
    for place, condition in enumerate(order):
        members = np.flatnonzero(np.array(conditions) == condition)
        x = place + 0.6 * ((np.arange(len(members)) + 0.5) / len(members) - 0.5)
        seen = values[members] > 0
        ticks.append(f"{plain(condition or 'all')}<br>{seen.sum()} of {len(members)}")
        own = members[seen]
        links = {"customdata": [hrefs[at] for at in own]} if hrefs else {}
        tips = (f"{names[at]}: {values[at]:.3g}" for at in own)
        traces.append(points(condition, x[seen], np.log2(values[own]), colours.get(condition, GREY), tips, 9, **links))
    x_axis = axis(tickvals=list(range(len(order))), ticktext=ticks, range=[-0.6, len(order) - 0.4], showgrid=False)
    low, high = span(np.log2(values[values > 0]))
    spare = max(NARROWEST_LOG2 - (high - low), 0) / 2
    return figure(traces, x_axis, axis("log2 quantity", range=[low - spare, high + spare]), showlegend=False)
