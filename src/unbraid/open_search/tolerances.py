"""Measuring a run's mass accuracy with a wide search of its strongest spectra."""

import logging
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import LARGEST_OFFSET_PPM
from unbraid.errors import InputError
from unbraid.open_search.candidates import match
from unbraid.open_search.engine import Engine, Tolerances
from unbraid.open_search.queries import SpectraFile, make_queries
from unbraid.raw.shape import TRAP_PPM
from unbraid.runtime.kernels import Array
from unbraid.statistics.fdr import confident_targets
from unbraid.statistics.robust import robust_spread
from unbraid.tables.columns import numbers

WIDE_PPM = 50.0
FALLBACK_PPM = 20.0
TRAP_DEVIATIONS = 3.0  # of single points, for the first window in an ion trap; a feature's mean scatters less
# For precursors and fragments. A DDA m/z is one reading and not a mean over a peak, so its errors have longer tails.
NARROWEST_PPM = (7.0, 7.0)
NARROWEST_DDA_PPM = (20.0, 15.0)
SAMPLE_SPECTRA = 1200
FEWEST_MATCHES = 20
USUAL_MATCH_SHARE = 0.1  # of the strongest spectra; with fewer matches, the window may be in the wrong place
CENTRING_SPECTRA = 400  # a centre is known from fewer matches than a width
# Faint peaks scatter more than the strong ones that are measured here, so windows are this many deviations wide.
PRECURSOR_DEVIATIONS = 6.0
FRAGMENT_DEVIATIONS = 4.0
log = logging.getLogger(__name__)


class _Errors(NamedTuple):
    """Those of the confident matches of one wide search, in ppm."""

    matches: int
    precursors: Array
    fragments: Array

    @property
    def centres(self) -> tuple[float, float]:
        return _centre(self.precursors), _centre(self.fragments)


def _centre(errors: Array) -> float:
    return round(float(np.median(errors)), 2) if len(errors) >= FEWEST_MATCHES else 0.0


def _width(errors: Array, deviations: float, narrowest: float, widest: float) -> float:
    if len(errors) < FEWEST_MATCHES:
        return FALLBACK_PPM if widest == WIDE_PPM else widest
    return round(float(np.clip(deviations * robust_spread(errors)[1], narrowest, widest)), 2)


def _wide_search(
    engine: Engine, spectra: pa.Table, by_window: bool, centres: tuple[float, float], widths: tuple[float, float]
) -> _Errors:
    settings = engine.settings
    precursor = max(settings.precursor_ppm, widths[0])
    wide = Tolerances(centres[0], precursor, centres[1], max(settings.fragment_ppm, widths[1]))
    queries = make_queries(spectra, settings, wide)
    engine = replace(engine, settings=replace(settings, max_isotope_error=0))  # few of the strongest have one
    ranking = (engine.indexed if by_window else engine.closed)(queries, wide, 1)
    hits, _, ions, precursor_ppm = match(engine.index, queries, ranking, wide)
    confident = confident_targets(-hits.log_expect, hits.picks.decoy > 0)
    confident &= confident.sum() >= FEWEST_MATCHES
    fragment_ppm = ions.ppm[np.repeat(confident, np.diff(ions.start)) & (ions.intensity > 0)]
    precursor_ppm = precursor_ppm[confident & ~np.isnan(precursor_ppm)]
    return _Errors(int(confident.sum()), precursor_ppm + centres[0], fragment_ppm + centres[1])


def _first_widths(source: SpectraFile) -> tuple[float, float]:
    """For precursors and for fragments."""
    shape = source.origin.get("shape", {})
    scatters = (shape.get(name, 0.0) for name in ("ms1_ppm", "ms2_ppm"))
    precursor, fragment = (round(TRAP_DEVIATIONS * own, 2) if own > TRAP_PPM else WIDE_PPM for own in scatters)
    return precursor, fragment


def _errors(engine: Engine, spectra: pa.Table, by_window: bool, widths: tuple[float, float]) -> _Errors:
    """Where the first window finds little, or cuts the errors off, a wider one tells where to put it."""
    search = partial(_wide_search, engine, spectra, by_window)
    first = search((0.0, 0.0), widths)
    if first.matches >= USUAL_MATCH_SHARE * len(spectra) and (2 * np.abs(first.centres) < widths).all():
        return first
    wider = LARGEST_OFFSET_PPM + FALLBACK_PPM
    centres = search((0.0, 0.0), (max(wider, widths[0]), max(wider, widths[1]))).centres
    if (2 * np.abs(centres) < widths).all():
        return first
    return max(first, search(centres, widths), key=attrgetter("matches"))


def measure_tolerances(engine: Engine, source: SpectraFile) -> Tolerances:
    """A tolerance that the user set keeps its width, and is centred on the run's error like a measured one."""
    precursor = engine.settings.precursor_ppm
    fragment = engine.settings.fragment_ppm
    heads = source.heads
    anchored = ~np.isnan(numbers(heads["precursor_mz"]))
    by_window = bool(anchored.sum() < min(SAMPLE_SPECTRA // 4, (~anchored).sum()))
    rows = np.flatnonzero(anchored != by_window)
    # A known charge marks a clear precursor, and weighs more than any intensity.
    rows = rows[np.lexsort((-numbers(heads["precursor_intensity"])[rows], numbers(heads["charge"])[rows] == 0))]
    rows = rows[: max(SAMPLE_SPECTRA, len(rows) // 10)]
    wanted = CENTRING_SPECTRA if precursor and fragment else SAMPLE_SPECTRA
    widths = _first_widths(source)
    if widths[0] != WIDE_PPM and engine.settings.search != "closed":
        cause = "its precursors' masses scatter as in an ion trap, too widely to tell one mass shift from another"
        raise InputError(source.run, cause, "Use --search closed, with the modifications in --variable-mods")
    errors = _errors(engine, source.take(np.sort(rows[:: max(1, len(rows) // wanted)])), by_window, widths)
    if errors.matches == 0 and not (precursor and fragment):
        assumed = FALLBACK_PPM if widths[1] == WIDE_PPM else widths[1]
        log.warning("%s: too few clear matches to measure the mass accuracy; assuming %g ppm", source.run, assumed)
    narrowest = NARROWEST_DDA_PPM if (anchored & (numbers(heads["feature"]) < 0)).any() else NARROWEST_PPM
    return Tolerances(
        precursor_offset=errors.centres[0],
        precursor=precursor or _width(errors.precursors, PRECURSOR_DEVIATIONS, narrowest[0], widths[0]),
        fragment_offset=errors.centres[1],
        fragment=fragment or _width(errors.fragments, FRAGMENT_DEVIATIONS, narrowest[1], widths[1]),
    )
