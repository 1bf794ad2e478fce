"""Scores and error rates of extracted peaks. docs/quantification.md gives the method."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from unbraid.runtime.kernels import Array
from unbraid.settings import PercolateSettings
from unbraid.statistics.fdr import error_rates, q_values
from unbraid.statistics.rescore import Contest, rescore
from unbraid.tables.groups import best_rows, group_numbers

PEP_PER_Q = 10
LEVEL_KEYS = {"peptidoform": "modified_sequence", "peptide": "sequence", "protein_group": "protein_group"}


def learned_scores(evidence: Sequence[Array], peptide: Array) -> Array:
    """Rows 2i and 2i + 1 are a target of peptide[i] and its decoy. The first evidence is the fixed score."""
    row = np.arange(2 * len(peptide))
    with threadpool_limits(1):
        return rescore(
            evidence, evidence[0], Contest(row // 2, row % 2 == 1), peptide.repeat(2), PercolateSettings()
        ).score


def _peak_q(score: Array, decoy: Array, matches: Array, all_decoys: Array) -> Array:
    """Winning decoys plus one over targets, among the matches. So that under a hundred matches can pass, the one is
    lowered to the number that would reach the score by chance if none were there, which all the run's decoys tell."""
    levels, level = np.unique(score[matches], return_inverse=True)
    decoys, targets = (
        np.bincount(level[kind], minlength=len(levels))[::-1].cumsum()[::-1]
        for kind in (decoy[matches], ~decoy[matches])
    )
    chance = (len(all_decoys) - np.searchsorted(np.sort(all_decoys), levels) + 1) / (len(all_decoys) + 1)
    q = np.ones(len(score))
    q[matches] = np.minimum.accumulate((decoys + np.minimum(len(level) * chance, 1)) / np.maximum(targets, 1))[level]
    return np.minimum(q, 1)


def match_rates(
    score: Array, decoy: Array, identified: Array, entry_pep: Array, global_pass: Array, all_decoys: Array
) -> dict[str, Array]:
    """Error rates of the winners. Decoys are counted among the matches alone, apart from what the search identified.

    A decoy shows how often a peak is matched by chance. It cannot show that the entry itself is wrong: a false
    identification is mostly some other peptide's real signal, which other runs repeat. So the entry's PEP joins the
    peak's. `match_q` is the mean of that joint PEP over the matches that are at least as sure, and `q` the same with
    the run's identifications that pass study-wide counted in. Neither is below the q-value that the decoys give.
    """
    peak_q, peak_pep = _peak_q(score, decoy, ~identified, all_decoys), error_rates(score, decoy, identified)[1]
    pep = 1 - (1 - peak_pep) * (1 - entry_pep)
    rows = np.flatnonzero(~decoy & ~identified)
    rows = rows[np.argsort(pep[rows], kind="stable")]
    count = np.searchsorted(pep[rows], pep[rows], "right")
    false, own = np.cumsum(pep[rows])[count - 1], entry_pep[identified & global_pass]
    q, match_q = np.ones((2, len(score)))
    q[rows] = np.minimum.accumulate(((false + own.sum()) / (count + len(own)))[::-1])[::-1]
    match_q[rows] = false / count
    # Without this floor, a run's many sure rows would pay for doubtful matches of peptides that are absent from it.
    q = np.maximum(q, pep / PEP_PER_Q)
    return {"q": np.maximum(q, peak_q), "pep": pep, "match_q": np.maximum(match_q, peak_q)}


def picked_rates(group: Array, score: Array, decoy: Array) -> Array:
    """The q-value of each row's group, whose best target and best decoy compete. It is 1 where the decoy wins."""
    best = best_rows(group, np.where(decoy, np.nextafter(score, np.inf), score))
    q = np.ones(group.max(initial=-1) + 1)
    q[group[best]] = np.where(decoy[best], 1.0, q_values(score[best], decoy[best]))
    return q[group]


def level_rates(entries: pa.Table, entry: Array, score: Array, decoy: Array) -> dict[str, Array]:
    groups = {level: group_numbers(entries, [key])[entry] for level, key in LEVEL_KEYS.items()}
    return {f"{level}_q": picked_rates(group, score, decoy) for level, group in groups.items()}
