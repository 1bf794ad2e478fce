"""A closer look at the kept candidates: which ions match, how well, and in what runs."""

from typing import NamedTuple

import numpy as np

from unbraid.chemistry.masses import PROTON, WATER
from unbraid.open_search.scoring import Queries
from unbraid.runtime.kernels import Array, kernel, starts_of, unsigned


class IonMatches(NamedTuple):
    """The ions of candidate i are start[i]:start[i + 1]: b, y, b2+ and y2+ for each bond in turn."""

    start: Array
    intensity: Array  # 0 without a match
    ppm: Array


@kernel
def _match(
    queries: Queries, query: Array, charge: Array, residue_start: Array, masses: Array, tolerance: float
) -> tuple[Array, Array]:
    size = 4 * (len(masses) - len(query))
    intensity, ppm = np.zeros(size, np.float32), np.zeros(size, np.float32)
    ion = 0
    for candidate in range(len(query)):
        first, end = queries.start[query[candidate]], queries.start[query[candidate] + 1]
        mz = queries.mz[first:end]
        residues = masses[residue_start[candidate] : residue_start[candidate + 1]]
        mass, prefix = residues.sum() + WATER, 0.0
        for bond in range(len(residues) - 1):
            prefix += residues[bond]
            for series in range(4 if charge[candidate] > 1 else 2):
                target = (mass - prefix if series & 1 else prefix) / (1 + series // 2) + PROTON
                peak, left, lowest = 0, len(mz), target * (1 - tolerance)
                while left > 1:  # a bisection with no branch to mispredict
                    peak += (left >> 1) * (mz[unsigned(peak + (left >> 1))] < lowest)
                    left -= left >> 1
                while peak < len(mz) and mz[peak] * (1 - tolerance) <= target:
                    if mz[peak] * (1 + tolerance) >= target and queries.intensity[first + peak] > intensity[ion + series]:
                        intensity[ion + series] = queries.intensity[first + peak]
                        ppm[ion + series] = 1e6 * (mz[peak] / target - 1)
                    peak += 1
            ion += 4
    return intensity, ppm


def match_ions(
    queries: Queries, query: Array, charge: Array, residue_start: Array, masses: Array, tolerance: float
) -> IonMatches:
    start = starts_of(4 * (np.diff(residue_start) - 1))
    return IonMatches(start, *_match(queries, query, charge, residue_start, masses, tolerance))


def match_evidence(matches: IonMatches, total_intensity: Array, tolerance_ppm: float) -> dict[str, Array]:
    bond_start = matches.start[:-1] // 4
    bonds = np.diff(matches.start) // 4
    intensity, ppm = matches.intensity.reshape(-1, 4), matches.ppm.reshape(-1, 4)
    seen = intensity > 0

    def total(values: Array) -> Array:
        return np.add.reduceat(values.astype(np.float64), bond_start)

    def longest_run(found: Array) -> Array:
        place = np.arange(len(found))
        last_gap = np.where(found, np.repeat(bond_start - 1, bonds), place)
        return np.maximum.reduceat(place - np.maximum.accumulate(last_gap), bond_start)

    b_seen, y_seen = seen[:, 0] | seen[:, 2], seen[:, 1] | seen[:, 3]
    matched = total(intensity.sum(axis=1))
    return {
        "matched_b": total(seen[:, 0]),
        "matched_y": total(seen[:, 1]),
        "matched_doubly_charged": total(seen[:, 2]) + total(seen[:, 3]),
        "complementary_pairs": total(b_seen & y_seen),
        "y_coverage": total(y_seen) / bonds,
        "bond_coverage": total(b_seen | y_seen) / bonds,
        "longest_b": longest_run(b_seen),
        "longest_y": longest_run(y_seen),
        "matched_intensity_share": matched / total_intensity,
        "fragment_error": total((np.abs(ppm) * intensity).sum(axis=1)) / np.maximum(matched, 1e-9) / tolerance_ppm,
    }
