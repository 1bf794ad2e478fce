"""Measuring a run's mass accuracy with a wide search of its strongest spectra."""

import logging
from dataclasses import replace

import numpy as np
import pyarrow as pa

from unbraid.open_search.candidates import match
from unbraid.open_search.engine import Engine, Tolerances
from unbraid.open_search.queries import make_queries
from unbraid.runtime.kernels import Array
from unbraid.statistics.robust import confident_targets, robust_spread
from unbraid.tables.columns import numbers

WIDE_PPM, FALLBACK_PPM = 50.0, 20.0
# For precursors and fragments. A DDA m/z is one reading and not a mean over a peak, so its errors have longer tails.
NARROWEST_PPM, NARROWEST_DDA_PPM = (7.0, 7.0), (20.0, 15.0)
SAMPLE_SPECTRA, FEWEST_MATCHES = 1200, 20
CENTRING_SPECTRA = 400  # a centre is known from fewer matches than a width
# Faint peaks scatter more than the strong ones that are measured here, so windows are this many deviations wide.
PRECURSOR_DEVIATIONS, FRAGMENT_DEVIATIONS = 6.0, 4.0
log = logging.getLogger(__name__)


def _window(errors: Array, deviations: float, narrowest: float, given: float) -> tuple[float, float]:
    if len(errors) < FEWEST_MATCHES:
        return 0.0, given or FALLBACK_PPM
    centre, spread = robust_spread(errors)
    return round(centre, 2), given or round(float(np.clip(deviations * spread, narrowest, WIDE_PPM)), 2)


def measure_tolerances(engine: Engine, spectra: pa.Table) -> Tolerances:
    """A tolerance that the user set keeps its width, and is centred on the run's error like a measured one."""
    precursor, fragment = engine.settings.precursor_ppm, engine.settings.fragment_ppm
    wide = Tolerances(0.0, max(precursor, WIDE_PPM), 0.0, max(fragment, WIDE_PPM))
    anchored = ~np.isnan(numbers(spectra["precursor_mz"]))
    by_window = anchored.sum() < min(SAMPLE_SPECTRA // 4, (~anchored).sum())
    rows = np.flatnonzero(anchored != by_window)
    # A known charge marks a clear precursor, and weighs more than any intensity.
    rows = rows[np.lexsort((-numbers(spectra["precursor_intensity"])[rows], numbers(spectra["charge"])[rows] == 0))]
    rows = rows[: max(SAMPLE_SPECTRA, len(rows) // 10)]
    wanted = CENTRING_SPECTRA if precursor and fragment else SAMPLE_SPECTRA
    chosen = np.isin(np.arange(spectra.num_rows), rows[:: max(1, len(rows) // wanted)])
    queries = make_queries(spectra.filter(chosen), engine.settings, wide)
    engine = replace(engine, settings=replace(engine.settings, max_isotope_error=0))  # few of the strongest have one
    ranking = (engine.indexed if by_window else engine.closed)(queries, wide, 1)
    hits, _, ions, precursor_ppm = match(engine.index, queries, ranking, wide)
    confident = confident_targets(-hits.log_expect, hits.picks.decoy > 0)
    if confident.sum() < FEWEST_MATCHES:
        confident[:] = False
        if not (precursor and fragment):
            log.warning("too few clear matches to measure the mass accuracy; assuming %g ppm", FALLBACK_PPM)
    fragment_ppm = ions.ppm[np.repeat(confident, np.diff(ions.start)) & (ions.intensity > 0)]
    narrowest = NARROWEST_DDA_PPM if (anchored & (numbers(spectra["feature"]) < 0)).any() else NARROWEST_PPM
    return Tolerances(
        *_window(precursor_ppm[confident & ~np.isnan(precursor_ppm)], PRECURSOR_DEVIATIONS, narrowest[0], precursor),
        *_window(fragment_ppm, FRAGMENT_DEVIATIONS, narrowest[1], fragment),
    )
