"""Quick scores of the raw evidence, which decide who owns a peak. The score that is reported is percolate's."""

import numpy as np
import pyarrow as pa

from unbraid.evidence.features import Evidence
from unbraid.runtime.kernels import Array
from unbraid.statistics.fdr import confident_targets
from unbraid.statistics.rescore import Competition
from unbraid.statistics.scorer import Scorer, fit_scorer
from unbraid.tables.columns import numbers
from unbraid.tables.groups import best_rows, group_numbers, ranks_in_groups

PEPTIDE_EVIDENCE = ("log_length", "missed_cleavages", "modifications", "is_ragged", "parent_found")
# Fitted on simulated runs. Strengths are 0 at the median decoy, and 1 at the mean of the best twentieth of them.
OWNER_FDR = 0.2
FIXED_WEIGHT = 0.4  # makes the two scores count about equally among clear matches
TIE_BREAK = 0.15  # for having a spectrum, and against an isotope error
SHIFT_COST = 0.4
SHIFT_COST_SHARE = 0.1


def fixed_score(evidence: Evidence) -> Array:
    """Where learning starts, and the score if nothing can be learned. Its weights were fitted on simulated runs."""
    score = evidence["ion_score"] - 0.3 * evidence["precursor_error"]
    if "consistent_weight" in evidence:
        score = 0.3 * score + 0.5 * evidence["consistent_weight"]
        score = score - evidence["retention_error"] - evidence["mobility_error"]
    return score + 0.5 * evidence.get("ms1_correlation", 0) + 0.5 * evidence.get("ms1_second_correlation", 0)


def competition_of(candidates: pa.Table) -> Competition:
    return Competition(group_numbers(candidates, ["contest"]), numbers(candidates["decoy"]))


def _columns(candidates: pa.Table, evidence: Evidence) -> list[Array]:
    columns = [values.astype(np.float32) for name, values in evidence.items() if not name.endswith("_ppm")]
    return columns + [numbers(candidates[name]) for name in PEPTIDE_EVIDENCE]


def fit_strength(candidates: pa.Table, evidence: Evidence) -> Scorer:
    pair = numbers(candidates["pair"])
    return fit_scorer(_columns(candidates, evidence), fixed_score(evidence), competition_of(candidates), pair)


def strength_of(scorer: Scorer, candidates: pa.Table, evidence: Evidence) -> Array:
    """Of two that are alike, the one with a spectrum and the right isotope is the stronger.

    A shift is one more free parameter, and pays for it.
    """
    strength = scorer(_columns(candidates, evidence), fixed_score(evidence), numbers(candidates["pair"]))
    strength = strength + TIE_BREAK * (numbers(candidates["spectrum"]) > 0)
    strength = strength - TIE_BREAK * numbers(candidates["has_isotope_error"])
    return strength - (SHIFT_COST + SHIFT_COST_SHARE * np.abs(strength)) * numbers(candidates["is_shifted"])


def claims_of(strength: Array, evidence: Evidence, is_shifted: Array) -> Array:
    """The order in which candidates take their peaks.

    A classifier learns to tell targets from decoys, and nothing of two relatives that both lie far from any decoy. In
    a short run it may put first the one that has half the other's ions and no precursor. The fixed score never does.
    """
    return strength + FIXED_WEIGHT * np.maximum(fixed_score(evidence), 0) * (1 - SHIFT_COST_SHARE * is_shifted)


def wins(candidates: pa.Table, strength: Array) -> Array:
    """A mask of the winners of competitions, decoys among them."""
    mask = np.zeros(len(strength), bool)
    mask[best_rows(group_numbers(candidates, ["contest"]), strength)] = True
    return mask


def confident_strength(candidates: pa.Table, strength: Array) -> float:
    """From which a winner is strong enough to own peaks. A candidate whose strength is -inf takes no part."""
    # A strong precursor wins many spectra. Counted each time, it would let a crowd of chance matches in.
    rows = np.flatnonzero(wins(candidates, strength) & (strength > -np.inf))
    rows = rows[best_rows(group_numbers(candidates, ["pair", "decoy", "charge"])[rows], strength[rows])]
    confident = confident_targets(strength[rows], numbers(candidates["decoy"])[rows], OWNER_FDR)
    return float(strength[rows][confident].min(initial=np.inf))


def lead(score: Array, competition: Array) -> Array:
    """Each score less the best other one of its competition; 0 where there is no other."""
    rank = ranks_in_groups(competition, score)
    best = np.zeros(len(score))
    second = np.full(len(score), np.nan)
    group = np.unique(competition, return_inverse=True)[1]
    best[group[rank == 0]] = score[rank == 0]
    second[group[rank == 1]] = score[rank == 1]
    return np.nan_to_num(score - np.where(rank == 0, second[group], best[group]))
