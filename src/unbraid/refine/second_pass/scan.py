"""For each precursor that the screen leaves, find where its predicted fragments meet.

Every form and its decoy is treated alike, each by its own predictions. A precursor's strongest predicted ions are
looked up among a lane's features, inside its predicted time and mobility, and each feature votes on a small grid. The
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
from unbraid.peptides.digest import decoy_site
from unbraid.peptides.forms import MAX_SLOTS, Chemistry, accumulate
from unbraid.peptides.index import PeptideIndex
from unbraid.refine.second_pass.precursors import Precursors, read_later_residues, spell_precursor
from unbraid.refine.second_pass.sought_forms import SoughtForms
from unbraid.refine.second_pass.votes import BALLOT, MOST_BALLOTS, Expected, Grid, Votes, count_votes, gather_votes
from unbraid.runtime.kernels import Array, first_at_or_after, leaf, signed, unsigned

# Fitted on simulated runs, and checked on real slices.
IONS_SOUGHT, FEWEST_VOTES = 8, 2
PREDICTION_REACH, SHIFTED_SPREAD = 4.0, 2.0  # in deviations; how much worse a shifted form's time is predicted
PRECURSOR_VOTE, LOWEST_ION_VOTE = 0.6, 0.5
LOG_OFFSET = 64.0  # makes the log height of any ion that matters positive
SIGHTING = np.dtype([("score", "f4"), ("time", "f4"), ("mobility", "f4")])  # the score is in log odds


class Peptide(NamedTuple):
    """Room for the form or the decoy at hand."""

    letters: Array
    masses: Array
    prefix: Array
    logs: Array  # of its ions' predicted heights, by slot
    keys: Array  # the same, for `_strongest`
    chosen: Array
    state: Activations


class Lane(NamedTuple):
    grid: Grid
    eluting: Array  # [fold, column]: the retention index there
    fragments: Votes
    precursors: Votes


def eluting_by_column(gradient: Gradient, grid: Grid) -> Array:
    time = grid.begin + (np.arange(grid.columns) + 0.5) / grid.cells_per_second
    return np.array([np.interp(time, *curve) for curve in zip(gradient.times, gradient.indices, strict=True)])


@leaf
def _strongest(peptide: Peptide, size: int, top: float) -> int:
    """Put the slots of the highest specific ions in `chosen`, highest first, and return their number.

    A key is a height in fixed point with the slot in its lowest byte, so that each choice is a maximum, with no branch
    to mispredict.
    """
    keys, ions = peptide.keys, SERIES * (size - 1)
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
        peptide.chosen[count], ceiling = best & 255, best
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
    scale, own = predictors.mobility_scale, min(charge, CHARGES - 1)
    if not scale.spread[own] < np.inf:
        return 0.0, 1e6
    letters, masses = peptide.letters, peptide.masses
    predicted = corrected_prediction(predictors.models.mobility, fold, peptide.state, letters, masses, size, charge)
    line = scale.lines[fold, own, 0] + scale.lines[fold, own, 1] * math.log(mz / REFERENCE_MZ)
    return (MOBILITY_UNIT * predicted + line - grid.lowest) * grid.cells_per_log, scale.spread[own] * grid.cells_per_log


@leaf
def _fragment_votes(
    predictors: Predictors,
    votes: Votes,
    fold: int,
    peptide: Peptide,
    size: int,
    charge: int,
    limits: tuple[int, int, int, int],
    ballots: Array,
    count: int,
) -> int:
    mass = accumulate(peptide.masses, size, signed(0), peptide.prefix)
    top = log_heights(predictors.models.intensities, fold, peptide.state, size, charge, peptide.logs)
    for rank in range(_strongest(peptide, size, top)):
        slot = peptide.chosen[rank]
        height = math.exp(peptide.logs[slot] - peptide.logs[peptide.chosen[0]])
        mz = slot_mz(slot, peptide.prefix[bond_of(slot)], mass)
        vote = LOWEST_ION_VOTE + (1 - LOWEST_ION_VOTE) * height
        count = gather_votes(votes, mz, charge_of(slot), vote, limits, ballots, count, mass / charge + PROTON)
    return count


@leaf
def _scan(
    proteome: Array,
    chemistry: Chemistry,
    sought: SoughtForms,
    precursors: Precursors,
    predictors: Predictors,
    lane: Lane,
    room: tuple[Peptide, Array, Array],
    found: Array,
) -> None:
    grid, (peptide, ballots, cells) = lane.grid, room
    for at in range(len(found)):
        read_later_residues(proteome, sought, precursors, at)
        form, decoy, charge = signed(precursors.form[at]), signed(precursors.decoy[at]), signed(precursors.charge[at])
        fold, shift, index = sought.fold[form], sought.shift[form], np.float64(precursors.retention[at])
        mz, spread = sought.forms.mass[form] / charge + PROTON, predictors.gradient.spread
        spread *= SHIFTED_SPREAD if shift else 1.0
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
        from_ms1 = gather_votes(lane.precursors, mz, charge, PRECURSOR_VOTE, limits, ballots, signed(0), mz)
        if shift and not from_ms1:
            continue
        peptide.masses[decoy_site(signed(sought.site[form]), size) if decoy else sought.site[form]] += shift
        count = _fragment_votes(predictors, lane.fragments, fold, peptide, size, charge, limits, ballots, from_ms1)
        if count - from_ms1 >= FEWEST_VOTES:
            expected, out = Expected(index, spread, row, row_spread), found[at]
            votes, out.time, out.mobility = count_votes(ballots, count, cells, grid.rows, lane.eluting[fold], expected)
            out.score = votes + precursors.prior[at]


def scan_precursors(
    index: PeptideIndex, sought: SoughtForms, precursors: Precursors, predictors: Predictors, lane: Lane
) -> Array:
    """A SIGHTING for each precursor; its score is 0 where none is seen.

    A shifted form must show in MS1, and is sought further from its predicted time, which knows nothing of the shift.
    """
    letters, masses, slots = np.empty(MAX_SLOTS, np.uint8), np.empty(MAX_SLOTS), SERIES * MAX_SLOTS
    logs, keys, chosen = np.empty(slots, np.float32), np.empty(slots, np.int32), np.empty(IONS_SOUGHT, np.int64)
    peptide = Peptide(letters, masses, np.empty(MAX_SLOTS), logs, keys, chosen, new_activations())
    cells = np.zeros((lane.grid.columns + 2) * (lane.grid.rows + 2), np.float32)
    found, room = np.zeros(len(precursors.form), SIGHTING), (peptide, np.empty(MOST_BALLOTS, BALLOT), cells)
    _scan(index.proteome.letters, index.chemistry, sought, precursors, predictors, lane, room, found)
    return found
