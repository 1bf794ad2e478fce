"""Measuring each candidate's b and y ions in the raw points."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.isotopes import NEUTRONS_PER_DALTON
from unbraid.chemistry.masses import ISOTOPE_SPACING, WATER
from unbraid.evidence.sightings import TOP_RATE, add_sighted_agreement, consensus_share, level, note_isotopes, note_peak
from unbraid.models.mass_error import Calibration, interpolate
from unbraid.models.slots import SERIES, charge_of, is_sought, residues_in, slot_mz, slot_of
from unbraid.peptides.forms import MAX_SLOTS
from unbraid.raw.points import Box, Points, pearson, probe, read_ahead
from unbraid.raw.profiles import filter_moments, sample_profile, scans_around
from unbraid.raw.shape import MOBILITY_KERNEL, PeakShape, belonging, mobility_scale
from unbraid.runtime.kernels import Array, kernel, leaf, signed

TIME_REACH = 3.5  # deviations on each side of the apex that are read; a budget
MZ_BINS = 4096
NOMINAL_SPACING = 1.0005  # physics: peptides' masses cluster at multiples of this spacing

# The rest of these constants were fitted on simulated runs, and checked on real slices.
FAINTEST_FIT = 0.02  # an ion that fits less is not recorded
ISOTOPES_FROM_FIT = 0.12  # an ion that fits better has its isotopes looked at
# The variance of an ion's m/z: this share of the calibration's, and this multiple of a point's over its ion count.
CALIBRATION_SHARE = 0.4
SCATTER_SHARE = 1.2
LEAST_ION_COUNT = 0.3
MASS_ERROR_TAIL = 6  # the fit falls to a quarter where the squared error, in deviations, is this
HALF_FIT_ION_COUNT = 1.5  # an ion of this many noise units gets half the fit
# A peak is another's isotope if one below it would give this share of it, and correlates this well; it keeps a quarter.
ISOTOPE_SHARE = 0.4
ISOTOPE_CORRELATION = 0.5
ISOTOPE_PENALTY = 0.25

ION = np.dtype(
    [
        ("mz", "f4"),  # theoretical
        ("height", "f4"),  # at the apex, by the matched filter
        ("fit", "f4"),  # 0 to 1: co-elution, mass error and height over the noise, together
        ("correlation", "f4"),  # of its chromatogram with the candidate's elution profile
        ("agreement", "f4"),  # of its chromatogram with those of the candidate's other ions
        ("time_offset", "f4"),  # this and the next two are in deviations
        ("mobility_offset", "f4"),
        ("mass_error", "f4"),
        ("isotope", "f4"),  # 0 to 1: how well the next isotope peak co-elutes and has its expected height
    ]
)


class Peptides(NamedTuple):
    """Candidates as kernels take them. Each array has a row for each, but for `masses`."""

    time: Array  # apex, in seconds
    mobility: Array  # 1/K0; 0 without mobility
    charge: Array
    mz: Array  # theoretical
    fold: Array
    residue_start: Array  # candidate i has masses[residue_start[i]:residue_start[i + 1]]
    masses: Array  # Da, modifications included
    profile: Array  # [candidate, PROFILE_POINTS]: the expected elution profile
    seconds: Array  # the deviation in which that is sampled
    neutrons: Array  # the mean of extra neutrons among the precursor's ions that the window passes


class MeasuredIons(NamedTuple):
    """The ions that were seen. Those of candidate i are the rows start[i]:start[i + 1]."""

    start: Array
    slot: Array  # see models/slots.py
    values: Array  # of type ION


class MatchedFilter(NamedTuple):
    """A candidate's elution profile at the scans around its apex."""

    first: int  # scan
    weights: Array  # the profile's height at each scan
    offsets: Array  # of each scan from the profile's centre, in deviations
    power: float  # sum of the squared weights
    noise: float  # the noise unit there


@kernel
def chance_bin(mz: float, slot: int) -> int:
    """MeasuredIons of one nominal m/z and charge are about equally likely to be matched by chance."""
    return min(int(mz / NOMINAL_SPACING + 0.5), MZ_BINS - 1) + MZ_BINS * (charge_of(slot) - 1)


