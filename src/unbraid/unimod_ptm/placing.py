"""Moving each modification of a candidate to its best site, with a name for its shift."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.evidence.ptmrs import (
    WINDOWS,
    RankedPeaks,
    binomial_score,
    chance_of,
    isoform_scores,
    match_isoform,
    ranked,
    tempered_shares,
)
from unbraid.models.slots import SERIES
from unbraid.peptides.forms import FIRST, LAST, RESIDUE, Chemistry, is_blocked, site_of
from unbraid.runtime.kernels import Array, first_at_or_after, kernel, leaf, signed
from unbraid.statistics.tempering import TEMPERINGS
from unbraid.unimod_ptm.catalogue import Names

MOST_MODS = 6  # the highest --max-variable-mods, and a shift
# In place of a rule.
SHIFT = -1
UNUSED = -2
# The constants below are empirical, set on simulated runs and checked on real slices.
UNNAMED_PRIOR = 3e-4  # on the scale of the catalogue's priors, where a common modification has 1
SEARCHED_SITE = 1e-6  # breaks a tie for the site that refine has weighed, by predicted heights too
MASS_FIT_FALL = 4  # a name's weight falls by e to this power at the edge of a shift's reach
SAME_DELTA = 1e-4  # Da; two rules that differ less put the same atoms on a peptide
# A second isomer needs this many ions that the first does not explain, this -ln P for them, and this share of height.
ISOMER_IONS = 3
ISOMER_SCORE = 9.0
ISOMER_HEIGHT = 0.08
ISOMER_PRIOR_GAP = 0.1  # and a site whose log prior is at most this far below the first's


class Modified(NamedTuple):
    """Candidates whose modifications are placed; row i of `rule` and `slot` lists those of candidate i."""

    start: Array  # candidate i has the residues letters[start[i]:start[i + 1]]
    letters: Array
    charge: Array
    flags: Array  # as in the peptide index
    rule: Array  # (candidates, MOST_MODS) a variable modification's number, SHIFT or UNUSED
    slot: Array  # (candidates, MOST_MODS) 0 is the N-terminus, then come the residues, and last the C-terminus
    shift: Array  # in Da, or 0
    reach: Array  # how far off the shift may be, in Da
    is_variant: Array  # whether the shift was sought as a substitution, and so stays one
    spectrum: Array  # the number of its peak list
    teaches: Array  # whether it is confident enough to calibrate by


class Placed(NamedTuple):
    """The second axis is the isomer; a probability of -1 says that there is no second."""

    slot: Array  # (candidates, 2, MOST_MODS)
    rule: Array  # of the same shape
    probability: Array  # the same, with a last axis for TEMPERINGS
    entry: Array  # (candidates, 2) of the shift's name, or -1
    on_real_site: Array  # (candidates, TEMPERINGS) for `calibrated_tempering`; 0 for one that teaches nothing


class Moves(NamedTuple):
    """The places that one modification could take while the others stay."""

    slot: Array
    rule: Array  # UNUSED on a decoy residue, which cannot carry it
    log_prior: Array
    sought: Array  # this and the next are as `isoform_scores` takes them
    matched: Array


class Tables(NamedTuple):
    chemistry: Chemistry
    rule_loss: Array  # [rule, letter]
    names: Names
    plain_mass: Array  # by letter


@leaf
def fixed_delta(tables: Tables, kind: int, letter: int) -> float:
    """What a named shift takes the place of."""
    residue = tables.plain_mass[letter] + tables.chemistry.inside_mass[0, kind, letter] if kind == RESIDUE else 0.0
    return tables.chemistry.fixed_mass[kind, letter] - residue


@leaf
def _site(peptides: Modified, row: int, slot: int) -> tuple[int, int]:
    """A slot's kind and letter."""
    kind, site = site_of(slot, peptides.start[row + 1] - peptides.start[row])
    return kind, peptides.letters[peptides.start[row] + site]


@leaf
def _best_name(tables: Tables, peptides: Modified, row: int, slot: int) -> tuple[int, float]:
    """The entry that best fits a shift on a slot, or -1, and its weight: the prior times the fit of its mass."""
    names = tables.names
    kind, letter = _site(peptides, row, slot)
    total = peptides.shift[row] + fixed_delta(tables, kind, letter)
    reach = peptides.reach[row]
    is_free = not peptides.is_variant[row]
    low = first_at_or_after(names.mass, signed(0), len(names.mass), total - reach)
    best = -1
    weight = UNNAMED_PRIOR * (kind == RESIDUE and is_free)
    while low < len(names.mass) and names.mass[low] <= total + reach:
        if names.kind[low] == kind and names.letter[low] == letter and (is_free or names.new_letter[low] > 0):
            fit = names.prior[low] * math.exp(-MASS_FIT_FALL * ((names.mass[low] - total) / reach) ** 2)
            if fit > weight:
                best = low
                weight = fit
        low += 1
    return best, weight


