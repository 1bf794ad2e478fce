"""Measuring each candidate's b and y ions in the raw points."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.isotopes import NEUTRONS_PER_DALTON
from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON, WATER
from unbraid.models.intensities import is_sought
from unbraid.models.mass_error import Calibration, interpolate
from unbraid.raw.points import Box, Points, pearson, probe
from unbraid.raw.profiles import filter_moments, sample_profile, scans_around
from unbraid.raw.shape import PeakShape, belonging, mobility_scale
from unbraid.runtime.kernels import Array, kernel, signed

TIME_REACH, MOBILITY_BELL = 3.5, 1.2
FAINTEST_FIT, CLEAR_FIT = 0.02, 0.12
MZ_BINS = 4096

# Columns of Ions.values
MZ, HEIGHT, FIT, CORRELATION, AGREEMENT, LATE, ALONG, MASS_ERROR, ISOTOPE, COLUMNS = range(10)


class Peptides(NamedTuple):
    """Candidates as kernels take them."""

    time: Array
    mobility: Array
    charge: Array
    mz: Array  # theoretical
    fold: Array
    residue_start: Array
    masses: Array
    profile: Array


class Ions(NamedTuple):
    """The ions that were seen. Those of candidate i are the rows start[i]:start[i + 1]."""

    start: Array
    slot: Array  # four times the bond, plus the series: b, y, b2+, y2+
    values: Array


@kernel
def chance_bin(mz: float, slot: int) -> int:
    """Ions of one nominal m/z and charge are about equally likely to be matched by chance."""
    return min(int(mz / 1.0005 + 0.5), MZ_BINS - 1) + MZ_BINS * (slot >> 1 & 1)


@kernel
def filter_weights(
    points: Points, peptides: Peptides, row: int, seconds: float
) -> tuple[int, Array, Array, float, float]:
    """First scan, the profile's heights, offsets from its centre in deviations, its power, and the noise unit."""
    first, end = scans_around(points.time, peptides.time[row], TIME_REACH * seconds)
    weights = sample_profile(peptides.profile[row], peptides.time[row], seconds, points.time[first:end])
    power, centre, unit = filter_moments(weights, points.time[first:end], points.unit[first:end])
    offsets = np.empty(end - first)
    for step in range(end - first):
        offsets[step] = (points.time[first + step] - centre) / seconds
    return first, weights, offsets, power, unit


@kernel
def measure_ions(
    points: Points, peptides: Peptides, calibration: Calibration, shape: PeakShape, ppm: float
) -> tuple[Ions, Array]:
    """An ion's fit, from 0 to 1, joins its co-elution in time and mobility, its mass error and its height over noise.

    Also returns how many ions were looked for in each bin of `chance_bin`.
    """
    tried = np.zeros(2 * MZ_BINS)
    capacity = 4 * len(peptides.masses)
    start = np.zeros(len(peptides.time) + 1, np.int64)
    slots, values = np.empty(capacity, np.int16), np.empty((capacity, COLUMNS), np.float32)
    count = 0
    for row in range(len(peptides.time)):
        first, weights, offsets, power, unit = filter_weights(points, peptides, row, shape.seconds)
        residues = peptides.masses[peptides.residue_start[row] : peptides.residue_start[row + 1]]
        traces, beside = np.empty((4 * len(residues), len(weights))), np.empty(len(weights))
        consensus = np.zeros(len(weights))
        mobility, fold = peptides.mobility[row], peptides.fold[row]
        scale = mobility_scale(mobility, MOBILITY_BELL * shape.mobility)
        box = Box(first, ppm, mobility, scale, peptides.mz[row])
        drift = interpolate(calibration.time_knots, calibration.by_time[fold], peptides.time[row])
        mass, prefix = residues.sum() + WATER, 0.0
        for bond in range(len(residues) - 1):
            prefix += residues[bond]
            for series in range(4 if peptides.charge[row] > 1 else 2):
                size, charge = len(residues) - 1 - bond if series & 1 else bond + 1, 1 + series // 2
                if not is_sought(series, size, signed(peptides.charge[row])):
                    continue
                mz = (mass - prefix if series & 1 else prefix) / charge + PROTON
                target = mz * (1 + 1e-6 * (drift + interpolate(calibration.mz_knots, calibration.by_mz[fold], mz)))
                tried[chance_bin(mz, series)] += 1
                trace = traces[count - start[row]]
                total, across, along, _ = probe(points, target, box, weights, trace)
                if total <= 0:
                    continue
                late, ions, correlation = 0.0, total / unit, pearson(trace, weights)
                for step in range(len(weights)):
                    late += trace[step] * weights[step] * offsets[step] / total
                error = across * ppm / math.sqrt(0.4 * calibration.spread**2 + 1.2 * shape.ms2_ppm**2 / (ions + 0.3))
                fit = belonging(correlation, late, along, ions) / (1 + error * error / 6) ** 2 * ions / (ions + 1.5)
                if fit < FAINTEST_FIT:
                    continue
                isotope, spacing, rate = 0.0, ISOTOPE_SPACING / charge, NEUTRONS_PER_DALTON * mz * charge
                if fit > CLEAR_FIT:
                    below = probe(points, target - spacing, box, weights, beside)[0]
                    if below * rate > 0.4 * total and pearson(beside, trace) > 0.5:
                        fit *= 0.25  # more likely another ion's isotope
                    above = probe(points, target + spacing, box, weights, beside)[0]
                    if above > 0:
                        isotope = max(pearson(beside, trace), 0.0) / (1 + math.log(above / (total * rate)) ** 2)
                for step in range(len(weights)):
                    trace[step] *= fit / total
                    consensus[step] += trace[step]
                ion = values[count]
                ion[MZ], ion[HEIGHT], ion[FIT], ion[CORRELATION] = mz, total / power, fit, correlation
                ion[LATE], ion[ALONG], ion[MASS_ERROR], ion[ISOTOPE] = late, along, error, isotope
                slots[count] = 4 * bond + series
                count += 1
        for seen in range(count - start[row]):
            for step in range(len(weights)):
                beside[step] = consensus[step] - traces[seen, step]
            values[start[row] + seen, AGREEMENT] = pearson(traces[seen], beside) if count - start[row] > 1 else 0.0
        start[row + 1] = count
    return Ions(start, slots[:count].copy(), values[:count].copy()), tried