@kernel
def matched_filter(points: Points, peptides: Peptides, row: int) -> MatchedFilter:
    seconds = peptides.seconds[row]
    first, end = scans_around(points.time, peptides.time[row], TIME_REACH * seconds)
    weights = sample_profile(peptides.profile[row], peptides.time[row], seconds, points.time[first:end])
    power, centre, noise = filter_moments(weights, points.time[first:end], points.unit[first:end])
    offsets = np.empty(end - first)
    for step in range(end - first):
        offsets[step] = (points.time[first + step] - centre) / seconds
    return MatchedFilter(first, weights, offsets, power, noise)


@leaf
def fragment_box(peptides: Peptides, row: int, first: int, shape: PeakShape, ppm: float) -> Box:
    mobility = peptides.mobility[row]
    return Box(first, ppm, mobility, mobility_scale(mobility, MOBILITY_KERNEL * shape.mobility), peptides.mz[row])


@leaf
def _beside(points: Points, box: Box, weights: Array, mz: float, trace: Array, beside: Array) -> tuple[float, float]:
    """The signal at another m/z, and its correlation with an ion's `trace`. `beside` is room for a trace."""
    total = probe(points, mz, box, weights, beside)[0]
    return total, pearson(beside, trace) if total > 0 else 0.0


@leaf
def _add_agreement(values: Array, traces: Array, consensus: Array, others: Array) -> None:
    """Correlate each of a candidate's ions with the sum of the rest. `consensus` is the sum of all `traces`."""
    for ion in range(len(values)):
        for step in range(len(consensus)):
            others[step] = consensus[step] - traces[ion, step]
        values[ion].agreement = pearson(traces[ion], others) if len(values) > 1 else 0.0


