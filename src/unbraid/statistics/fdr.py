"""q-values and posterior error probabilities (PEPs) by target-decoy competition. docs/fdr.md gives the method."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from unbraid.runtime.kernels import Array

LEVEL_KEYS = {
    "precursor": ("modified_sequence", "charge"),
    "peptidoform": ("modified_sequence",),
    "peptide": ("sequence",),
}
ENOUGH_DECOYS = 10  # from this many on, a class relies on its own count
TAIL_DECOYS = 20
FEWEST_TAIL_DECOYS = 5
USUAL_FDR = 0.01  # a list in which counting cannot reach this is judged by the tail of the decoys
LOWEST_MODELLED = 0.001  # a model of chance says nothing of other errors, so it claims no less than this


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


def mean_errors(pep: Array, counted: Array | None = None) -> Array:
    """For each error probability, the mean of those among the `counted`, by default all, that are no higher."""
    rising = np.sort(pep if counted is None else counted)
    count = np.maximum(np.searchsorted(rising, pep, "right"), 1)
    return np.asarray(np.append(0, np.cumsum(rising))[count] / count) if len(rising) else np.ones(len(pep))


def _beyond_decoys(null: Array, thresholds: Array) -> Array:
    """The chance matches to expect at each threshold above the best of the rising scores `null`; at most 1.

    Let the k best exceed the next, u, by S in all. If the tail is exponential, with an unknown rate, that is
    (k + 1) · (1 + (threshold - u) / S)^-k. A tail that falls faster, as a normal one does, gives fewer.
    """
    count = min(len(null) - 1, TAIL_DECOYS)
    if count < FEWEST_TAIL_DECOYS or (excess := np.sum(null[-count:] - null[-count - 1])) <= 0:
        return np.ones(len(thresholds))
    expected = (count + 1) * (1 + np.maximum(thresholds - null[-count - 1], 0) / excess) ** -count
    return np.where(thresholds > null[-1], np.minimum(expected, 1), 1.0)


def _class_false(own_decoys: Array, all_decoys: Array, thresholds: Array) -> Array:
    """The false targets expected in a class at each threshold; all arrays rise.

    Up to its tenth best decoy a class counts its own decoys plus one. Above that, this figure shrinks in step with
    the pooled one, but stays within one of the class's own count. A borrowed tail is taken to fall half as fast.
    """
    own = _at_least(own_decoys, thresholds)
    anchor = np.array([own_decoys[-ENOUGH_DECOYS] if len(own_decoys) >= ENOUGH_DECOYS else -np.inf])
    share = (_at_least(own_decoys, anchor) + 1) / (_at_least(all_decoys, anchor) + 1)
    pooled = (_at_least(all_decoys, thresholds) + 1) * np.sqrt(_beyond_decoys(all_decoys, thresholds))
    borrowed = np.clip(share * pooled, own, own + 1)
    return np.where(thresholds > anchor, borrowed, own + 1)


def _modelled_rates(null: Array, levels: Array, targets: Array) -> Array:
    """By the tail of the `null` scores alone. Whatever that is like, n targets all beat their decoys once in 2^n."""
    false = (_at_least(null, levels) + 1) * _beyond_decoys(null, levels)
    rate = np.maximum(false / np.maximum(targets, 1), np.maximum(0.5**targets, LOWEST_MODELLED))
    return np.minimum.accumulate(np.where(levels > null.max(initial=-np.inf), rate, 1.0))


def _pep(levels: Array, false: Array, targets: Array) -> Array:
    """The slope of false targets over all targets, made to fall as the score rises."""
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
        false = _class_false(own.decoys, pooled.decoys, levels)
        false = false + allowance * np.maximum(false - 1, 0)
        q = np.maximum(_lowest_rate(false, targets), lowest)
        if lowest > USUAL_FDR:
            q = np.minimum(q, _modelled_rates(own.decoys if null is None else np.sort(null), levels, targets))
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
