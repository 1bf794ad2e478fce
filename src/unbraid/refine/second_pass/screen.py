"""Two quick looks at the precursors of the database, which leave the scan only those that have a chance.

Both are the scan over again with tables in place of the intensity network, and with no regard to mobility. The first
takes every precursor, at a rough retention. The second takes the best of them, at the retention network's. A target and
its decoy each pass by their own score.
"""

import math
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.fragments import b_mz, highest_counted_charge, y_mz
from unbraid.chemistry.masses import PROTON
from unbraid.models.charges import CHARGES
from unbraid.models.residues import A
from unbraid.models.slots import B2, SERIES
from unbraid.peptides.digest import decoy_site
from unbraid.peptides.forms import MAX_SLOTS, Chemistry, weigh
from unbraid.peptides.index import PeptideIndex
from unbraid.refine.second_pass.hits import ODDS_PER_ROOT_SUPPORT
from unbraid.refine.second_pass.precursors import LEAST_PRIOR, Precursors, read_later_residues
from unbraid.refine.second_pass.rough_models import RoughModels
from unbraid.refine.second_pass.scan import PRECURSOR_SUPPORT, BinnedLane, columns_around
from unbraid.refine.second_pass.sought_forms import SoughtForms
from unbraid.refine.second_pass.weight_matrix import LEVELS_PER_SUPPORT, WeightMatrix, make_matrix, matrix_bin
from unbraid.runtime.kernels import Array, leaf, signed, unsigned
from unbraid.runtime.machine import prefetch
from unbraid.runtime.vectors import LANES, add, largest, load_from, multiply, spread, square_root

# Budgets of time: the deviations of retention that are read, and the least support for which an ion is.
ROUGH_REACH = 3.0
LEAST_SUPPORT = 0.08
PRIOR_SLACK = 1.0  # an unlikely precursor is read only where its time costs it at most this below the least prior odds
NEVER = 1e6  # a retention index that nothing has


class Screen(NamedTuple):
    fragments: WeightMatrix
    precursors: WeightMatrix
    eluting: Array  # the lane's, with a vector's worth of room after each fold's
    masses: Array  # this and the rest are room for one peptide
    rows: Array
    mzs: Array
    supports: Array

    @staticmethod
    def of(lane: BinnedLane) -> "Screen":
        eluting = np.pad(lane.eluting.astype(np.float32), [(0, 0), (0, LANES)], constant_values=NEVER)
        matrices = (make_matrix(binned, lane.grid.columns) for binned in (lane.fragments, lane.precursors))
        buffers = (
            np.empty(MAX_SLOTS),
            np.empty(SERIES * MAX_SLOTS, np.int64),
            *np.empty((2, SERIES * MAX_SLOTS), np.float32),
        )
        return Screen(next(matrices), next(matrices), eluting, *buffers)


@leaf
def _score(
    proteome: Array,
    chemistry: Chemistry,
    sought: SoughtForms,
    precursors: Precursors,
    rough: RoughModels,
    variances: tuple[float, float],
    screen: Screen,
    scores: Array,
) -> None:
    forms = sought.forms
    fragments, _, _, masses, rows, mzs, supports = screen
    for at in range(len(scores)):
        read_later_residues(proteome, sought, precursors, at)
        form = unsigned(precursors.form[at])
        decoy = precursors.decoy[at]
        charge = precursors.charge[at]
        place = signed(forms.position[form])
        size = signed(forms.length[form])
        fold = unsigned(sought.fold[form])
        index = precursors.retention[at]
        mass = forms.mass[form]
        variance = variances[0] + variances[1]
        eluting = screen.eluting[fold]
        squared_reach = min(2 * (precursors.prior[at] - LEAST_PRIOR + PRIOR_SLACK), ROUGH_REACH**2)
        first_column, last_column = columns_around(eluting, index, math.sqrt(max(squared_reach, 0.0) * variance))
        in_ms1 = screen.precursors.row_start[matrix_bin(mass / charge + PROTON, screen.precursors.dropped_bits)]
        if first_column > last_column:
            continue
        if at == 0 or form != unsigned(precursors.form[at - 1]) or scores[at - 1] == -np.inf:
            weigh(chemistry, proteome, place, size, forms.mods[form], masses)
        by_place = rough.by_place[fold, min(charge, CHARGES - 1), size]
        by_pair = rough.by_pair[fold]
        count = unsigned(0)
        before = masses[0]
        left = unsigned(proteome[place] - A)
        for bond in range(size - 1):
            site = unsigned(decoy_site(bond + 1, size) if decoy else bond + 1)
            right = unsigned(proteome[unsigned(place) + site] - A)
            ions = b_mz(before, 1), y_mz(before, mass, 1), b_mz(before, 2), y_mz(before, mass, 2)
            for series in range(SERIES):
                if series != B2 or highest_counted_charge(charge) == 2:
                    support = by_place[unsigned(bond), series] * by_pair[left, right, series]
                    mzs[count] = ions[series]
                    supports[count] = support
                    count += unsigned(support >= np.float32(LEAST_SUPPORT))
            before = before + masses[site]
            left = right
        for ion in range(count):
            rows[ion] = fragments.row_start[unsigned(matrix_bin(mzs[ion], fragments.dropped_bits))]
            supports[ion] = min(supports[ion], np.float32(1))
            prefetch(fragments.levels, rows[ion] + first_column)
        best = -np.inf
        for column in range(first_column, last_column + 1, LANES):
            total = multiply(spread(PRECURSOR_SUPPORT), load_from(screen.precursors.levels, in_ms1 + column))
            for ion in range(count):
                total = add(total, multiply(spread(supports[ion]), load_from(fragments.levels, rows[ion] + column)))
            by_support = multiply(spread(ODDS_PER_ROOT_SUPPORT / math.sqrt(LEVELS_PER_SUPPORT)), square_root(total))
            offset = add(load_from(eluting, column), spread(-index))
            best = max(best, largest(add(by_support, multiply(spread(-0.5 / variance), multiply(offset, offset)))))
        scores[at] = best + precursors.prior[at]


def rough_scores(
    index: PeptideIndex,
    sought: SoughtForms,
    precursors: Precursors,
    rough: RoughModels,
    spreads: tuple[float, float],
    screen: Screen,
) -> Array:
    """Log odds, or -inf for no chance. `spreads` are of the network's retention, and of the given one around that."""
    scores = np.full(len(precursors.form), -np.inf, np.float32)
    variances = (spreads[0] ** 2, spreads[1] ** 2)
    _score(index.proteome.letters, index.chemistry, sought, precursors, rough, variances, screen, scores)
    return scores
