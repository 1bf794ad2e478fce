"""The peptide-centric pass: for each precursor of the database, find where its predicted fragments meet.

Every form and its decoy is treated alike. A precursor's strongest predicted ions are looked up among a lane's features,
inside its predicted time and mobility, and each feature votes on a small grid. The best cell, with the precursor's
prior odds, is its score. The best-scoring precursors become candidates.
"""

import math

import numpy as np

from unbraid.chemistry.masses import PROTON
from unbraid.models.coordinates import CHARGES, MOST_TERMS, Coordinates, charge_class, describe
from unbraid.models.intensities import FACTORS, bond_levels, predict
from unbraid.models.motif import motif_odds
from unbraid.models.slots import SHORTEST_SPECIFIC
from unbraid.peptides.digest import HAS_DECOY, decoy_site
from unbraid.peptides.forms import MAX_SLOTS, Chemistry, accumulate, weigh
from unbraid.refine.second_pass.sought_forms import SoughtForms
from unbraid.refine.second_pass.votes import BALLOT, MOST_BALLOTS, Expected, Grid, Votes, count_votes, gather_votes
from unbraid.runtime.kernels import Array, kernel, leaf, signed, unsigned

IONS_SOUGHT = 8
PREDICTION_REACH, RAREST_CHARGE = 3.0, 0.02
LEAST_PRIOR = -3.0  # a precursor with lower log odds than this is left to the search
SIGHTING = np.dtype([("score", "f4"), ("time", "f4"), ("mobility", "f4")])  # the score is in log odds


@leaf
def _time_of(model: Coordinates, fold: int, index: float) -> float:
    """When a retention index elutes; beyond the known part of the gradient, infinitely early or late."""
    if not model.indices[fold, 0] < index < model.indices[fold, -1]:
        return -1e8 if index <= model.indices[fold, 0] else 1e8
    knot = 1
    while model.indices[fold, knot] < index:
        knot += 1
    share = (index - model.indices[fold, knot - 1]) / (model.indices[fold, knot] - model.indices[fold, knot - 1])
    return model.times[fold, knot - 1] + share * (model.times[fold, knot] - model.times[fold, knot - 1])


@kernel
def _retention_indices(model: Coordinates, grid: Grid) -> Array:
    """The index that elutes in each column, by fold; level beyond the known part of the gradient."""
    eluting = np.empty((len(model.times), grid.columns))
    for fold in range(len(eluting)):
        times, indices, knot = model.times[fold], model.indices[fold], 1
        for column in range(grid.columns):
            time = grid.begin + (column + 0.5) / grid.cells_per_second
            while knot < len(times) - 1 and times[knot] < time:
                knot += 1
            share = min(max((time - times[knot - 1]) / (times[knot] - times[knot - 1]), 0.0), 1.0)
            eluting[fold, column] = indices[knot - 1] + share * (indices[knot] - indices[knot - 1])
    return eluting


@leaf
def _strongest(packed: Array, size: int, chosen: Array) -> int:
    """The slots of the highest ions of at least SHORTEST_SPECIFIC residues, highest first.

    `packed` holds the heights' bits, whose lowest are replaced by the slot, so that each choice is a maximum,
    with no branch to mispredict.
    """
    ions = 4 * (size - 1)
    for ion in range(ions):
        packed[ion] = packed[ion] & ~255 | ion
    for short in range(SHORTEST_SPECIFIC - 1):
        packed[4 * short] = packed[ions - 4 * short - 3] = 0
    ceiling = np.int32(2**31 - 1)
    for count in range(len(chosen)):
        best = np.int32(0)
        for ion in range(ions):
            best = max(best, packed[unsigned(ion)] if packed[unsigned(ion)] < ceiling else np.int32(0))
        if best < 256:
            return count
        chosen[count], ceiling = best & 255, best
    return len(chosen)