@leaf
def _shift_name(tables: Tables, peptides: Modified, row: int, slot: int) -> tuple[int, float]:
    """As `_best_name`. No shift is named for an end residue where it would have stopped the enzyme."""
    entry, weight = _best_name(tables, peptides, row, slot)
    at_end = entry >= 0 and (slot == 1 or slot == peptides.start[row + 1] - peptides.start[row])
    if at_end and tables.names.blocked_ends[entry, FIRST if slot == 1 else LAST]:
        return -1, UNNAMED_PRIOR
    return entry, weight


@leaf
def _delta(tables: Tables, peptides: Modified, row: int, mod: int) -> float:
    """The mass that a modification adds, wherever it is put."""
    if peptides.rule[row, mod] == SHIFT:
        return peptides.shift[row]
    kind, letter = _site(peptides, row, peptides.slot[row, mod])
    return tables.chemistry.delta[peptides.rule[row, mod], kind, letter]


@leaf
def _rule_at(tables: Tables, peptides: Modified, row: int, mod: int, slot: int) -> int:
    """A variable modification may move to any slot where some rule adds its mass. UNUSED if none does."""
    searched = peptides.rule[row, mod]
    if searched == SHIFT or slot == peptides.slot[row, mod]:
        return searched
    chemistry = tables.chemistry
    size = peptides.start[row + 1] - peptides.start[row]
    kind, letter = _site(peptides, row, slot)
    delta = _delta(tables, peptides, row, mod)
    flags = signed(peptides.flags[row])
    for step in range(len(chemistry.needs)):
        rule = (searched + step) % len(chemistry.needs)
        adds_it = abs(chemistry.delta[rule, kind, letter] - delta) < SAME_DELTA
        is_allowed = flags & chemistry.needs[rule] == chemistry.needs[rule]
        if adds_it and is_allowed and not is_blocked(chemistry, rule, slot, size, letter, flags):
            return rule
    return UNUSED


@leaf
def _loss(tables: Tables, peptides: Modified, row: int, mod: int, slot: int) -> float:
    """On a decoy residue a modification loses what it does where the search had it, so that it has as many ions."""
    rule = _rule_at(tables, peptides, row, mod, slot)
    if rule == SHIFT:
        entry = _best_name(tables, peptides, row, slot)[0]
        return tables.names.loss[entry] if entry >= 0 else 0.0
    if rule == UNUSED:
        return tables.rule_loss[peptides.rule[row, mod], _site(peptides, row, peptides.slot[row, mod])[1]]
    return tables.rule_loss[rule, _site(peptides, row, slot)[1]]


@leaf
def _weigh_isoform(tables: Tables, peptides: Modified, row: int, slots: Array, masses: Array, losses: Array) -> None:
    size = len(masses)
    for site in range(size):
        masses[site] = 0.0
        losses[site] = 0.0
    for slot in range(size + 2):
        kind, letter = _site(peptides, row, slot)
        masses[site_of(slot, size)[1]] += tables.chemistry.fixed_mass[kind, letter]
    for mod in range(MOST_MODS):
        if peptides.rule[row, mod] != UNUSED:
            site = site_of(slots[mod], size)[1]
            masses[site] += _delta(tables, peptides, row, mod)
            losses[site] = max(losses[site], _loss(tables, peptides, row, mod, slots[mod]))


@kernel
def _moves(
    tables: Tables, peptides: Modified, row: int, slots: Array, mod: int, spectrum: RankedPeaks, with_decoys: bool
) -> Moves:
    size = peptides.start[row + 1] - peptides.start[row]
    trial = slots.copy()
    options = np.empty(size + 2, np.int64)
    rules = np.empty(size + 2, np.int64)
    log_prior = np.empty(size + 2)
    sought = np.zeros((size + 2, WINDOWS), np.int64)
    matched = np.zeros((size + 2, len(spectrum.mz)), np.bool_)
    masses = np.empty(size)
    losses = np.empty(size)
    count = 0
    for slot in range(size + 2):
        rule = _rule_at(tables, peptides, row, mod, slot)
        is_option = rule != UNUSED or (with_decoys and 0 < slot <= size)
        prior = _shift_name(tables, peptides, row, slot)[1] if rule == SHIFT else 1.0 * is_option
        for other in range(MOST_MODS):
            prior *= other == mod or peptides.rule[row, other] == UNUSED or slots[other] != slot
        if prior > 0:
            trial[mod] = slot
            options[count] = slot
            rules[count] = rule
            log_prior[count] = math.log(prior) + SEARCHED_SITE * (slot == peptides.slot[row, mod])
            _weigh_isoform(tables, peptides, row, trial, masses, losses)
            match_isoform(spectrum, masses, losses, peptides.charge[row], sought[count], matched[count])
            count += 1
    return Moves(options[:count], rules[:count], log_prior[:count], sought[:count], matched[:count])


@kernel
def _best_move(moves: Moves, spectrum: RankedPeaks, matched: Array, probability: Array) -> int:
    """Fills in its `probability`. Moves that no ion tells apart, as a terminus and its residue, share theirs."""
    score = isoform_scores(spectrum, moves.sought, matched)
    best = signed(np.argmax(moves.log_prior + score))
    tempered_shares(np.arange(len(score)) == best, moves.log_prior, score, probability)
    return best


