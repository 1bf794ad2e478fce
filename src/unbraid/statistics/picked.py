"""Picked q-values: a target and its decoy compete, and only the winner is counted (Savitski et al. 2015)."""

import numpy as np

from unbraid.runtime.kernels import Array
from unbraid.statistics.fdr import error_rates
from unbraid.tables.groups import best_rows


def picked_q_values(score: Array, of_protein: Array, allowance: float = 0.0) -> Array:
    """The q-value of each protein group, where targets and decoys were grouped apart.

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


def picked_pair_q_values(group: Array, score: Array, decoy: Array) -> Array:
    """The q-value of each row's group, where a group holds both targets and their decoys. It is 1 if a decoy wins.

    All three arrays have a value for each row; groups are numbered from 0.
    """
    best = best_rows(group, np.where(decoy, np.nextafter(score, np.inf), score))
    group_count = group.max(initial=-1) + 1
    winner = 2 * group[best] + decoy[best]
    scores = np.full(2 * group_count, -np.inf)
    scores[winner] = score[best]
    return picked_q_values(scores, np.arange(2 * group_count))[2 * group]
