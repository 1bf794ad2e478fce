"""Grouping features into isotope envelopes, which gives their charges."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.isotopes import NEUTRONS_PER_DALTON
from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.raw.shape import mobility_scale
from unbraid.runtime.kernels import Array, kernel
from unbraid.trace4d.traces import Traces

MOST_ISOTOPES = 6
# How far an isotope may lie from where it is expected, as a squared distance in standard errors.
GROUPING_DISTANCE, REMOVAL_DISTANCE = 14.0, 25.0
# A feature is an isotope, and no precursor, if envelopes that begin below it explain this share of its height.
EXPLAINED_SHARE = 0.45


class Envelopes(NamedTuple):
    """One row for each monoisotopic feature and plausible charge, with coordinates averaged over its isotopes."""

    trace: Array
    charge: Array  # 0 where no isotope was found
    isotopes: Array
    mz: Array
    time: Array
    mobility: Array


@kernel
def _nearest(
    traces: Traces,
    order: Array,
    mzs: Array,
    mono: int,
    offset: float,
    ppm: float,
    seconds: float,
    mobility_width: float,
) -> tuple[int, float]:
    """The feature that best co-elutes with `mono` at an m/z offset, and its squared distance in standard errors."""
    time, mobility, ratio = traces.time, traces.mobility, traces.signal_to_noise
    target = traces.mz[mono] + offset
    scale = mobility_scale(np.float64(mobility[mono]), mobility_width)
    best, best_distance = -1, np.inf
    for at in range(np.searchsorted(mzs, target * (1 - 4e-6 * ppm - 3e-6)), len(mzs)):
        if mzs[at] > target * (1 + 4e-6 * ppm + 3e-6):
            break
        other = order[at]
        late = (time[other] - time[mono]) / seconds
        if abs(late) > 2:
            continue
        # A centre is known the better the more ions lie behind it, down to a floor.
        variance = 0.06 + 1.0 / ratio[mono] + 1.0 / ratio[other]
        across = 1e6 * (mzs[at] / target - 1) / math.hypot(ppm, 2.0)
        distance = (late**2 + across**2 + ((mobility[other] - mobility[mono]) * scale) ** 2) / variance
        if distance < best_distance:
            best, best_distance = other, distance
    return best, best_distance


@kernel
def group_isotopes(
    traces: Traces, order: Array, ppm: float, seconds: float, mobility_width: float, highest_charge: int
) -> Envelopes:
    """Visit the features in `order` of rising m/z, keeping every charge that spacing, heights and co-elution allow."""
    intensity, ratio, size = traces.intensity, traces.signal_to_noise, len(order)
    mzs = traces.mz[order]
    explained = np.zeros(size)
    found, centres = np.empty((3, size * highest_charge), np.int64), np.empty((3, size * highest_charge))
    count = 0
    for mono in order:
        if explained[mono] > EXPLAINED_SHARE * intensity[mono]:
            continue
        rows_before, kept_charges = count, 0
        for charge in range(highest_charge, 0, -1):
            # The isotopes of a charge lie where those of its divisors would.
            multiples = 0
            for multiple in range(2 * charge, highest_charge + 1, charge):
                multiples |= kept_charges >> multiple & 1
            if multiples:
                continue
            expected, isotopes, total = np.float64(intensity[mono]), 1, np.float64(intensity[mono])
            mz, time, mobility = total * traces.mz[mono], total * traces.time[mono], total * traces.mobility[mono]
            for isotope in range(1, MOST_ISOTOPES):
                expected *= NEUTRONS_PER_DALTON * traces.mz[mono] * charge / isotope
                offset = isotope * ISOTOPE_SPACING / charge
                other, distance = _nearest(traces, order, mzs, mono, offset, ppm, seconds, mobility_width)
                if distance > (GROUPING_DISTANCE if isotope == 1 else REMOVAL_DISTANCE):
                    break
                slack = 0.6 + 1.5 / math.sqrt(min(ratio[mono], ratio[other]))
                excess = math.log(intensity[other] / expected)
                if isotope == 1 and abs(excess) > slack:
                    break
                explained[other] += expected * (1.0 if isotope == 1 else 1.5)
                if isotopes == isotope and distance <= GROUPING_DISTANCE and abs(excess) <= slack:
                    isotopes, weight = isotopes + 1, min(intensity[other], expected)
                    total, mz = total + weight, mz + weight * (traces.mz[other] - offset)
                    time, mobility = time + weight * traces.time[other], mobility + weight * traces.mobility[other]
            if isotopes > 1 or (charge == 1 and count == rows_before):
                kept_charges |= (isotopes > 2) << charge
                found[0, count], found[1, count], found[2, count] = mono, charge if isotopes > 1 else 0, isotopes
                centres[0, count], centres[1, count], centres[2, count] = mz / total, time / total, mobility / total
                count += 1
    i, f = found[:, :count], centres[:, :count]
    return Envelopes(i[0], i[1], i[2], f[0], f[1], f[2])
