"""Moving each modification of a candidate to its best site, with a name for its shift."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.models.slots import SERIES
from unbraid.peptides.forms import FIRST, LAST, MAX_SLOTS, RESIDUE, Chemistry, is_blocked, site_of
from unbraid.runtime.kernels import Array, first_at_or_after, kernel, leaf, signed
from unbraid.unimod_ptm.catalogue import Names
from unbraid.unimod_ptm.ptmrs import (
    WINDOWS,
    RankedPeaks,
    binomial_score,
    chance_of,
    isoform_scores,
    match_isoform,
    ranked,
)

MOST_MODS = 6  # the highest --max-variable-mods, and a shift
# In place of a rule.
SHIFT = -1
UNUSED = -2
# The constants below are empirical, set on simulated runs and checked on real slices.
UNNAMED_PRIOR = 3e-4  # on the scale of the catalogue's priors, where a common modification has 1
MASS_FIT_FALL = 4  # a name's weight falls by e to this power at the edge of a shift's reach
# The binomial takes ions for independent and other peaks for random. In a pseudo-spectrum they are neither, so its
# log odds are scaled down, far enough that one site-determining ion alone seldom reaches a probability of 0.75.
TEMPERING = 0.25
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
    rule: Array  # (candidates, MOST_MODS) a variable modification's number, SHIFT or UNUSED
    slot: Array  # (candidates, MOST_MODS) 0 is the N-terminus, then come the residues, and last the C-terminus
    shift: Array  # in Da, or 0
    reach: Array  # how far off the shift may be, in Da
    spectrum: Array  # the number of its peak list


class Placed(NamedTuple):
    """The second axis is the isomer; a probability of -1 says that there is no second."""

    slot: Array  # (candidates, 2, MOST_MODS)
    probability: Array  # of the same shape
    entry: Array  # (candidates, 2) of the shift's name, or -1


class Tables(NamedTuple):
    chemistry: Chemistry
    rule_loss: Array  # [rule, letter]
    names: Names
    plain_mass: Array  # by letter


@leaf
def fixed_delta(tables: Tables, kind: int, letter: int) -> float:
    return tables.chemistry.fixed_mass[kind, letter] - (tables.plain_mass[letter] if kind == RESIDUE else 0.0)


@leaf
def best_name(tables: Tables, kind: int, letter: int, shift: float, reach: float) -> tuple[int, float]:
    """The entry that best fits a shift on a site, or -1, and its weight: the prior times the fit of its mass."""
    names = tables.names
    total = shift + fixed_delta(tables, kind, letter)
    low = first_at_or_after(names.mass, signed(0), len(names.mass), total - reach)
    best = -1
    weight = UNNAMED_PRIOR * (kind == RESIDUE)
    while low < len(names.mass) and names.mass[low] <= total + reach:
        if names.kind[low] == kind and names.letter[low] == letter:
            fit = names.prior[low] * math.exp(-MASS_FIT_FALL * ((names.mass[low] - total) / reach) ** 2)
            if fit > weight:
                best = low
                weight = fit
        low += 1
    return best, weight


@leaf
def _prior(tables: Tables, peptides: Modified, row: int, rule: int, slot: int, home: int) -> tuple[int, float]:
    """A variable modification on a terminus stays at `home`; one on a residue may move to any that its rule allows.

    None moves to, and no shift is named for, an end residue where it would have stopped the enzyme.
    """
    size = peptides.start[row + 1] - peptides.start[row]
    kind, site = site_of(slot, size)
    letter = peptides.letters[peptides.start[row] + site]
    if rule == SHIFT:
        entry, weight = best_name(tables, kind, letter, peptides.shift[row], peptides.reach[row])
        at_end = entry >= 0 and (slot == 1 or slot == size)
        if at_end and tables.names.blocked_ends[entry, FIRST if slot == 1 else LAST]:
            return -1, UNNAMED_PRIOR
        return entry, weight
    movable = (
        kind == RESIDUE
        and site_of(home, size)[0] == RESIDUE
        and not np.isnan(tables.chemistry.delta[rule, kind, letter])
        and not is_blocked(tables.chemistry, rule, slot, size, letter, signed(0))
    )
    return -1, 1.0 if slot == home or movable else 0.0


@leaf
def _weigh_isoform(tables: Tables, peptides: Modified, row: int, slots: Array, masses: Array, losses: Array) -> None:
    letters = peptides.letters[peptides.start[row] : peptides.start[row + 1]]
    size = len(masses)
    for site in range(size):
        masses[site] = 0.0
        losses[site] = 0.0
    for slot in range(size + 2):
        kind, site = site_of(slot, size)
        masses[site] += tables.chemistry.fixed_mass[kind, letters[site]]
    for mod in range(MOST_MODS):
        rule = peptides.rule[row, mod]
        kind, site = site_of(slots[mod], size)
        if rule == SHIFT:
            entry = best_name(tables, kind, letters[site], peptides.shift[row], peptides.reach[row])[0]
            masses[site] += peptides.shift[row]
            losses[site] = max(losses[site], tables.names.loss[entry] if entry >= 0 else 0.0)
        elif rule != UNUSED:
            masses[site] += tables.chemistry.delta[rule, kind, letters[site]]
            losses[site] = max(losses[site], tables.rule_loss[rule, letters[site]])


@kernel
def _moves(
    tables: Tables, peptides: Modified, row: int, slots: Array, mod: int, spectrum: RankedPeaks
) -> tuple[Array, Array, Array, Array]:
    """The slots that one modification could take while the others stay, with log priors, ions and matched peaks."""
    size = peptides.start[row + 1] - peptides.start[row]
    trial = slots.copy()
    options = np.empty(MAX_SLOTS, np.int64)
    log_prior = np.empty(MAX_SLOTS)
    sought = np.zeros((size + 2, WINDOWS), np.int64)
    matched = np.zeros((size + 2, len(spectrum.mz)), np.bool_)
    masses = np.empty(size)
    losses = np.empty(size)
    count = 0
    for slot in range(size + 2):
        prior = _prior(tables, peptides, row, peptides.rule[row, mod], slot, slots[mod])[1]
        for other in range(MOST_MODS):
            prior *= other == mod or peptides.rule[row, other] == UNUSED or slots[other] != slot
        if prior > 0:
            trial[mod] = slot
            options[count] = slot
            log_prior[count] = math.log(prior)
            _weigh_isoform(tables, peptides, row, trial, masses, losses)
            match_isoform(spectrum, masses, losses, peptides.charge[row], sought[count], matched[count])
            count += 1
    return options[:count], log_prior[:count], sought[:count], matched[:count]


@leaf
def _posterior(options: Array, log_prior: Array, score: Array, size: int) -> tuple[int, float]:
    """The best option, and the probability of its residue; a terminus counts with the residue at that end."""
    best = 0
    own = 0.0
    total = 0.0
    for option in range(len(options)):
        best = option if log_prior[option] + score[option] > log_prior[best] + score[best] else best
    for option in range(len(options)):
        weight = math.exp(log_prior[option] - log_prior[best] + TEMPERING * (score[option] - score[best]))
        same = site_of(options[option], size)[1] == site_of(options[best], size)[1]
        total = total + weight
        own = own + weight * same
    return best, own / total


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
def place_modifications(
    tables: Tables, peptides: Modified, start: Array, mz: Array, intensity: Array, tolerance: float
) -> Placed:
    """Each modification moves in turn, twice over, and its probability is that of its site among its possible moves.

    Peak list i is mz[start[i]:start[i + 1]], rising, with `intensity` beside it. `tolerance` is a share of the m/z.

    A phosphate in AS(ph)GTK can take slot 2 (S) or slot 4 (T), which only b2, b3, y2 and y3 tell apart. If the two
    isoforms score 30 and 42, it moves to T, with a probability of 1 / (1 + exp(-TEMPERING * 12)) = 0.95. If the peaks
    that T leaves unexplained speak as clearly for S, both are reported, as isomers that elute together.
    """
    count = len(peptides.charge)
    placed = Placed(
        np.zeros((count, 2, MOST_MODS), np.int64), np.full((count, 2, MOST_MODS), -1.0), np.full((count, 2), -1)
    )
    for row in range(count):
        first = start[peptides.spectrum[row]]
        end = start[peptides.spectrum[row] + 1]
        size = peptides.start[row + 1] - peptides.start[row]
        spectrum = ranked(mz[first:end], intensity[first:end], tolerance)
        slots = peptides.slot[row].copy()
        mods = 0
        for mod in range(MOST_MODS):
            mods += peptides.rule[row, mod] != UNUSED
        moved = -1
        second_slot = 0
        second_probability = 0.0
        for turn in range(2 * mods if mods > 1 else mods):
            mod = turn % mods
            options, log_prior, sought, matched = _moves(tables, peptides, row, slots, mod, spectrum)
            if len(options) == 0:
                placed.probability[row, 0, mod] = 0.0
                continue
            best, probability = _posterior(options, log_prior, isoform_scores(spectrum, sought, matched), size)
            slots[mod] = options[best]
            placed.probability[row, 0, mod] = probability
            if mods == 1 and len(options) > 1 and end > first:
                # A co-eluting isomer shows as a second site that the peaks left over decide.
                left = matched.copy()
                for option in range(len(options)):
                    for peak in range(end - first):
                        left[option, peak] &= not matched[best, peak]
                other, certainty = _posterior(options, log_prior, isoform_scores(spectrum, sought, left), size)
                trials = SERIES * abs(options[other] - options[best])
                alone = _stands_alone(spectrum, matched[other], matched[best], trials)
                if (
                    alone
                    and log_prior[other] >= log_prior[best] - ISOMER_PRIOR_GAP
                    and _stands_alone(spectrum, matched[best], matched[other], trials)
                ):
                    moved = mod
                    second_slot = options[other]
                    second_probability = certainty
        for isomer in range(2 if moved >= 0 else 1):
            if isomer:
                slots[moved] = second_slot
                placed.probability[row, 1, moved] = second_probability
            for mod in range(mods):
                placed.slot[row, isomer, mod] = slots[mod]
                if peptides.rule[row, mod] == SHIFT:
                    placed.entry[row, isomer] = _prior(tables, peptides, row, SHIFT, slots[mod], slots[mod])[0]
    return placed
