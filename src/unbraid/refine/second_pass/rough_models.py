"""Tables that imitate the networks, well enough to tell which precursors are worth asking them about.

Each fold's tables are fitted to what that fold's networks say of a sample of the database, so they know no more of a
peptide than the networks do. No measurement enters.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from unbraid.models.charges import CHARGES
from unbraid.models.composition import TERMS, term_matrix
from unbraid.models.intensities import predict_heights
from unbraid.models.predictors import PeptideModels
from unbraid.models.residues import LETTERS, A
from unbraid.models.sequences import Sequences
from unbraid.models.slots import SERIES, SHORTEST_SPECIFIC, layout_of_slots
from unbraid.models.summed import corrected_predictions
from unbraid.peptides.columns import spell_out
from unbraid.peptides.forms import MAX_SLOTS, Picks
from unbraid.peptides.index import PeptideIndex
from unbraid.refine.second_pass.scan import IONS_SOUGHT, LOWEST_ION_SUPPORT
from unbraid.refine.second_pass.sought_forms import SoughtForms
from unbraid.runtime.kernels import Array
from unbraid.runtime.tasks import in_order
from unbraid.statistics.folds import FOLDS

SAMPLED_FORMS = 2000  # for each charge; a budget of time
ROUNDS = 3  # a budget of time
RIDGE = 1e-2
PRIOR_SUPPORT = 2.0  # draws the factor of a rare residue or length towards 1


class RoughModels(NamedTuple):
    """The first axis is the fold. A retention index is a sum of terms, and an ion's support a product of factors."""

    retention: Array  # weights of the terms in composition.py, with a constant in place of the network
    retention_spread: float  # of that index, around the network's
    by_place: Array  # [charge, length, bond, series]
    by_pair: Array  # [the letter before the bond, the letter after it, series]


def _sample(index: PeptideIndex, sought: SoughtForms, charges: list[int], mz_range: tuple[float, float]) -> Sequences:
    """Forms in a range of m/z, or any where those are few."""
    random = np.random.default_rng(0)
    rows = []
    for charge in charges:
        first, end = np.searchsorted(sought.forms.mass, np.array(mz_range) * charge)
        first, end = (first, end) if end - first >= SAMPLED_FORMS else (0, len(sought.fold))
        rows.append(random.integers(first, end, SAMPLED_FORMS))
    form = np.concatenate(rows)
    own_charge = np.repeat(charges, SAMPLED_FORMS)
    plain = np.zeros(len(form), np.int64)
    columns = (column[form].astype(np.int64) for column in sought.forms[1:])
    spelt = spell_out(index, Picks._make([*columns, plain, own_charge, np.zeros(len(form)), plain]))
    return Sequences(spelt.residue_start, spelt.letters, spelt.masses, own_charge.astype(np.int8), sought.fold[form])


def _retention_weights(sample: Sequences, index: Array) -> tuple[Array, Array]:
    """One fold's weights, and what they leave of each index."""
    terms = term_matrix(sample, np.ones(len(index)))
    weights = np.linalg.solve(terms.T @ terms + RIDGE * np.eye(TERMS), terms.T @ index).round(4)
    return weights, index - terms @ weights


def _supports(peptide: Array, heights: Array) -> Array:
    """As the scan gives them: to each peptide's highest ions, and by their height."""
    order = np.lexsort((-heights, peptide))
    highest = np.searchsorted(peptide, peptide)
    is_sought = np.arange(len(order)) - highest < IONS_SOUGHT
    supports = np.zeros(len(order))
    relative = heights[order] / heights[order[highest]]
    supports[order] = is_sought * (LOWEST_ION_SUPPORT + (1 - LOWEST_ION_SUPPORT) * relative)
    return supports


def _support_factors(sample: Sequences, heights: Array) -> list[Array]:
    """The two tables of one fold, by iterative proportional fitting.

    There is a factor for an ion's length, for the residues that it lacks, and for the letter on each side of its bond.
    """
    layout = layout_of_slots(sample.lengths)
    may_count = np.flatnonzero((layout[3] >= SHORTEST_SPECIFIC) & (heights > 0))
    peptide, bond, series, residues = (column[may_count] for column in layout)
    supports = _supports(peptide, heights[may_count])
    lengths = MAX_SLOTS * np.minimum(sample.charge[peptide], CHARGES - 1).astype(np.int64)
    left, right = (sample.letters[sample.start[peptide] + bond + side].astype(np.int64) - A for side in (0, 1))
    levels = [lengths + residues, lengths + sample.lengths[peptide] - residues, left, right]
    shapes = [(CHARGES, MAX_SLOTS, SERIES)] * 2 + [(LETTERS, SERIES)] * 2
    tables = [np.ones(shape).ravel() for shape in shapes]
    fitted = np.ones(len(supports))
    for _ in range(ROUNDS):
        for table, level in zip(tables, levels, strict=True):
            cell = level * SERIES + series
            prior = 1e-9 if table is tables[0] else PRIOR_SUPPORT
            fitted /= table[cell]
            given, expected = (np.bincount(cell, values, len(table)) for values in (supports, fitted))
            table[:] = (given + prior) / (expected + prior)
            fitted *= table[cell]
    # An ion that the sample never has is not looked for, or too long to matter.
    tables[0][np.bincount(levels[0] * SERIES + series, minlength=len(tables[0])) == 0] = 0
    by_ion, by_rest, by_left, by_right = (table.reshape(shape) for table, shape in zip(tables, shapes, strict=True))
    length = np.arange(2, MAX_SLOTS)
    row, bond, series, residues = layout_of_slots(length)
    by_place = np.zeros((CHARGES, MAX_SLOTS, MAX_SLOTS, SERIES), np.float32)
    by_place[:, length[row], bond, series] = by_ion[:, residues, series] * by_rest[:, length[row] - residues, series]
    return [by_place, (by_left[:, None] * by_right).astype(np.float32)]


def _fit_fold(models: PeptideModels, sample: Sequences, fold: int) -> list[Array]:
    """The weights of retention, the factors of an ion's support, and the errors of retention."""
    own = sample.take(np.arange(fold, len(sample.fold), FOLDS))
    own = own._replace(fold=np.full(len(own.fold), fold))
    weights, error = _retention_weights(own, corrected_predictions(models.retention, own.uncharged()))
    return [weights, *_support_factors(own, predict_heights(models.intensities, own)), error]


def fit_rough_models(
    index: PeptideIndex, sought: SoughtForms, models: PeptideModels, charges: list[int], mz_range: tuple[float, float]
) -> RoughModels:
    """`sought` has at least one form. `mz_range` is that of the run's confident matches."""
    sample = _sample(index, sought, charges, mz_range)
    *tables, errors = zip(*in_order(partial(_fit_fold, models, sample), range(FOLDS)), strict=True)
    weights, *factors = map(np.array, tables)
    return RoughModels(weights, round(float(np.std(np.concatenate(errors))), 4), *factors)
