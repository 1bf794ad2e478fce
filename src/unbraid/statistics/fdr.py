"""Every estimator of an error rate: q-values and posterior error probabilities (PEPs). docs/fdr.md has the formulas."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbraid.runtime.kernels import Array
from unbraid.tables.groups import best_rows

LEVEL_KEYS = {
    "precursor": ("modified_sequence", "charge"),
    "peptidoform": ("modified_sequence",),
    "peptide": ("sequence",),
}
ENOUGH_DECOYS = 10  # from this many on, a class relies on its own count
TAIL_DECOYS = 20
FEWEST_TAIL_DECOYS = 5
LONG_TAIL_DECOYS = 100
FEWEST_OWN_TAIL_DECOYS = 40  # with half as many, the luck of a fitted rate doubles the errors of a small class
DECOYS_PER_TAIL_DECOY = 5  # so that those are a tail, and not the bulk
OWN_TAIL_DECOYS = 3 * FEWEST_OWN_TAIL_DECOYS
USUAL_FDR = 0.01  # a list in which counting cannot reach this is judged by the tail of the decoys
LOWEST_MODELLED = 0.001  # a model of chance says nothing of other errors, so it claims no less than this
PRIOR_DECOYS = 2  # so that a study with few decoys keeps its PEPs
STEEPEST_POWER = 4.0
PEP_PER_Q = 10  # a match passes only if its own PEP is within this many times the FDR


def _at_least(rising: Array, thresholds: Array) -> Array:
    return len(rising) - np.searchsorted(rising, thresholds)


def _lowest_rate(false: Array, targets: Array) -> Array:
    """For each of some rising thresholds, the lowest false share of any list that includes it."""
    return np.minimum.accumulate(np.minimum(false / np.maximum(targets, 1), 1.0))


def q_values(score: Array, decoy: Array) -> Array:
    """The lowest (decoys + 1) / targets of any threshold that accepts each entry. Equal scores pass together."""
    levels, level = np.unique(score, return_inverse=True)
    decoys, targets = (np.bincount(level[kind], minlength=len(levels))[::-1].cumsum()[::-1] for kind in (decoy, ~decoy))
    return _lowest_rate(decoys + 1, targets)[level]


def passing_counts(targets: Array, decoys: Array, fdrs: Sequence[float]) -> list[int]:
    """How many targets have `q_values` within each FDR, from rising scores and without ranking every row."""
    accepted = _at_least(targets, targets)
    rate = (_at_least(decoys, targets) + 1) / accepted
    return [int(accepted[rate <= fdr].max(initial=0)) for fdr in fdrs]


def confident_targets(score: Array, decoy: Array, fdr: float = 0.02) -> Array:
    """A mask of the best targets, down to where decoys make up `fdr` of them. For calibration, not for reporting."""
    order = np.lexsort((~decoy, -score))
    within = np.flatnonzero(np.cumsum(decoy[order]) <= fdr * np.cumsum(~decoy[order]))
    confident = np.zeros(len(score), bool)
    confident[order[: within[-1] + 1 if len(within) else 0]] = True
    return confident & ~decoy


def mean_errors(pep: Array, counted: Array | None = None) -> Array:
    """For each error probability, the mean of those among the `counted`, by default all, that are no higher."""
    rising = np.sort(pep if counted is None else counted)
    count = np.maximum(np.searchsorted(rising, pep, "right"), 1)
    return np.asarray(np.append(0, np.cumsum(rising))[count] / count) if len(rising) else np.ones(len(pep))


def mean_errors_of_groups(pep: Array, group: Array) -> Array:
    """The same, where each group counts once, by its surest row."""
    return mean_errors(pep, pep[best_rows(group, -pep)])


def _tail_count(null: Array, thresholds: Array, most: int) -> Array:
    """The chance matches to expect from each threshold on, by the tail of the rising scores `null`; at most 1.

    Let the k best exceed the next, u, by S in all. If the tail is exponential, with an unknown rate, that is
    (k + 1) · (1 + (threshold - u) / S)^-k. A tail that falls faster, as a normal one does, gives fewer.
    """
    count = min(len(null) - 1, most)
    if count < FEWEST_TAIL_DECOYS or (excess := np.sum(null[-count:] - null[-count - 1])) <= 0:
        return np.ones(len(thresholds))
    return np.minimum((count + 1) * (1 + np.maximum(thresholds - null[-count - 1], 0) / excess) ** -count, 1)


def _beyond_decoys(null: Array, thresholds: Array) -> Array:
    """The same above the best decoy, and 1 up to it."""
    return np.where(thresholds > null.max(initial=-np.inf), _tail_count(null, thresholds, TAIL_DECOYS), 1.0)


def _class_false(own_decoys: Array, all_decoys: Array, thresholds: Array, targets: Array) -> Array:
    """The false targets expected in a class at each threshold; all arrays rise.

    Up to its tenth best decoy a class counts its own decoys plus one. Above that, this figure shrinks in step with
    the pooled one, but stays within one of the class's own count. A borrowed tail is taken to fall half as fast.
    One of several classes, with a long tail of its own, adds what that tail expects, in place of the one.
    """
    own = _at_least(own_decoys, thresholds)
    anchor = np.array([own_decoys[-ENOUGH_DECOYS] if len(own_decoys) >= ENOUGH_DECOYS else -np.inf])
    share = (_at_least(own_decoys, anchor) + 1) / (_at_least(all_decoys, anchor) + 1)
    pooled = (_at_least(all_decoys, thresholds) + 1) * np.sqrt(_beyond_decoys(all_decoys, thresholds))
    borrowed = np.clip(share * pooled, own, own + 1)
    if OWN_TAIL_DECOYS <= len(own_decoys) < len(all_decoys):
        tail = int(np.clip(len(own_decoys) // DECOYS_PER_TAIL_DECOY, FEWEST_OWN_TAIL_DECOYS, LONG_TAIL_DECOYS))
        least = np.minimum(LOWEST_MODELLED * targets, 1)
        borrowed = own + _tail_count(own_decoys, thresholds, tail).clip(least)
    return np.where(thresholds > anchor, borrowed, own + 1)


def _modelled_rates(null: Array, levels: Array, targets: Array) -> Array:
    """By the tail of the `null` scores alone. Whatever that is like, n targets all beat their decoys once in 2^n."""
    false = (_at_least(null, levels) + 1) * _beyond_decoys(null, levels)
    rate = np.maximum(false / np.maximum(targets, 1), np.maximum(0.5**targets, LOWEST_MODELLED))
    return np.minimum.accumulate(np.where(levels > null.max(initial=-np.inf), rate, 1.0))


def _pep(levels: Array, false: Array, targets: Array) -> Array:
    """The slope of false targets over all targets, made to fall as the score rises."""
    from scipy.optimize import isotonic_regression  # which the images of the stages that only count decoys lack

    has_target = np.diff(targets, append=0) < 0
    if not has_target.any():
        return np.ones(len(levels))
    new_false, new_targets = (-np.diff(count[has_target], append=0) for count in (false, targets))
    slope = isotonic_regression(new_false / new_targets, weights=new_targets, increasing=False).x
    return np.interp(levels, levels[has_target], np.clip(slope, 0, 1), left=1.0)


class Scores(NamedTuple):
    """Those of one class, rising."""

    targets: Array
    decoys: Array

    @staticmethod
    def of(score: Array, decoy: Array) -> "Scores":
        return Scores(np.sort(score[~decoy]), np.sort(score[decoy]))


class RateCurve(NamedTuple):
    levels: Array  # the distinct scores of a class, rising
    q: Array
    pep: Array


def _merged(rising: Sequence[Array]) -> Array:
    return np.sort(np.concatenate(rising or [np.empty(0)]), kind="stable")  # which is quick on sorted stretches


def _lowest_counted(scores: Scores) -> float:
    """The lowest of the `q_values`. The best threshold for each count of decoys lies just above a decoy."""
    targets, decoys = (np.append(len(own), len(own) - np.searchsorted(own, scores.decoys, "right")) for own in scores)
    return float(_lowest_rate(decoys + 1, targets)[-1])


def rate_curves(classes: Sequence[Scores], allowance: float = 0.0, null: Array | None = None) -> list[RateCurve]:
    """`error_rates` at each score of each class."""
    pooled = Scores(_merged([own.targets for own in classes]), _merged([own.decoys for own in classes]))
    # Borrowing lets a class share a rate that counting has shown somewhere; it never makes a lower one.
    lowest = min(map(_lowest_counted, [pooled, *classes]))
    curves = []
    for own in classes:
        levels = np.unique(np.concatenate(own))
        targets = _at_least(own.targets, levels)
        false = _class_false(own.decoys, pooled.decoys, levels, targets)
        false = false + allowance * np.maximum(false - 1, 0)
        q = np.maximum(_lowest_rate(false, targets), lowest)
        if lowest > USUAL_FDR:
            modelled = _modelled_rates(own.decoys if null is None else np.sort(null), levels, targets)
            q = np.minimum(q, modelled)
            false = np.where(modelled < 1, np.minimum(false, modelled * targets), false)
        curves.append(RateCurve(levels, q, _pep(levels, false, targets)))
    return curves


def error_rates(
    score: Array, decoy: Array, fdr_class: Array, allowance: float = 0.0, null: Array | None = None
) -> tuple[Array, Array]:
    """The q-value and the PEP of each entry within its class. In one long list, the q-values are `q_values`.

    `allowance` is the number of further false targets that each decoy stands for. `null` has the scores of all
    decoys, where some have lost a competition and are not in the list.
    """
    q = np.ones(len(score))
    pep = np.ones(len(score))
    members = [np.flatnonzero(fdr_class == name) for name in np.unique(fdr_class)]
    curves = rate_curves([Scores.of(score[rows], decoy[rows]) for rows in members], allowance, null)
    for rows, curve in zip(members, curves, strict=True):
        level = np.unique(score[rows], return_inverse=True)[1]
        q[rows] = curve.q[level]
        pep[rows] = curve.pep[level]
    return q, pep


def picked_q_values(score: Array, of_protein: Array, allowance: float = 0.0) -> Array:
    """The q-value of each protein group, where targets and decoys were grouped apart (Savitski et al. 2015).

    Proteins 2i and 2i + 1 are a target and its decoy, and a group has the number of its first protein. A group drops
    out, with a q-value of 1, if the twin of any of its proteins is in a better group. Decoys win ties.

    score: (groups,) the score of each group, or -inf where there is none.
    of_protein: (proteins,) the group of each protein, or -1.
    allowance: the number of further false groups that each decoy group stands for.
    """
    members = np.flatnonzero(of_protein >= 0)
    twin_group = of_protein[members ^ 1]
    own = score[of_protein[members]]
    twin = np.where(twin_group >= 0, score[twin_group], -np.inf)
    picked = np.isfinite(score)
    picked[of_protein[members[np.where(members % 2, twin > own, twin >= own)]]] = False
    q = np.ones(len(score))
    decoy = np.flatnonzero(picked) % 2 == 1
    null = score[1::2][np.isfinite(score[1::2])]
    q[picked] = error_rates(score[picked], decoy, np.zeros(len(decoy)), allowance, null)[0]
    return q


def picked_pair_q_values(group: Array, target_score: Array, decoy_score: Array, allowance: float = 0.0) -> Array:
    """The q-value of each row's group, where a row has a target and its decoy. It is 1 if a decoy wins the group.

    Groups are numbered from 0. A score that is not known is -inf.
    """
    best = np.full((group.max(initial=-1) + 1, 2), -np.inf)
    np.maximum.at(best, group, np.column_stack([target_score, decoy_score]))
    return picked_q_values(best.ravel(), np.arange(best.size), allowance)[2 * group]


def relatives_beyond_decoys(common: Array, decoy: Array) -> Array:
    """For each of the database's relatives, the part of it that no decoy mimics: 1 - decoys / targets, or 0.

    They are counted among those with as many residues in `common`. Short common ends come by chance to decoys too.
    """
    targets, decoys = (np.bincount(common[kind], minlength=common.max(initial=0) + 1) for kind in (~decoy, decoy))
    return np.maximum(1 - decoys / np.maximum(targets, 1), 0)[common] * ~decoy


def made_up_sample(stands_for: Array, most: int) -> tuple[Array, Array]:
    """At most `most` relatives to make one up after, evenly by what they stand for; and what each then stands for."""
    step = max(float(stands_for.sum()) / most, 1.0)
    counts = np.diff(np.floor(np.cumsum(stands_for) / step + 0.5), prepend=0)
    rows = np.flatnonzero(counts)
    return rows, step * counts[rows]


def relatives_allowance(score: Array, decoy: Array, made_up_score: Array, stands_for: Array) -> float:
    """The wrong relatives to expect for each decoy: (Σ w + the least w) / (decoys + 1), at a counted FDR of 1%.

    `score` and `decoy` are those of the precursors. The sum is over the made-up relatives that pass, and each stands
    for w real ones. Its least w plays the part of the 1 in decoys + 1. A list that cannot reach 1% is cut above its
    decoys.
    """
    if len(stands_for) == 0:
        return 0.0
    passes = q_values(score, decoy) <= USUAL_FDR
    threshold = score[passes].min() if passes.any() else np.nextafter(score[decoy].max(initial=-np.inf), np.inf)
    relatives = stands_for[made_up_score >= threshold].sum() + stands_for.min()
    return round(float(relatives / (np.count_nonzero(score[decoy] >= threshold) + 1)), 3)


def recurring_peps(pep: Array, others: Array, of_decoys: Array) -> Array:
    """PEPs that rest on best matches, weighed by how each precursor scores in the `others` of a study's runs.

    A false one recurs less than a true one, and the passing decoys show by how much: PEP ∝ pep · (1 + others)^-b, with
    the b ≥ 0 at which the mean of ln(1 + others) under the PEPs is the decoys'. PRIOR_DECOYS more have that of b = 0.
    The sum of the PEPs stays.
    """
    if not pep.any():
        return pep
    recurrence = np.log1p(others)
    wanted = (np.log1p(of_decoys).sum() + PRIOR_DECOYS * np.average(recurrence, weights=pep)) / (
        len(of_decoys) + PRIOR_DECOYS
    )
    powers = np.linspace(0, STEEPEST_POWER, 41)
    means = [np.average(recurrence, weights=pep * np.exp(-power * recurrence)) for power in powers]
    weighed = pep * np.exp(-np.interp(-wanted, -np.array(means), powers) * recurrence)
    return np.asarray(weighed * pep.sum() / weighed.sum())


def wrong_entry_peps(entry_pep: Array, is_found: Array, decoy_is_found: Array, is_lone: Array) -> Array:
    """The chance that an entry is wrong, given that a peak is found for it: p·m0 / (p·m0 + (1 - p)·m1).

    m1 is the share of these entries that find a peak, and m0 that of the search's passing decoys, with 1 added above
    and below. A wrong entry that `is_lone` in its protein is mostly a relative, which no decoy mimics; it has m0 = 1.
    """
    of_right = (np.count_nonzero(is_found) + 1) / (len(is_found) + 1)
    of_wrong = np.where(is_lone, 1.0, (np.count_nonzero(decoy_is_found) + 1) / (len(decoy_is_found) + 1))
    return entry_pep * of_wrong / (entry_pep * of_wrong + (1 - entry_pep) * of_right)


def match_rates(peak_q: Array, peak_pep: Array, entry_pep: Array) -> tuple[Array, Array]:
    """The q-value and the PEP of matches between runs, each of which is wrong if its peak is or if its entry is.

    PEP = 1 - (1 - peak_pep)·(1 - entry_pep), and the q-value is the mean PEP of the matches that are at least as sure.
    It is never below the peak's own, nor a tenth of the PEP, or many sure matches would pay for some of absent
    peptides.
    """
    pep = 1 - (1 - peak_pep) * (1 - entry_pep)
    return np.max([mean_errors(pep), pep / PEP_PER_Q, peak_q], axis=0), pep
