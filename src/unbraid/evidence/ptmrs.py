"""ptmRS (Taus et al. 2011): how unlikely each isoform's matches are by chance, at each window's best peak depth."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.fragments import after_loss, highest_counted_charge, largest_loss
from unbraid.chemistry.masses import WATER
from unbraid.models.slots import charge_of, is_y, slot_mz
from unbraid.runtime.kernels import Array, first_at_or_after, kernel, leaf, signed
from unbraid.statistics.tempering import TEMPERINGS

WINDOW = 100.0  # in m/z, as published
WINDOWS = 40  # a budget, which sets the highest m/z
DEPTHS = 16  # the most peaks that count in a window; a budget
# Peptide fragments crowd into about this share of the m/z axis, which makes a chance match that much likelier.
OCCUPIED = 0.15
PARTING_WEIGHT = 0.99  # just under 1, so that of depths that part the isoforms equally, the best scoring wins


class RankedPeaks(NamedTuple):
    mz: Array
    intensity: Array
    depth: Array  # each peak's rank in its window, from 0
    tolerance: float  # as a share of the m/z


@kernel
def ranked(mz: Array, intensity: Array, tolerance: float) -> RankedPeaks:
    depth = np.zeros(len(mz), np.int64)
    first = 0
    for peak in range(len(mz)):
        if int(mz[peak] / WINDOW) != int(mz[first] / WINDOW):
            first = peak
        for other in range(first, peak):
            depth[peak if intensity[other] >= intensity[peak] else other] += 1
    return RankedPeaks(mz, intensity, depth, tolerance)


@leaf
def _peak_at(spectrum: RankedPeaks, target: float) -> int:
    low = first_at_or_after(spectrum.mz, signed(0), len(spectrum.mz), target * (1 - spectrum.tolerance))
    best = -1
    while low < len(spectrum.mz) and spectrum.mz[low] <= target * (1 + spectrum.tolerance):
        if best < 0 or spectrum.intensity[low] > spectrum.intensity[best]:
            best = low
        low += 1
    return best


@leaf
def match_isoform(
    spectrum: RankedPeaks, masses: Array, losses: Array, charge: int, sought: Array, matched: Array
) -> None:
    """Count an isoform's ions by window in `sought`, and flag in `matched` the peaks that they match.

    An ion that holds a labile residue is also sought less its loss. Where a stronger peak lies a water above, though,
    that peak is more likely the unmodified ion's loss of water, and is not counted.

    masses, losses: (residues,) in Da, modifications included. sought: (WINDOWS,). matched: (peaks,).
    """
    mass = WATER
    prefix = 0.0
    for residue in masses:
        mass += residue
    for bond in range(len(masses) - 1):
        prefix += masses[bond]
        for series in range(2 * highest_counted_charge(charge)):
            whole = slot_mz(series, prefix, mass)
            loss = largest_loss(losses, bond, is_y(series))
            for lost in range(2 if loss > 0 else 1):
                target = after_loss(whole, lost * loss, charge_of(series))
                sought[min(max(int(target / WINDOW), 0), WINDOWS - 1)] += 1
                peak = _peak_at(spectrum, target)
                if peak >= 0:
                    above = _peak_at(spectrum, after_loss(target, -WATER, charge_of(series))) if lost else -1
                    matched[peak] |= above < 0 or spectrum.intensity[above] < spectrum.intensity[peak]


@leaf
def binomial_score(matches: int, trials: int, chance: float) -> float:
    """-ln of the probability of at least `matches` successes."""
    if matches <= 0:
        return 0.0
    trials = max(trials, matches)
    chance = min(chance, 0.9)
    first = math.lgamma(trials + 1) - math.lgamma(matches + 1) - math.lgamma(trials - matches + 1)
    term = 1.0
    total = 1.0
    for more in range(matches, trials):
        term *= (trials - more) / (more + 1) * chance / (1 - chance)
        total += term
    return max(-(first + matches * math.log(chance) + (trials - matches) * math.log1p(-chance) + math.log(total)), 0.0)


@leaf
def chance_of(peaks: int, centre: float, width: float, tolerance: float) -> float:
    return peaks * 2 * tolerance * centre / (width * OCCUPIED)


@kernel
def isoform_scores(spectrum: RankedPeaks, sought: Array, matched: Array) -> Array:
    """-ln P of each isoform, a row of `sought` and of `matched`.

    Each window keeps the depth that most parts its best isoform from its worst, or failing that, scores highest. All
    isoforms count as many trials as the one with most, so that a site is not penalised for having neutral losses.

    sought: (isoforms, WINDOWS) counts of ions. matched: (isoforms, peaks) flags.

    A window's peaks, from the highest, are a shared ion, noise, an ion of isoform A alone, and noise. At depths 1 and 2
    both isoforms match one peak. At depth 3, A matches two and B one; depth 4 only adds chance. So depth 3 is kept.
    """
    isoforms = len(sought)
    found = np.zeros((isoforms, WINDOWS, DEPTHS), np.int64)
    peaks = np.zeros((WINDOWS, DEPTHS), np.int64)
    for peak in range(len(spectrum.mz)):
        window = min(int(spectrum.mz[peak] / WINDOW), WINDOWS - 1)
        for depth in range(spectrum.depth[peak], DEPTHS):
            peaks[window, depth] += 1
            for isoform in range(isoforms):
                found[isoform, window, depth] += matched[isoform, peak]
    matches = np.zeros(isoforms, np.int64)
    trials = np.zeros(isoforms, np.int64)
    kept = 0
    centre = 0.0
    width = 0.0
    for window in range(WINDOWS):
        chosen = 0
        best = -1.0
        for depth in range(DEPTHS if peaks[window, 0] else 0):
            most = 0
            fewest = 1 << 30
            ions = 0
            for isoform in range(isoforms):
                most = max(most, found[isoform, window, depth])
                fewest = min(fewest, found[isoform, window, depth])
                ions = max(ions, sought[isoform, window])
            chance = chance_of(peaks[window, depth], (window + 0.5) * WINDOW, WINDOW, spectrum.tolerance)
            score = binomial_score(most, ions, chance)
            merit = score - PARTING_WEIGHT * binomial_score(fewest, ions, chance)
            if merit > best:
                chosen = depth
                best = merit
        if best >= 0:
            kept = kept + peaks[window, chosen]
            centre = centre + (window + 0.5) * WINDOW**2
            width = width + WINDOW
            for isoform in range(isoforms):
                matches[isoform] += found[isoform, window, chosen]
                trials[isoform] += sought[isoform, window]
    scores = np.zeros(isoforms)
    for isoform in range(isoforms if kept else 0):
        scores[isoform] = binomial_score(
            matches[isoform], trials.max(), chance_of(kept, centre / width, width, spectrum.tolerance)
        )
    return scores


@kernel
def tempered_shares(wanted: Array, log_prior: Array, score: Array, shares: Array) -> None:
    """For each of the TEMPERINGS, the part of Σ prior · exp(tempering · score) that the `wanted` isoforms have."""
    for at in range(len(TEMPERINGS)):
        weights = np.exp(log_prior + TEMPERINGS[at] * (score - score.max()))
        shares[at] = (weights * wanted).sum() / weights.sum()
