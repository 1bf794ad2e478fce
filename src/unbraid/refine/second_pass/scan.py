"""For each precursor that the screen leaves, find where its predicted fragments meet.

Every form and its decoy is treated alike, each by its own predictions. A precursor's strongest predicted ions are
looked up among a lane's features, inside its predicted time and mobility, and the hits are summed on a small grid. The
best cell, with the precursor's prior odds, is its score. The best-scoring precursors become candidates.
"""

import math
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.masses import PROTON
from unbraid.models.charges import CHARGES
from unbraid.models.intensities import log_heights
from unbraid.models.predictors import Predictors
from unbraid.models.residues import encode
from unbraid.models.retention import Gradient
from unbraid.models.site_network import Activations, new_activations
from unbraid.models.slots import SERIES, bond_of, charge_of, is_specific, slot_mz
from unbraid.models.summed import MOBILITY_UNIT, REFERENCE_MZ, corrected_prediction
from unbraid.peptides.forms import MAX_SLOTS, Chemistry, accumulate
from unbraid.peptides.index import PeptideIndex
from unbraid.refine.second_pass.hits import HIT, MOST_HITS, BinnedFeatures, Expected, Grid, best_cell, gather_hits
from unbraid.refine.second_pass.precursors import Precursors, read_later_residues, spell_precursor
from unbraid.refine.second_pass.sought_forms import SoughtForms
from unbraid.runtime.kernels import Array, first_at_or_after, leaf, signed, unsigned

# Fitted on simulated runs, and checked on real slices.
IONS_SOUGHT = 8
FEWEST_HITS = 2
PREDICTION_REACH = 4.0  # in deviations
PRECURSOR_SUPPORT = 0.6
LOWEST_ION_SUPPORT = 0.5
LOG_OFFSET = 64.0  # makes the log height of any ion that matters positive
BEST_PLACE = np.dtype([("score", "f4"), ("time", "f4"), ("mobility", "f4")])  # the score is in log odds


class Peptide(NamedTuple):
    """Room for the form or the decoy at hand."""

    letters: Array
    masses: Array
    prefix: Array
    logs: Array  # of its ions' predicted heights, by slot
    keys: Array  # the same, for `_strongest`
    chosen: Array
    state: Activations


class BinnedLane(NamedTuple):
    grid: Grid
    eluting: Array  # [fold, column]: the retention index there
    fragments: BinnedFeatures
    precursors: BinnedFeatures


def eluting_by_column(gradient: Gradient, grid: Grid) -> Array:
    time = grid.begin + (np.arange(grid.columns) + 0.5) / grid.cells_per_second
    return np.array([np.interp(time, *curve) for curve in zip(gradient.times, gradient.indices, strict=True)])


@leaf
def _strongest(peptide: Peptide, size: int, top: float) -> int:
    """Put the slots of the highest specific ions in `chosen`, highest first, and return their number.

    A key is a height in fixed point with the slot in its lowest byte, so that each choice is a maximum, with no branch
    to mispredict.
    """
    keys = peptide.keys
    ions = SERIES * (size - 1)
    for slot in range(ions):
        level = signed(max(peptide.logs[slot] - top + LOG_OFFSET, 0.0) * 2.0**16)
        keys[slot] = level << 8 | slot if is_specific(slot, size) else 0
    ceiling = np.int32(2**31 - 1)
    for count in range(len(peptide.chosen)):
        best = np.int32(0)
        for slot in range(ions):
            best = max(best, keys[unsigned(slot)] if keys[unsigned(slot)] < ceiling else np.int32(0))
        if best < 256:
            return count
        peptide.chosen[count] = best & 255
        ceiling = best
    return len(peptide.chosen)


@leaf
def columns_around(eluting: Array, index: float, reach: float) -> tuple[int, int]:
    """The first and the last column in which a retention index may elute; none where the first is the greater."""
    first = first_at_or_after(eluting, signed(0), len(eluting), index - reach)
    return first, first_at_or_after(eluting, signed(0), len(eluting), index + reach) - 1


@leaf
def _expected_row(
    predictors: Predictors, grid: Grid, fold: int, peptide: Peptide, size: int, charge: int, mz: float
) -> tuple[float, float]:
    """Where on the grid a precursor's mobility is predicted, and the deviation of that, in rows."""
    scale = predictors.mobility_scale
    own = min(charge, CHARGES - 1)
    if not scale.spread[own] < np.inf:
        return 0.0, 1e6
    letters = peptide.letters
    masses = peptide.masses
    predicted = corrected_prediction(predictors.models.mobility, fold, peptide.state, letters, masses, size, charge)
    line = scale.lines[fold, own, 0] + scale.lines[fold, own, 1] * math.log(mz / REFERENCE_MZ)
    return (MOBILITY_UNIT * predicted + line - grid.lowest) * grid.cells_per_log, scale.spread[own] * grid.cells_per_log