@kernel
def measure_ions(
    points: Points, peptides: Peptides, calibration: Calibration, shape: PeakShape, ppm: float, sightings: Array
) -> tuple[MeasuredIons, Array]:
    """The candidates' ions, and how many were looked for in each bin of `chance_bin`. `ppm` is the m/z kernel's width.

    `sightings` [candidate, ion] is from `expected_sightings`, and is filled in; it may have no columns.

    Each ion's points are summed scan by scan, and that chromatogram is held against the candidate's profile:

        profile    .1  .6  1.  .6  .1
        y5          0  55  98  64  12     same shape, 50 noise units:   fit 0.95
        b3         70  40   9   0   0     a neighbour's tail:           fit 0, not recorded
        y7          0   0   4   0   0     right place, but a lone point: fit 0.3
    """
    tried = np.zeros(2 * MZ_BINS)
    capacity = SERIES * len(peptides.masses)
    start = np.zeros(len(peptides.time) + 1, np.int64)
    slots = np.empty(capacity, np.int16)
    values = np.empty(capacity, ION)
    sought_slots = np.empty(SERIES * MAX_SLOTS, np.int64)
    count = 0
    theoretical = np.empty(SERIES * MAX_SLOTS)
    targets = np.empty(SERIES * MAX_SLOTS)
    sighted_at = np.empty(SERIES * MAX_SLOTS, np.int64)
    for row in range(len(peptides.time)):
        first, weights, offsets, power, noise = matched_filter(points, peptides, row)
        residues = peptides.masses[peptides.residue_start[row] : peptides.residue_start[row + 1]]
        traces = np.empty((SERIES * len(residues), len(weights)))
        beside = np.empty(len(weights))
        consensus = np.zeros(len(weights))
        sighted_traces = np.empty((sightings.shape[1], len(weights)))
        sighted_at[: SERIES * len(residues)] = -1
        for at in range(sightings.shape[1]):
            if sightings[row, at].slot >= 0:
                sighted_at[sightings[row, at].slot] = at
        fold = peptides.fold[row]
        box = fragment_box(peptides, row, first, shape, ppm)
        drift = interpolate(calibration.time_knots, calibration.by_time[fold], peptides.time[row])
        mass = residues.sum() + WATER
        prefix = 0.0
        sought = 0
        for bond in range(len(residues) - 1):
            prefix += residues[bond]
            for series in range(SERIES):
                slot = slot_of(bond, series)
                if is_sought(series, residues_in(slot, len(residues)), signed(peptides.charge[row])):
                    mz = slot_mz(slot, prefix, mass)
                    shift = drift + interpolate(calibration.mz_knots, calibration.by_mz[fold], mz)
                    sought_slots[sought] = slot
                    theoretical[sought] = mz
                    targets[sought] = mz * (1 + 1e-6 * shift)
                    tried[chance_bin(mz, slot)] += 1
                    sought += 1
        for at in range(sought):
            read_ahead(points, targets[at], box, len(weights))
        for at in range(sought):
            slot = sought_slots[at]
            mz = theoretical[at]
            target = targets[at]
            trace = traces[count - start[row]]
            charge = charge_of(slot)
            rate = peptides.neutrons[row] * mz * charge / mass  # of its next isotope; it has its share of the neutrons
            place = sighted_at[slot]
            if place >= 0:
                sightings[row, place].chance_bin = chance_bin(mz, slot)
                sightings[row, place].isotope_rate = level(rate, TOP_RATE)
            total, mz_offset, mobility_offset, _ = probe(points, target, box, weights, trace)
            if total <= 0:
                continue
            time_offset = 0.0
            ion_count = total / noise
            correlation = pearson(trace, weights)
            for step in range(len(weights)):
                time_offset += trace[step] * weights[step] * offsets[step]
            time_offset /= total
            scatter = SCATTER_SHARE * shape.ms2_ppm**2 / (ion_count + LEAST_ION_COUNT)
            error = mz_offset * ppm / math.sqrt(CALIBRATION_SHARE * calibration.spread**2 + scatter)
            fit = belonging(correlation, time_offset, mobility_offset, ion_count)
            fit = fit / (1 + error * error / MASS_ERROR_TAIL) ** 2 * ion_count / (ion_count + HALF_FIT_ION_COUNT)
            below = above = correlation_below = correlation_above = isotope = 0.0
            if fit > ISOTOPES_FROM_FIT or (fit >= FAINTEST_FIT and place >= 0):
                spacing = ISOTOPE_SPACING / charge
                below, correlation_below = _beside(points, box, weights, target - spacing, trace, beside)
                above, correlation_above = _beside(points, box, weights, target + spacing, trace, beside)
            if fit > ISOTOPES_FROM_FIT:
                if above > 0 and rate > 0:
                    isotope = max(correlation_above, 0.0) / (1 + math.log(above / (total * rate)) ** 2)
                is_explained = below * NEUTRONS_PER_DALTON * target * charge > ISOTOPE_SHARE * total
                fit *= ISOTOPE_PENALTY if is_explained and correlation_below > ISOTOPE_CORRELATION else 1.0
            if place >= 0:
                seen = sightings[row, place]
                note_peak(seen, ion_count, fit, correlation, (time_offset, mobility_offset, error, mz_offset))
                note_isotopes(seen, (below / noise, above / noise), (correlation_below, correlation_above))
                share = consensus_share(signed(seen.expected), correlation, ion_count) / total
                for step in range(len(weights)):
                    sighted_traces[place, step] = share * trace[step]
            if fit < FAINTEST_FIT:
                continue
            for step in range(len(weights)):
                trace[step] *= fit / total
                consensus[step] += trace[step]
            ion = values[count]
            slots[count] = slot
            ion.mz = mz
            ion.height = total / power
            ion.fit = fit
            ion.correlation = correlation
            ion.time_offset = time_offset
            ion.mobility_offset = mobility_offset
            ion.mass_error = error
            ion.isotope = isotope
            count += 1
        _add_agreement(values[start[row] : count], traces, consensus, beside)
        add_sighted_agreement(sightings[row], sighted_traces, consensus, beside)
        start[row + 1] = count
    return MeasuredIons(start, slots[:count].copy(), values[:count].copy()), tried
