"""The charge of a clear feature whose isotopes lie too close to a brighter ion to be features of their own."""

import math
from functools import partial

import numpy as np

from unbraid.chemistry.isotopes import NEUTRONS_PER_DALTON
from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.raw.bands import around_precursors
from unbraid.raw.points import Box, Points, pearson, probe
from unbraid.raw.shape import mobility_scale
from unbraid.runtime.kernels import Array, kernel, leaf, signed
from unbraid.tables.store import Peaks
from unbraid.trace4d.envelopes import Envelopes
from unbraid.trace4d.traces import Traces

# Empirical, set on a real timsTOF run.
CLEAR_FEATURE = 8.0  # a signal-to-noise ratio
NARROWING = 0.8  # of the kernels in m/z and in mobility, which shuts a neighbour out
LEAST_CORRELATION = 0.65
LEAST_SHARE = 0.5  # of an isotope's expected height
MOST_TIMES = 4.0  # that height, as the neighbour adds to it
LOWEST_CHARGE = 2  # the isotopes of a singly charged ion lie where those of every other do


@leaf
def _isotope_fit(points: Points, mz: float, box: Box, own: Array, expected: float, trace: Array) -> float:
    """Its correlation with the `own` chromatogram, or 0 if its height does not fit."""
    total = probe(points, mz, box, own, trace)[0]
    fits = total >= LEAST_SHARE * expected and total <= MOST_TIMES * expected
    return pearson(trace, own) if fits else 0.0


@kernel
def hidden_charges(
    points: Points, traces: Traces, rows: Array, ppm: float, mobility_width: float, highest: int
) -> Array:
    """For some `rows` of the traces, the charge whose next two isotopes elute with it best; 0 where none do."""
    charges = np.zeros(len(rows), np.int64)
    for at in range(len(rows)):
        row = rows[at]
        own = traces.values[traces.start[row] : traces.start[row + 1]].astype(np.float64)
        trace = np.empty(len(own))
        mz = traces.mz[row]
        mobility = np.float64(traces.mobility[row])
        scale = mobility_scale(mobility, NARROWING * mobility_width)
        box = Box(signed(traces.first_scan[row]), NARROWING * ppm, mobility, scale, 0.0)
        total = probe(points, mz, box, own, trace)[0]
        best = LEAST_CORRELATION
        for charge in range(LOWEST_CHARGE, highest + 1):
            rate = NEUTRONS_PER_DALTON * mz * charge
            spacing = ISOTOPE_SPACING / charge
            first = _isotope_fit(points, mz + spacing, box, own, total * rate, trace)
            if first > best * best:
                second = _isotope_fit(points, mz + 2 * spacing, box, own, total * rate * rate / 2, trace)
                fit = math.sqrt(first * max(second, 0.0))
                if fit > best:
                    best = fit
                    charges[at] = charge
    return charges


def _of_band(traces: Traces, lone: Array, limits: tuple[float, float, int], points: Points, rows: Array) -> Array:
    return hidden_charges(points, traces, lone[rows], *limits)


def with_hidden_charges(
    found: Envelopes, traces: Traces, peaks: Peaks, ppm: float, mobility_width: float, highest_charge: int
) -> Envelopes:
    """`traces` are those of the `peaks`."""
    rows = np.flatnonzero((found.charge == 0) & (traces.signal_to_noise[found.trace] >= CLEAR_FEATURE))
    charge = found.charge.copy()
    work = partial(_of_band, traces, found.trace[rows], (ppm, mobility_width, highest_charge))
    for own, charges in around_precursors(peaks, found.mz[rows], ppm, work):
        charge[rows[own]] = charges
    return found._replace(charge=charge, isotopes=np.where(charge != found.charge, 3, found.isotopes))