@leaf
def _fragment_hits(
    predictors: Predictors,
    binned: BinnedFeatures,
    fold: int,
    peptide: Peptide,
    size: int,
    charge: int,
    limits: tuple[int, int, int, int],
    hits: Array,
    count: int,
) -> int:
    mass = accumulate(peptide.masses, size, signed(0), peptide.prefix)
    top = log_heights(predictors.models.intensities, fold, peptide.state, size, charge, peptide.logs)
    for rank in range(_strongest(peptide, size, top)):
        slot = peptide.chosen[rank]
        height = math.exp(peptide.logs[slot] - peptide.logs[peptide.chosen[0]])
        mz = slot_mz(slot, peptide.prefix[bond_of(slot)], mass)
        support = LOWEST_ION_SUPPORT + (1 - LOWEST_ION_SUPPORT) * height
        count = gather_hits(binned, mz, charge_of(slot), support, limits, hits, count, mass / charge + PROTON)
    return count


@leaf
def _scan(
    proteome: Array,
    chemistry: Chemistry,
    sought: SoughtForms,
    precursors: Precursors,
    predictors: Predictors,
    lane: BinnedLane,
    buffers: tuple[Peptide, Array, Array],
    found: Array,
) -> None:
    grid = lane.grid
    peptide, hits, cells = buffers
    for at in range(len(found)):
        read_later_residues(proteome, sought, precursors, at)
        form = signed(precursors.form[at])
        decoy = signed(precursors.decoy[at])
        charge = signed(precursors.charge[at])
        fold = sought.fold[form]
        index = np.float64(precursors.retention[at])
        mz = sought.forms.mass[form] / charge + PROTON
        spread = predictors.gradient.spread
        first_column, last_column = columns_around(lane.eluting[fold], index, PREDICTION_REACH * spread)
        if first_column > last_column:
            continue
        size = spell_precursor(proteome, chemistry, sought, form, decoy, peptide.letters, peptide.masses)
        encode(peptide.letters, peptide.masses, signed(0), size, peptide.state.tokens)
        row, row_spread = _expected_row(predictors, grid, fold, peptide, size, charge, mz)
        row_reach = PREDICTION_REACH * row_spread
        limits = first_column, last_column, math.floor(row - row_reach), math.floor(row + row_reach)
        if limits[2] >= grid.rows or limits[3] < 0:
            continue
        from_ms1 = gather_hits(lane.precursors, mz, charge, PRECURSOR_SUPPORT, limits, hits, signed(0), mz)
        count = _fragment_hits(predictors, lane.fragments, fold, peptide, size, charge, limits, hits, from_ms1)
        if count - from_ms1 >= FEWEST_HITS:
            expected = Expected(index, spread, row, row_spread)
            out = found[at]
            supports, out.time, out.mobility = best_cell(hits, count, cells, grid.rows, lane.eluting[fold], expected)
            out.score = supports + precursors.prior[at]


def scan_precursors(
    index: PeptideIndex, sought: SoughtForms, precursors: Precursors, predictors: Predictors, lane: BinnedLane
) -> Array:
    """A BEST_PLACE for each precursor; its score is 0 where none is seen.

    A shifted form must show in MS1, and is sought further from its predicted time, which knows nothing of the shift.
    """
    letters = np.empty(MAX_SLOTS, np.uint8)
    masses = np.empty(MAX_SLOTS)
    slots = SERIES * MAX_SLOTS
    logs = np.empty(slots, np.float32)
    keys = np.empty(slots, np.int32)
    chosen = np.empty(IONS_SOUGHT, np.int64)
    peptide = Peptide(letters, masses, np.empty(MAX_SLOTS), logs, keys, chosen, new_activations())
    cells = np.zeros((lane.grid.columns + 2) * (lane.grid.rows + 2), np.float32)
    found = np.zeros(len(precursors.form), BEST_PLACE)
    buffers = (peptide, np.empty(MOST_HITS, HIT), cells)
    _scan(index.proteome.letters, index.chemistry, sought, precursors, predictors, lane, buffers, found)
    return found
