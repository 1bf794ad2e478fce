"""Evidence from MS1: is the candidate's own isotope envelope there, and does it elute with the spectrum?"""

import math

import numpy as np

from unbraid.chemistry.isotopes import NEUTRONS_PER_DALTON
from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.evidence.ions import MOBILITY_BELL, Peptides, filter_weights
from unbraid.raw.points import Box, Points, pearson, probe
from unbraid.raw.shape import PeakShape, mobility_scale
from unbraid.runtime.kernels import Array, kernel

MS1_EVIDENCE = (
    "ms1_correlation",
    "ms1_second_correlation",
    "ms1_third_correlation",
    "ms1_envelope_cosine",
    "ms1_peak_below",
    "ms1_peak_between",
    "ms1_log_signal",
    "ms1_mobility_offset",
    "ms1_mass_error",
)


@kernel
def measure_envelopes(points: Points, peptides: Peptides, shift: Array, shape: PeakShape, ppm: float) -> Array:
    """A row of MS1_EVIDENCE for each candidate; `shift` is the calibration at each, in ppm."""
    evidence = np.zeros((len(peptides.time), len(MS1_EVIDENCE)), np.float32)
    for row in range(len(peptides.time)):
        first, weights, _, _, unit = filter_weights(points, peptides, row, shape.seconds)
        trace, mobility = np.empty(len(weights)), peptides.mobility[row]
        box = Box(first, ppm, mobility, mobility_scale(mobility, MOBILITY_BELL * shape.mobility), 0.0)
        mz, spacing = peptides.mz[row] * (1 + 1e-6 * shift[row]), ISOTOPE_SPACING / peptides.charge[row]
        expected, product, seen_square, expected_square, mono = 1.0, 0.0, 0.0, 0.0, 0.0
        for isotope in range(3):
            total, across, along, _ = probe(points, mz + isotope * spacing, box, weights, trace)
            evidence[row, isotope] = pearson(trace, weights)
            product, seen_square = product + total * expected, seen_square + total * total
            expected_square += expected * expected
            expected *= NEUTRONS_PER_DALTON * mz * peptides.charge[row] / (isotope + 1)
            if isotope == 0:
                mono, evidence[row, 6], evidence[row, 7] = total, math.log1p(total / unit), abs(along)
                evidence[row, 8] = abs(across)
        evidence[row, 3] = -math.log(1.01 - product / math.sqrt(seen_square * expected_square + 1e-30))
        # A peak one isotope below means a wrong monoisotopic mass; one half-way to the next, a wrong charge.
        for column, offset in ((4, -1.0), (5, 0.5)):
            total = probe(points, mz + offset * spacing, box, weights, trace)[0]
            evidence[row, column] = max(pearson(trace, weights), 0.0) * total / (total + mono + unit)
    return evidence
