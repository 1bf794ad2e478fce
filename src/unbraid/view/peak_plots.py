"""A precursor's raw signal as figures."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from unbraid.report.findings import Whereabouts
from unbraid.report.peptide_ions import Ion, Peptide
from unbraid.report.raw_signal import Signal, Spectrum
from unbraid.report.svg import GREY, ION_COLOURS, colour
from unbraid.runtime.kernels import Array
from unbraid.view import plots
from unbraid.view.plots import Spec

ISOTOPE_STYLES = (plots.INK, "solid"), ("#616e7c", "dash"), (GREY, "dot")
KIND_NAMES = {"b": "b ions", "y": "y ions", "loss": "losses", "marker": "marker ions"}
DECIDES = "*"
LABELLED_HEIGHT = 4.0  # percent; lower losses and doubly charged ions are named on hover alone
TOP = 125.0
LADDER_HEIGHT = 0.17  # of the figure


class Traced(NamedTuple):
    at: Whereabouts
    fragments: Signal | None
    isotopes: Signal | None

    @property
    def offset(self) -> float:
        return float(np.nan_to_num(self.at.offset))


def highest(signals: Sequence[Signal | None], field: str = "chromatograms") -> float:
    return 1.06 * max((getattr(own, field).max(initial=0) for own in signals if own), default=0) or 1.0


def _intensity(title: str, top: float, **more: object) -> Spec:
    return plots.axis(title, range=[0, top], nticks=4, tickformat="~s", **more)


def chromatograms(traced: Traced, minutes: Sequence[float], tops: tuple[float, float]) -> Spec:
    """Fragments above isotopes, on the time of the run that all are aligned to."""
    at, fragments, isotopes = traced
    traces = []
    if fragments:
        for number, (name, heights) in enumerate(zip(fragments.names, fragments.chromatograms, strict=True)):
            traces.append(plots.line(name, fragments.minutes - traced.offset, heights, colour(number), yaxis="y2"))
    if isotopes:
        for name, heights, style in zip(isotopes.names, isotopes.chromatograms, ISOTOPE_STYLES, strict=True):
            traces.append(plots.line(name, isotopes.minutes - traced.offset, heights, *style))
    shapes = [plots.rule(at.minutes - traced.offset)]
    if at.row and at.row["RT.Stop"]:
        shapes.append(plots.band(at.row["RT.Start"] - traced.offset, at.row["RT.Stop"] - traced.offset))
    x_axis = plots.axis("Aligned time (min)", range=list(minutes), nticks=5)
    above = _intensity("Fragments", tops[0], domain=[0.42, 1])
    below = _intensity("MS1", tops[1], domain=[0, 0.36])
    return plots.figure(traces, x_axis, below, 270, yaxis2=above, shapes=shapes, showlegend=False, hovermode="x")


def mobilograms(traced: Traced, top: float) -> Spec:
    signal = traced.fragments or traced.isotopes
    rows = enumerate(zip(signal.names, signal.mobilograms, strict=True)) if signal else ()
    traces = [plots.line(name, signal.mobility, row, colour(number)) for number, (name, row) in rows if signal]
    axes = plots.axis("1/K0", nticks=5), _intensity("Intensity", top)
    return plots.figure(traces, *axes, 170, shapes=[plots.rule(traced.at.mobility)], showlegend=False, hovermode="x")


def overlaid(forms: Sequence[tuple[str, Traced]]) -> Spec:
    """Each form's summed fragments and its first isotope, scaled to their own highest."""
    traces = []
    for number, (name, (_, fragments, isotopes)) in enumerate(forms):
        drawn = [
            (own, kind, dash)
            for own, kind, dash in ((fragments, "fragments", "solid"), (isotopes, "MS1", "dot"))
            if own
        ]
        for signal, kind, dash in drawn:
            total = signal.chromatograms.sum(axis=0) if signal is fragments else signal.chromatograms[0]
            y = 100 * total / (total.max(initial=0) or 1)
            traces.append(plots.line(f"{name}, {kind}", signal.minutes, y, colour(number), dash))
    shapes = [plots.rule(traced.at.minutes) for _, traced in forms]
    return plots.figure(traces, plots.axis("Time in this run (min)"), plots.axis("% of its highest"), shapes=shapes)


def _name(ion: Ion) -> str:
    return ion.name + DECIDES * ion.decides