@kernel
def scan_forms(
    proteome: Array,
    chemistry: Chemistry,
    sought: SoughtForms,
    charge: int,
    model: Coordinates,
    factors: Array,
    motif: Array,
    grid: Grid,
    fragments: Votes,
    precursors: Votes,
) -> Array:
    """Log odds, time and mobility, by form and then target or decoy, of the forms at one charge; 0 where none is seen.

    A shifted form must show in MS1, and is sought further from its predicted time, which knows nothing of the shift.
    """
    forms, shift, shift_site, fold, prior, lowest_odds, by_motif = sought
    found = np.zeros((len(fold), 2), SIGHTING)
    target, masses, prefix, letters = (
        np.empty(MAX_SLOTS),
        np.empty(MAX_SLOTS),
        np.empty(MAX_SLOTS),
        np.empty(MAX_SLOTS, np.uint8),
    )
    terms, values = np.empty(MOST_TERMS, np.int64), np.empty(MOST_TERMS)
    levels, heights = np.empty((MAX_SLOTS, FACTORS), np.int32), np.empty(4 * MAX_SLOTS, np.float32)
    bits = heights.view(np.int32)
    chosen, ballots = np.empty(IONS_SOUGHT, np.int64), np.empty(MOST_BALLOTS, BALLOT)
    cells, z = np.zeros((grid.columns + 2) * (grid.rows + 2), np.float32), min(charge, CHARGES - 1)
    eluting = _retention_indices(model, grid)
    for form in range(len(fold)):
        if prior[form] < LEAST_PRIOR:
            continue
        place, size, own = signed(forms.position[form]), signed(forms.length[form]), fold[form]
        basic, length_class = charge_class(proteome, place, size)
        share = model.charge_share[own, basic, length_class, z]
        odds = prior[form] + math.log(share)
        if share < RAREST_CHARGE or odds < LEAST_PRIOR:
            continue
        # A decoy keeps the residues and both ends, so it has its target's time and mobility.
        weigh(chemistry, proteome, place, size, forms.mods[form], target)
        mz, index = forms.mass[form] / charge + PROTON, 0.0
        drift = model.mobility_lines[own, z, 0] + model.mobility_lines[own, z, 1] * math.log(mz / 700)
        for term in range(describe(proteome, place, target, signed(0), size, terms, values)):
            index += model.retention[own, terms[term]] * values[term]
            drift += model.mobility[own, terms[term]] * values[term]
        if model.is_gradient:
            index = min(max(index, model.indices[own, 0]), model.indices[own, -1])
        row, row_spread = (drift - grid.lowest) * grid.cells_per_log, model.mobility_spread[z] * grid.cells_per_log
        expected = Expected(index, model.retention_spread * (1.5 if shift[form] else 1.0), row, row_spread)
        reach, row_reach = PREDICTION_REACH * expected.retention_spread, PREDICTION_REACH * row_spread
        early, late = _time_of(model, own, index - reach), _time_of(model, own, index + reach)
        limits = (
            int((early - grid.begin) * grid.cells_per_second),
            int((late - grid.begin) * grid.cells_per_second),
            math.floor(row - row_reach),
            math.floor(row + row_reach),
        )
        if limits[0] >= grid.columns or limits[1] < 0 or limits[2] >= grid.rows or limits[3] < 0:
            continue
        from_ms1 = gather_votes(precursors, mz, charge, 0.6, limits, ballots, 0)
        if shift[form] and not from_ms1:
            continue
        target[shift_site[form]] += shift[form]
        for decoy in range(2 if forms.flags[form] & HAS_DECOY else 1):
            own_odds = motif_odds(motif, own, proteome, place, size, decoy) if by_motif else 0.0
            if own_odds < lowest_odds:
                continue
            for site in range(size):
                source = decoy_site(site, size) if decoy else site
                letters[site], masses[site] = proteome[place + source], target[source]
            mass, count = accumulate(masses, size, signed(0), prefix), from_ms1
            bond_levels(letters, masses, signed(0), size, charge, levels)
            predict(factors, own, levels, size, charge, heights)
            for place_in_list in range(_strongest(bits, size, chosen)):
                ion = chosen[place_in_list]
                ion_charge = 1 + (ion >> 1 & 1)
                ion_mz = (mass - prefix[ion >> 2] if ion & 1 else prefix[ion >> 2]) / ion_charge + PROTON
                count = gather_votes(
                    fragments, ion_mz, ion_charge, 0.5 + 0.5 * heights[ion] / heights[chosen[0]], limits, ballots, count
                )
            if count - from_ms1 >= 2:
                votes, time, mobility = count_votes(ballots, count, cells, grid.rows, eluting[own], expected)
                out = found[form, decoy]
                out.score, out.time, out.mobility = odds + own_odds + votes, time, mobility
    return found
