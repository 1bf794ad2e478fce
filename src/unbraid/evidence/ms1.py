"""Evidence from MS1: is the candidate's own isotope envelope there, and does it elute with the spectrum?"""

import math

import numpy as np

from unbraid.chemistry.isotopes import NEUTRONS_PER_DALTON
from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.evidence.features import Evidence, feature_record
from unbraid.evidence.ions import Peptides, matched_filter
from unbraid.raw.points import Box, Points, pearson, probe
from unbraid.raw.shape import MOBILITY_KERNEL, PeakShape, mobility_scale
from unbraid.runtime.kernels import Array, kernel, leaf

MS1_EVIDENCE = feature_record(
    "ms1_correlation",  # of the monoisotopic peak's chromatogram with the elution profile
    "ms1_second_correlation",
    "ms1_third_correlation",
    "ms1_envelope_cosine",  # minus the log of what it lacks of 1
    "ms1_peak_below",  # a peak one isotope below means a wrong monoisotopic mass
    "ms1_peak_between",  # one half-way to the next isotope, a wrong charge
    "ms1_log_signal",  # in noise units
    "ms1_mobility_offset",  # this and the next are in kernel widths
    "ms1_mass_error",
)
LARGEST_ERROR = 1.5  # kernel widths, or two deviations of a single point, from which a peak is another mass
PEAK_BELOW = 0.3  # from which a precursor is more likely that peak's isotope; fitted on simulated runs
MIN_MONO_CORRELATION = 0.7  # for MS1 to show a form; this and the next were fitted on simulated runs
MIN_SECOND_CORRELATION = 0.5
COSINE_CEILING = 1.01  # keeps the log finite for a perfect envelope


@leaf
def _rival_peak(points: Points, mz: float, box: Box, weights: Array, trace: Array, own: float, noise: float) -> float:
    """From 0 to 1, how well a peak co-elutes, times its share of the signal beside the candidate's `own`."""
    total = probe(points, mz, box, weights, trace)[0]
    return max(pearson(trace, weights), 0.0) * total / (total + own + noise)


@kernel
def measure_envelopes(points: Points, peptides: Peptides, shift: Array, shape: PeakShape, ppm: float) -> Array:
    """A record of MS1_EVIDENCE for each candidate. `shift` is the calibration at each, and `ppm` the kernel's width."""
    evidence = np.zeros(len(peptides.time), MS1_EVIDENCE)
    for row in range(len(peptides.time)):
        first, weights, _, _, noise = matched_filter(points, peptides, row)
        out = evidence[row]
        trace = np.empty(len(weights))
        mobility = peptides.mobility[row]
        box = Box(first, ppm, mobility, mobility_scale(mobility, MOBILITY_KERNEL * shape.mobility), 0.0)
        mz = peptides.mz[row] * (1 + 1e-6 * shift[row])
        spacing = ISOTOPE_SPACING / peptides.charge[row]

        mono, mz_offset, mobility_offset, _ = probe(points, mz, box, weights, trace)
        out.ms1_correlation = pearson(trace, weights)
        out.ms1_log_signal = math.log1p(mono / noise)
        out.ms1_mobility_offset = abs(mobility_offset)
        out.ms1_mass_error = abs(mz_offset)
        second = probe(points, mz + spacing, box, weights, trace)[0]
        out.ms1_second_correlation = pearson(trace, weights)
        third = probe(points, mz + 2 * spacing, box, weights, trace)[0]
        out.ms1_third_correlation = pearson(trace, weights)

        # Extra neutrons follow Poisson's law, so the envelope is 1 : rate : rate² / 2.
        rate = NEUTRONS_PER_DALTON * mz * peptides.charge[row]
        half_square = rate * (rate / 2)
        norms = (mono * mono + second * second + third * third) * (1 + rate * rate + half_square * half_square)
        cosine = (mono + second * rate + third * half_square) / math.sqrt(norms + 1e-30)
        out.ms1_envelope_cosine = -math.log(COSINE_CEILING - cosine)
        out.ms1_peak_below = _rival_peak(points, mz - spacing, box, weights, trace, mono, noise)
        out.ms1_peak_between = _rival_peak(points, mz + spacing / 2, box, weights, trace, mono, noise)
    return evidence


def is_own_peak(evidence: Evidence) -> Array:
    """Whether what lies at a candidate's m/z is centred there, and is no other ion's isotope."""
    return (evidence["ms1_mass_error"] <= LARGEST_ERROR) & (evidence["ms1_peak_below"] <= PEAK_BELOW)


def shows_in_ms1(evidence: Evidence, count: int) -> Array:
    """Whether the raw points hold the envelope of each candidate, feature or none."""
    if "ms1_correlation" not in evidence:
        return np.zeros(count, bool)
    elutes = evidence["ms1_correlation"] >= MIN_MONO_CORRELATION
    elutes &= evidence["ms1_second_correlation"] >= MIN_SECOND_CORRELATION
    return np.asarray(elutes & is_own_peak(evidence))


def precursor_support(evidence: Evidence, count: int) -> Array:
    """How well MS1 shows each candidate, from 0 to 1: the mean squared correlation of its first two isotopes."""
    if "ms1_correlation" not in evidence:
        return np.zeros(count, np.float32)
    first, second = (evidence[name].clip(0) ** 2 for name in ("ms1_correlation", "ms1_second_correlation"))
    return np.asarray((first + second) / 2 * is_own_peak(evidence), np.float32)
