"""A closer look at the kept candidates: which ions match, how well, and in what runs."""

from typing import NamedTuple

import numpy as np

from unbraid.chemistry.fragments import highest_possible_charge
from unbraid.chemistry.masses import WATER
from unbraid.models.slots import slot_mz
from unbraid.open_search.scoring import TABLE_SIZE, Painted, Queries, first_peak, paint
from unbraid.runtime.kernels import Array, leaf, starts_of


class IonMatches(NamedTuple):
    """The ions of candidate i are start[i]:start[i + 1]: b, y, b2+ and y2+ for each bond in turn."""

    start: Array
    intensity: Array  # 0 without a match
    ppm: Array


@leaf
def _match(
    queries: Queries,
    query: Array,
    charge: Array,
    residues: tuple[Array, Array],
    tolerance: float,
    table: Array,
    out: IonMatches,
) -> None:
    """`table` is clear, and is left so. The candidates of one query follow each other."""
    residue_start, masses = residues
    for candidate in range(len(query)):
        own = query[candidate]
        ion = out.start[candidate]
        peaks = slice(queries.start[own], queries.start[own + 1])
        spectrum = Painted(table, queries.mz[peaks], queries.intensity[peaks], tolerance)
        if candidate == 0 or query[candidate - 1] != own:
            paint(spectrum, True)
        mass = WATER
        prefix = 0.0
        for site in range(residue_start[candidate], residue_start[candidate + 1]):
            mass += masses[site]
        for site in range(residue_start[candidate], residue_start[candidate + 1] - 1):
            prefix += masses[site]
            for series in range(2 * highest_possible_charge(charge[candidate])):
                target = slot_mz(series, prefix, mass)
                peak = first_peak(spectrum, target)
                while 0 <= peak < len(spectrum.mz) and spectrum.mz[peak] * (1 - tolerance) <= target:
                    is_near = spectrum.mz[peak] * (1 + tolerance) >= target
                    if is_near and spectrum.intensity[peak] > out.intensity[ion + series]:
                        out.intensity[ion + series] = spectrum.intensity[peak]
                        out.ppm[ion + series] = 1e6 * (spectrum.mz[peak] / target - 1)
                    peak += 1
            ion += 4
        if candidate == len(query) - 1 or query[candidate + 1] != own:
            paint(spectrum, False)


def match_ions(
    queries: Queries, query: Array, charge: Array, residue_start: Array, masses: Array, tolerance: float
) -> IonMatches:
    start = starts_of(4 * (np.diff(residue_start) - 1))
    matches = IonMatches(start, *np.zeros((2, start[-1]), np.float32))
    _match(queries, query, charge, (residue_start, masses), tolerance, np.zeros(TABLE_SIZE, np.int16), matches)
    return matches


def match_evidence(matches: IonMatches, total_intensity: Array, tolerance_ppm: float) -> dict[str, Array]:
    bond_start = matches.start[:-1] // 4
    bonds = np.diff(matches.start) // 4
    seen = matches.intensity.reshape(-1, 4) > 0

    def total(values: Array) -> Array:
        return np.add.reduceat(values.astype(np.float64), bond_start)

    def longest_run(found: Array) -> Array:
        place = np.arange(len(found))
        last_gap = np.where(found, np.repeat(bond_start - 1, bonds), place)
        return np.maximum.reduceat(place - np.maximum.accumulate(last_gap), bond_start)

    b_seen = seen[:, 0] | seen[:, 2]
    y_seen = seen[:, 1] | seen[:, 3]
    matched = np.add.reduceat(matches.intensity, matches.start[:-1]).astype(np.float64)
    errors = np.add.reduceat(np.abs(matches.ppm) * matches.intensity, matches.start[:-1])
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
        "fragment_error": errors / np.maximum(matched, 1e-9) / tolerance_ppm,
    }
