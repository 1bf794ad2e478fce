"""q-values and posterior error probabilities (PEPs) by target-decoy competition. docs/fdr.md gives the method."""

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
TAIL_CAUTION = 2.0  # the tail above the best decoy is taken to fall this many times more slowly than the one below it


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


def _pooled_false(decoys: Array, thresholds: Array) -> Array:
    """Decoys plus one, where the one fades exponentially above the best decoy."""
    false = _at_least(decoys, thresholds) + 1.0
    if len(decoys) > TAIL_DECOYS and (excess := np.mean(decoys[-TAIL_DECOYS:] - decoys[-TAIL_DECOYS - 1])) > 0:
        false *= np.exp(-np.maximum(thresholds - decoys[-1], 0) / (TAIL_CAUTION * excess))
    return false


def _class_false(own_decoys: Array, all_decoys: Array, thresholds: Array) -> Array:
    """The false targets expected in a class at each threshold; all three arrays rise.

    Up to its tenth best decoy a class counts its own decoys plus one. Above that, this figure shrinks in step with
    the pooled one, but stays within one of the class's own count.
    """
    own = _at_least(own_decoys, thresholds)
    anchor = np.array([own_decoys[-ENOUGH_DECOYS] if len(own_decoys) >= ENOUGH_DECOYS else -np.inf])
    share = (_at_least(own_decoys, anchor) + 1) / (_at_least(all_decoys, anchor) + 1)
    borrowed = np.clip(share * _pooled_false(all_decoys, thresholds), own, own + 1)
    return np.where(thresholds > anchor, borrowed, own + 1)


def _pep(levels: Array, false: Array, targets: Array) -> Array:
    """The slope of false targets over all targets, made to fall as the score rises."""
    has_target = np.diff(targets, append=0) < 0
    if not has_target.any():
        return np.ones(len(levels))
    new_false, new_targets = (-np.diff(count[has_target], append=0) for count in (false, targets))
    slope = isotonic_regression(new_false / new_targets, weights=new_targets, increasing=False).x
    return np.interp(levels, levels[has_target], np.clip(slope, 0, 1), left=1.0)


def error_rates(score: Array, decoy: Array, fdr_class: Array, allowance: float = 0.0) -> tuple[Array, Array]:
    """The q-value and the PEP of each entry within its class. With one class, the q-values are `q_values`.

    `allowance` is the number of further false targets that each decoy stands for.
    """
    q, pep = np.ones(len(score)), np.ones(len(score))
    all_decoys = np.sort(score[decoy])
    lowest_counted = q_values(score, decoy).min(initial=1.0)
    for name in np.unique(fdr_class):
        rows = np.flatnonzero(fdr_class == name)
        levels, level = np.unique(score[rows], return_inverse=True)
        own_decoys = np.sort(score[rows[decoy[rows]]])
        targets = _at_least(np.sort(score[rows[~decoy[rows]]]), levels)
        false = _class_false(own_decoys, all_decoys, levels)
        false = false + allowance * np.maximum(false - 1, 0)
        q[rows], pep[rows] = _lowest_rate(false, targets)[level], _pep(levels, false, targets)[level]
        lowest_counted = min(lowest_counted, _lowest_rate(_at_least(own_decoys, levels) + 1, targets)[-1])
    # Borrowing lets a class share a rate that counting has shown somewhere; it never makes a lower one.
    return np.maximum(q, lowest_counted), pep