@leaf
def _stands_alone(spectrum: RankedPeaks, own: Array, other: Array, trials: int) -> bool:
    """Whether the peaks that only one isoform matches are too many, and too high, for chance."""
    count = 0
    height = 0.0
    shared = 0.0
    for peak in range(len(own)):
        count += own[peak] and not other[peak]
        height += spectrum.intensity[peak] * (own[peak] and not other[peak])
        shared += spectrum.intensity[peak] * (other[peak] and not own[peak])
    low = spectrum.mz[0]
    high = spectrum.mz[-1] + 1
    chance = chance_of(len(own), 0.5 * (low + high), high - low, spectrum.tolerance)
    return (
        count >= ISOMER_IONS
        and height >= ISOMER_HEIGHT * shared
        and binomial_score(count, trials, chance) >= ISOMER_SCORE
    )


@kernel
def _second_isomer(moves: Moves, best: int, spectrum: RankedPeaks, probability: Array) -> int:
    """An isomer that elutes with the best shows as a move that the peaks left over decide. -1 if there is none."""
    other = _best_move(moves, spectrum, moves.matched & ~moves.matched[best], probability)
    trials = SERIES * abs(moves.slot[other] - moves.slot[best])
    if (
        moves.log_prior[other] >= moves.log_prior[best] - ISOMER_PRIOR_GAP
        and _stands_alone(spectrum, moves.matched[other], moves.matched[best], trials)
        and _stands_alone(spectrum, moves.matched[best], moves.matched[other], trials)
    ):
        return other
    probability[:] = -1.0
    return -1


@kernel
def _place(tables: Tables, peptides: Modified, row: int, spectrum: RankedPeaks, placed: Placed) -> None:
    slots = placed.slot[row, 0]
    mods = (peptides.rule[row] != UNUSED).sum()
    for turn in range(2 * mods if mods > 1 else mods):
        mod = turn % mods
        moves = _moves(tables, peptides, row, slots, mod, spectrum, False)
        placed.probability[row, 0, mod] = 0.0
        if len(moves.slot) == 0:
            continue
        best = _best_move(moves, spectrum, moves.matched, placed.probability[row, 0, mod])
        slots[mod] = moves.slot[best]
        placed.rule[row, 0, mod] = moves.rule[best]
        if mods == 1 and len(moves.slot) > 1 and len(spectrum.mz):
            other = _second_isomer(moves, best, spectrum, placed.probability[row, 1, mod])
            placed.slot[row, 1, mod] = moves.slot[other]
            placed.rule[row, 1, mod] = moves.rule[other]
    for isomer in range(2):
        if mods and peptides.rule[row, mods - 1] == SHIFT:
            placed.entry[row, isomer] = _shift_name(tables, peptides, row, placed.slot[row, isomer, mods - 1])[0]
    if peptides.teaches[row] and peptides.rule[row, 0] >= 0:
        moves = _moves(tables, peptides, row, slots, signed(0), spectrum, True)
        score = isoform_scores(spectrum, moves.sought, moves.matched)
        tempered_shares(moves.rule != UNUSED, moves.log_prior, score, placed.on_real_site[row])


@kernel
def _place_each(
    tables: Tables, peptides: Modified, start: Array, mz: Array, intensity: Array, tolerance: float, placed: Placed
) -> None:
    for row in range(len(peptides.charge)):
        first = start[peptides.spectrum[row]]
        end = start[peptides.spectrum[row] + 1]
        _place(tables, peptides, row, ranked(mz[first:end], intensity[first:end], tolerance), placed)


def place_modifications(
    tables: Tables, peptides: Modified, start: Array, mz: Array, intensity: Array, tolerance: float
) -> Placed:
    """Each modification moves in turn, twice over, and its probability is that of its site among its possible moves.

    Peak list i is mz[start[i]:start[i + 1]], rising, with `intensity` beside it. `tolerance` is a share of the m/z.

    A phosphate in AS(ph)GTK can take slot 2 (S) or slot 4 (T), which only b2, b3, y2 and y3 tell apart. If the two
    isoforms score 30 and 42, it moves to T, with a probability of 1 / (1 + exp(-tempering · 12)). If the peaks that T
    leaves unexplained speak as clearly for S, both are reported, as isomers that elute together.
    """
    count = len(peptides.charge)
    placed = Placed(
        slot=peptides.slot[:, None].repeat(2, axis=1),
        rule=peptides.rule[:, None].repeat(2, axis=1),
        probability=np.full((count, 2, MOST_MODS, len(TEMPERINGS)), -1.0),
        entry=np.full((count, 2), -1),
        on_real_site=np.zeros((count, len(TEMPERINGS))),
    )
    _place_each(tables, peptides, start, mz, intensity, tolerance, placed)
    return placed._replace(probability=placed.probability.astype(np.float32))
