"""Grouping features into isotope envelopes, which gives their charges."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.isotopes import NEUTRONS_PER_DALTON
from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.raw.shape import mobility_scale
from unbraid.runtime.kernels import Array, first_at_or_after, kernel, leaf, signed
from unbraid.trace4d.traces import Traces

MOST_ISOTOPES = 6  # a budget; later ones are faint in peptides under 5 kDa
# The other constants are empirical, set on simulated runs and checked on real slices.
# How far an isotope may lie from where it is expected, as a squared distance in standard errors.
GROUPING_DISTANCE = 14.0
REMOVAL_DISTANCE = 25.0
# A feature is an isotope, and no precursor, if envelopes that begin below it explain this share of its height.
EXPLAINED_SHARE = 0.45
LATER_ISOTOPE_CREDIT = 1.5  # the Poisson model underrates later isotopes, of peptides with sulphur above all
# An isotope is sought within this many deviations of the m/z scatter plus a floor, and of a peak's width in time.
MZ_REACH = 4e-6
MZ_REACH_FLOOR = 3e-6
TIME_REACH = 2
SPACING_PPM = 2.0  # isotopes of different elements blur the spacing by about this much
CENTRE_VARIANCE = 0.06  # of the strongest feature's centre, in squared peak deviations
# The log of an isotope's height may miss the expected one by the first, plus the second over the root of its S/N.
HEIGHT_SLACK = 0.6
HEIGHT_SLACK_OF_NOISE = 1.5
SAME_CENTRE = 0.7  # in deviations: two seeds that end this close have found one peak


class Envelopes(NamedTuple):
    """One row for each monoisotopic feature and plausible charge, with coordinates averaged over its isotopes."""

    trace: Array  # the monoisotopic feature's place in Traces
    charge: Array  # 0 where no isotope was found
    isotopes: Array  # peaks in the envelope, the first included
    mz: Array
    time: Array
    mobility: Array


@kernel
def without_repeats(traces: Traces, order: Array, ppm: float, seconds: float, mobility_width: float) -> Array:
    """The features in `order` of rising m/z, less the lower of any two that have one centre."""
    stays = np.ones(len(order), np.bool_)
    for at in range(len(order)):
        own = order[at]
        scale = mobility_scale(np.float64(traces.mobility[own]), mobility_width)
        for later in range(at + 1, len(order)):
            other = order[later]
            mz_offset = 1e6 * (traces.mz[other] / traces.mz[own] - 1) / ppm
            if mz_offset > SAME_CENTRE:
                break
            time_offset = (traces.time[other] - traces.time[own]) / seconds
            mobility_offset = (traces.mobility[other] - traces.mobility[own]) * scale
            if mz_offset**2 + time_offset**2 + mobility_offset**2 <= SAME_CENTRE**2:
                stays[at if traces.intensity[own] < traces.intensity[other] else later] = False
    return order[stays]


@leaf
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
    """The feature that best co-elutes with `mono` at an m/z offset, and its squared distance in standard errors.

    `mzs` holds the features' m/z in the rising `order`. Without a feature in reach, the result is (-1, inf).
    """
    time = traces.time
    mobility = traces.mobility
    ratio = traces.signal_to_noise
    target = traces.mz[mono] + offset
    scale = mobility_scale(np.float64(mobility[mono]), mobility_width)
    best = -1
    best_distance = np.inf
    first = first_at_or_after(mzs, signed(0), len(mzs), target * (1 - MZ_REACH * ppm - MZ_REACH_FLOOR))
    for at in range(first, len(mzs)):
        if mzs[at] > target * (1 + MZ_REACH * ppm + MZ_REACH_FLOOR):
            break
        other = order[at]
        time_offset = (time[other] - time[mono]) / seconds
        if abs(time_offset) > TIME_REACH:
            continue
        # A centre is known the better the more ions lie behind it, down to a floor.
        variance = CENTRE_VARIANCE + 1.0 / ratio[mono] + 1.0 / ratio[other]
        mz_offset = 1e6 * (mzs[at] / target - 1) / math.hypot(ppm, SPACING_PPM)
        mobility_offset = (mobility[other] - mobility[mono]) * scale
        distance = (time_offset**2 + mz_offset**2 + mobility_offset**2) / variance
        if distance < best_distance:
            best = other
            best_distance = distance
    return best, best_distance


@kernel
def group_isotopes(
    traces: Traces, order: Array, ppm: float, seconds: float, mobility_width: float, highest_charge: int
) -> Envelopes:
    """Visit the features in `order` of rising m/z, keeping every charge that spacing, heights and co-elution allow.

    ppm, seconds, mobility_width: a peak's deviation in m/z, in time, and as a share of its 1/K0 (0 without mobility).

    Four features that elute together:

        m/z      700.40   700.90   701.40   900.10
        height     1000      760      290      400

    At 700.40, charges 4 and 3 find no first isotope. Charge 2 expects about 750 at 700.90 and 280 at 701.40, and finds
    both, so they are explained and start no envelope; charge 1, whose isotopes these would include, is not tried.
    The result is (700.40, charge 2, 3 isotopes) and (900.10, charge 0, 1 isotope).
    """
    intensity = traces.intensity
    ratio = traces.signal_to_noise
    size = len(order)
    mzs = traces.mz[order]
    explained = np.zeros(len(intensity))
    most = size * highest_charge
    monos = np.empty(most, np.int64)
    charges = np.empty(most, np.int64)
    peak_counts = np.empty(most, np.int64)
    mean_mzs = np.empty(most)
    mean_times = np.empty(most)
    mean_mobilities = np.empty(most)
    count = 0
    for mono in order:
        if explained[mono] > EXPLAINED_SHARE * intensity[mono]:
            continue
        rows_before = count
        kept_charges = 0  # a bit for each charge that has shown three peaks
        for charge in range(highest_charge, 0, -1):
            # The isotopes of a charge lie where those of its divisors would.
            multiples = 0
            for multiple in range(2 * charge, highest_charge + 1, charge):
                multiples |= kept_charges >> multiple & 1
            if multiples:
                continue
            expected = np.float64(intensity[mono])
            isotopes = 1
            total = np.float64(intensity[mono])
            mz = total * traces.mz[mono]
            time = total * traces.time[mono]
            mobility = total * traces.mobility[mono]
            for isotope in range(1, MOST_ISOTOPES):
                expected *= NEUTRONS_PER_DALTON * traces.mz[mono] * charge / isotope
                offset = isotope * ISOTOPE_SPACING / charge
                other, distance = _nearest(traces, order, mzs, mono, offset, ppm, seconds, mobility_width)
                if distance > (GROUPING_DISTANCE if isotope == 1 else REMOVAL_DISTANCE):
                    break
                slack = HEIGHT_SLACK + HEIGHT_SLACK_OF_NOISE / math.sqrt(min(ratio[mono], ratio[other]))
                excess = math.log(intensity[other] / expected)
                if isotope == 1 and abs(excess) > slack:
                    break
                explained[other] += expected * (1.0 if isotope == 1 else LATER_ISOTOPE_CREDIT)
                if isotopes == isotope and distance <= GROUPING_DISTANCE and abs(excess) <= slack:
                    isotopes = isotopes + 1
                    weight = min(intensity[other], expected)
                    total = total + weight
                    mz = mz + weight * (traces.mz[other] - offset)
                    time = time + weight * traces.time[other]
                    mobility = mobility + weight * traces.mobility[other]
            if isotopes > 1 or (charge == 1 and count == rows_before):
                kept_charges |= (isotopes > 2) << charge
                monos[count] = mono
                charges[count] = charge if isotopes > 1 else 0
                peak_counts[count] = isotopes
                mean_mzs[count] = mz / total
                mean_times[count] = time / total
                mean_mobilities[count] = mobility / total
                count += 1
    return Envelopes(
        monos[:count],
        charges[:count],
        peak_counts[:count],
        mean_mzs[:count],
        mean_times[:count],
        mean_mobilities[:count],
    )
