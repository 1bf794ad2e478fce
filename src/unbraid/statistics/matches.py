"""Scores and error rates of library entries that are matched in a run. docs/quantification.md gives the method."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.optimize import isotonic_regression

from unbraid.runtime.kernels import Array
from unbraid.settings import PercolateSettings
from unbraid.statistics.fdr import mean_errors
from unbraid.statistics.picked import picked_pair_q_values
from unbraid.statistics.rescore import Competition, rescore
from unbraid.tables.groups import group_numbers

PEP_PER_Q = 10
# In a library that no search has vetted, --homology-allowance counts this many times: it holds more relatives and
# isomers of real peptides. Fitted on a simulated run with a predicted library of a whole proteome.
LIBRARY_FACTOR = 3.0
LIBRARY_ALLOWANCE = LIBRARY_FACTOR * PercolateSettings().homology_allowance
LEVEL_KEYS = {"peptidoform": "modified_sequence", "peptide": "sequence", "protein_group": "protein_group"}


class Decoys(NamedTuple):
    """All of a run's decoys, whether they win or not."""

    score: Array
    weight: float  # targets for each, as a few have none
    allowance: float = 0.0


class Winners(NamedTuple):
    """The better of each entry and its decoy."""

    score: Array
    decoy: Array
    on_one_peak: Array  # the two were found at the same place


def learned_scores(
    evidence: Sequence[Array],
    fixed: Array,
    takes_part: Array,
    peptide: Array,
    settings: PercolateSettings,
    scratch: Path,
) -> Array:
    """Rows 2i and 2i + 1 are a target of peptide[i] and its decoy. A row that takes no part scores 0.

    The two do not compete while a score is learned. The folds' scores are joined on the scale of their winning decoys,
    and in a library that is nearly all there too few would win to give one.
    """
    rows = np.flatnonzero(takes_part)
    score = np.zeros(len(takes_part))
    columns = [values[rows] for values in evidence]
    apart = Competition(np.arange(len(rows)), rows % 2 == 1)
    score[rows] = rescore(columns, fixed[rows], apart, peptide[rows // 2], settings, scratch=scratch).score
    return score


def _decoy_counts(winners: Winners, among: Array) -> Array:
    """The false targets that each winning decoy stands for.

    A decoy has its target's precursor and some of its ions, so it can win on the faint peak of a target that is there.
    Such a win counts only as far as the targets are absent, which is twice as often as they lose.
    """
    absent_share = min(2 * (np.count_nonzero(winners.decoy & among) + 1) / np.count_nonzero(among), 1)
    return np.where(winners.on_one_peak, absent_share, 1.0)[winners.decoy & among]


def peak_rates(winners: Winners, among: Array, decoys: Decoys) -> tuple[Array, Array]:
    """q-values and PEPs from winning decoys plus one, among some rows. So that under a hundred can pass, the one is
    lowered to the number that would reach the score by chance if none were there, which all the run's decoys tell."""
    q, pep = np.ones((2, len(among)))
    rows = np.flatnonzero(among & ~winners.decoy)
    if len(rows):
        levels, level, new_targets = np.unique(winners.score[rows], return_inverse=True, return_counts=True)
        levels_reached = np.searchsorted(levels, winners.score[among & winners.decoy], "right")
        winning = np.bincount(levels_reached, _decoy_counts(winners, among), len(levels) + 1)[:0:-1].cumsum()[::-1]
        every = len(decoys.score) - np.searchsorted(np.sort(decoys.score), levels)
        one = np.minimum(among.sum() * (every + 1) / (len(decoys.score) + 1), 1)
        false = decoys.weight * ((1 + decoys.allowance) * winning + one)
        q[rows] = np.minimum.accumulate(false / new_targets[::-1].cumsum()[::-1])[level]
        slopes = -np.diff(false, append=0) / new_targets
        pep[rows] = isotonic_regression(slopes, weights=new_targets, increasing=False).x[level]
    return np.minimum(q, 1), np.minimum(pep, 1)


def match_rates(
    winners: Winners, identified: Array, protein_is_seen: Array, entry_pep: Array, decoys: Decoys
) -> tuple[Array, Array]:
    """The q-value and the PEP of each winner among the matches alone, apart from what the search identified.

    A decoy shows how often a peak is matched by chance. It cannot show that the entry itself is wrong: a false
    identification is mostly some other peptide's real signal, which other runs repeat. So the entry's PEP joins the
    peak's, and the q-value is the mean of that joint PEP over the matches that are at least as sure. It is never below
    the q-value that the decoys give.

    Entries of proteins that the search saw in this run are seldom absent, so their decoys are counted apart.
    """
    seen, unseen = (peak_rates(winners, ~identified & own, decoys) for own in (protein_is_seen, ~protein_is_seen))
    peak_q, peak_pep = np.where(protein_is_seen, seen, unseen)
    pep = 1 - (1 - peak_pep) * (1 - entry_pep)
    q = np.ones(len(identified))
    rows = np.flatnonzero(~winners.decoy & ~identified)
    q[rows] = mean_errors(pep[rows])
    # Without this floor, a run's many sure matches would pay for doubtful ones of peptides that are absent from it.
    return np.maximum(np.maximum(q, pep / PEP_PER_Q), peak_q), pep


def group_rates(group: Array, score: Array, decoy: Array, allowance: float) -> Array:
    """The picked q-value of each row's group, with `allowance` more false groups for each decoy that wins."""
    q = picked_pair_q_values(group, score, decoy)
    targets = np.searchsorted(np.sort(q[np.unique(group, return_index=True)[1]]), q, "right")
    return np.minimum(q + allowance * np.maximum(q - 1 / targets, 0), 1)


def level_rates(entries: pa.Table, score: Array, decoy: Array, allowance: float) -> dict[str, Array]:
    """Picked q-values of the entries' peptidoforms, peptides and protein groups, from each entry's winner."""
    groups = {level: group_numbers(entries, [key]) for level, key in LEVEL_KEYS.items()}
    return {f"{level}_q": group_rates(group, score, decoy, allowance) for level, group in groups.items()}
