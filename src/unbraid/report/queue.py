"""The runs in their order of acquisition, and what drifts along it."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from unbraid.report.digest import StudyDigest, median
from unbraid.report.page import card
from unbraid.report.panels import add_conditions
from unbraid.report.svg import Plot, span
from unbraid.runtime.kernels import Array
from unbraid.tables.notices import Notice
from unbraid.tables.parquet import Metadata

FEWEST_RUNS = 6
TREND_P = 0.005  # for each of the four measures
REMEDY = "Check that the conditions are spread evenly along the queue, or add the order to --covariates."


class Measure(NamedTuple):
    title: str
    unit: str
    of_run: Callable[[Metadata], float | None]
    notable: Callable[[float], float]  # the change over the queue that matters, given the peak width in seconds


MEASURES = (
    Measure("Signal", "log2 of the area", lambda run: np.log2(run["signal_by_time"].sum() or np.nan), lambda _: 0.6),
    Measure("Peak width", "seconds", lambda run: run["width"], lambda width: 0.2 * width),
    Measure("Fragment mass error", "ppm", lambda run: run["fragment_ppm"], lambda _: 4.0),
    Measure("Retention drift", "seconds", lambda run: run["drift"], lambda width: 5 * width),
)


def _values(digest: StudyDigest, measure: Measure) -> Array:
    return np.array([measure.of_run(run) if run["precursors"] else None for run in digest.runs], float)


def _change(places: Array, values: Array) -> float:
    """From the first place to the last, or 0 without a trend."""
    from scipy.stats import spearmanr, theilslopes  # it takes half a second, and a small study needs none of it

    has_trend = spearmanr(places, values)[1] < TREND_P
    return float(theilslopes(values, places)[0] * np.ptp(places)) if has_trend else 0.0


def trends(digest: StudyDigest) -> Iterator[Notice]:
    """Within the runs of one kind. A samplesheet's order is often that of the conditions, and so tells none."""
    kinds = defaultdict(list)
    for at, run in enumerate(digest.runs) if digest.is_timed else ():
        if run["role"] != "blank":
            kinds[run["acquisition"], run["fraction"], run["role"]].append(at)
    for measure in MEASURES if kinds else ():
        values = _values(digest, measure)
        changes = [0.0]
        for members in kinds.values():
            places = np.array([at for at in members if np.isfinite(values[at])])
            if len(places) >= FEWEST_RUNS and np.ptp(values[places]):
                changes.append(_change(places, values[places]))
        if abs(change := max(changes, key=abs)) > measure.notable(median(digest.widths)):
            way = "rises" if change > 0 else "falls"
            yield Notice("", f"{measure.title} {way} along the queue, by {abs(change):.1f} ({measure.unit}).", REMEDY)


def queue(digest: StudyDigest) -> Iterator[str]:
    order = "Order of acquisition" if digest.is_timed else "Order in the samplesheet, as the files tell no times"
    has_rings = any(run["role"] in ("qc", "blank") for run in digest.runs)
    for measure in MEASURES if len(digest.runs) > 2 else ():
        if not np.isfinite(values := _values(digest, measure)).any():
            continue
        low, high = span(values, pad=0.1)
        spare = np.fmax(2 * measure.notable(median(digest.widths)) - (high - low), 0) / 2
        plot = Plot((0.4, len(values) + 0.6), (low - spare, high + spare), order, measure.unit)
        for at, (run, fill) in enumerate(zip(digest.runs, digest.run_colours(), strict=True)):
            tip = f"{run['run']} {run.get('started') or ''}"
            if np.isfinite(values[at]):
                plot.dot(at + 1, values[at], fill, tip, is_ring=run["role"] in ("qc", "blank"))
            else:
                plot.label(at + 1, low - spare, "x", fill)
        add_conditions(plot, digest)
        note = "Rings are QC runs and blanks. " * has_rings + "An x has no value." * bool(np.isnan(values).any())
        yield card(f"{measure.title} along the queue", plot.html(), note)