def _annotated(mz: Array, height: Array, matched: dict[int, Ion], side: int) -> tuple[list[Spec], list[Spec]]:
    """The traces and the labels of one half of the mirror."""
    others = np.setdiff1d(np.arange(len(mz)), list(matched))
    traces = [plots.sticks("other peaks", mz[others], side * height[others], GREY, showlegend=side > 0)]
    labels = []
    for kind, fill in ION_COLOURS.items():
        if own := [peak for peak, ion in matched.items() if ion.kind == kind]:
            tips = (f"{_name(matched[at])}: {mz[at]:.4f}, {1e6 * (mz[at] / matched[at].mz - 1):+.1f} ppm" for at in own)
            traces.append(plots.sticks(KIND_NAMES[kind], mz[own], side * height[own], fill, 1.8, showlegend=side > 0))
            traces.append(plots.points("", mz[own], side * height[own], fill, tips, 4, showlegend=False))
    for peak, ion in matched.items():
        is_minor = ion.kind == "loss" or "+" in ion.name or side < 0
        if height[peak] >= LABELLED_HEIGHT * (1 + (ion.kind == "loss")) or not is_minor:
            place = {"yanchor": "bottom" if side > 0 else "top", "textangle": -90 * (len(ion.name) > 5)}
            labels.append(plots.label(mz[peak], side * height[peak], _name(ion), ION_COLOURS[ion.kind], **place))
    return traces, labels


def _ladder(peptide: Peptide, seen: Sequence[Ion]) -> Iterator[tuple[str, Spec]]:
    """Labels and shapes above the spectrum: the residues, and a flag at each bond that an ion shows."""
    step = min(0.034, 0.96 / len(peptide.sequence))
    first = 0.5 - step * (len(peptide.sequence) - 1) / 2
    middle = 1 - LADDER_HEIGHT / 2
    on_paper = {"xref": "paper", "yref": "paper"}
    names = {site.residue: site.name for site in peptide.sites}
    for at, letter in enumerate(peptide.sequence):
        look = {"font": {"size": 18}, "xanchor": "center", "yanchor": "middle"}
        look |= {"bgcolor": "#fde9b8", "hovertext": plots.plain(names[at])} if at in names else {}
        yield "annotations", plots.label(first + step * at, middle, letter, **on_paper) | look
    for kind, bond, decides in sorted({(ion.kind, ion.bond, ion.decides) for ion in seen if ion.kind in "by"}):
        x = first + step * (bond + 0.5)
        side = 1 if kind == "y" else -1
        end = middle + side * LADDER_HEIGHT / 4
        stroke = {"color": ION_COLOURS[kind], "width": 3.5 if decides else 1.5}
        yield (
            "shapes",
            {"type": "path", "path": f"M{x},{middle}V{end}H{x + side * step / 3}", "line": stroke, **on_paper},
        )
        number = f"{len(peptide.sequence) - bond - 1 if kind == 'y' else bond + 1}{DECIDES * decides}"
        place = {"xanchor": "center", "yanchor": "bottom" if side > 0 else "top"}
        yield "annotations", plots.label(x + side * step / 5, end, number, ION_COLOURS[kind], **on_paper, **place)


def prediction(peptide: Peptide) -> Spectrum:
    ions = [ion for ion in peptide.ladder if ion.predicted > 0.005]
    mz, height = np.array([[ion.mz for ion in ions], [100 * ion.predicted for ion in ions]])
    return Spectrum("predicted", mz, height, dict(enumerate(ions)), 0.0)


def mirrored(peptide: Peptide, above: Spectrum, below: Spectrum) -> Spec:
    traces = []
    layout: dict[str, list[Spec]] = {"annotations": [], "shapes": []}
    for spectrum, side in ((above, 1), (below, -1)):
        own, labels = _annotated(spectrum.mz, spectrum.height, spectrum.matched, side)
        traces += own
        corner = plots.label(1, side * 0.95 * TOP, spectrum.title, xref="paper", xanchor="right")
        layout["annotations"] += [*labels, corner]
    for part, spec in _ladder(peptide, list(above.matched.values())):
        layout[part].append(spec)
    ticks = {"tickvals": [-100, -50, 0, 50, 100], "ticktext": ["100", "50", "0", "50", "100"]}
    y_axis = plots.axis(
        "% of the highest ion", range=[-TOP, TOP], domain=[0, 0.98 - LADDER_HEIGHT], zeroline=True, **ticks
    )
    return plots.figure(traces, plots.axis("m/z"), y_axis, 540, **layout)
