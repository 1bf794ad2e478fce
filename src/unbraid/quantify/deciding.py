"""Which of a run's proposals are accepted, and with what error rates."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.evidence.assays import Places
from unbraid.evidence.features import Evidence
from unbraid.evidence.locating import Located
from unbraid.quantify.assays import pairs_of
from unbraid.quantify.weighing import Proposals, Settled
from unbraid.raw.shape import PeakShape
from unbraid.runtime.kernels import Array
from unbraid.settings import PercolateSettings
from unbraid.statistics.matches import (
    PEP_PER_Q,
    Decoys,
    Winners,
    learned_scores,
    level_rates,
    match_rates,
    peak_rates,
)
from unbraid.tables.columns import numbers
from unbraid.tables.groups import group_numbers
from unbraid.tables.library import is_lone

# A wrong entry lives on another peptide's ions, and so mostly loses them to their owner. This share of its PEP is left,
# unless it is its protein's only peptide. In five simulated studies the share was 0.1 to 0.8, and for those 1 to 3.
WRONG_ENTRIES_LEFT = 0.4
MOBILITY_ERROR = 0.3  # in deviations of a peak: how well its middle is measured


class Criteria(NamedTuple):
    fdr: float
    allowance: float  # for relatives of real peptides; a search has put it into its entries' PEPs
    scoring: PercolateSettings
    max_shared_evidence: float


class Decisions(NamedTuple):
    """A row for each entry that was weighed."""

    winner: Array  # among the proposals
    accepted: Array
    columns: dict[str, Array]  # of QUANTITIES


def _place_evidence(proposals: Proposals, expected: Places, shape: PeakShape) -> Evidence:
    located = proposals.located
    expected = expected.take(proposals.entry)
    time = np.abs(located.time - expected.time) / expected.reach
    mobility = np.abs(located.mobility / np.maximum(expected.mobility, 1e-9) - 1) * (expected.mobility > 0)
    mobility /= np.hypot(expected.slack, MOBILITY_ERROR * shape.mobility + 1e-9)
    errors = {"retention_error": time, "mobility_error": np.log1p(mobility)}
    return errors | {f"squared_{name}": error**2 for name, error in errors.items()} | {"located": located.score}


def _on_one_peak(located: Located, shape: PeakShape) -> Array:
    """Whether each entry and its decoy were found within a deviation of each other."""
    time, mobility = (np.abs(own[::2] - own[1::2]) for own in (located.time, located.mobility))
    return (time <= shape.seconds) & (mobility <= shape.mobility * located.mobility[::2])


def _channel_rates(channel: Array, score: Array, loses: Array, decoys: Decoys) -> tuple[Array, Array]:
    """q-values and PEPs within each channel, so that a full one cannot pay for an empty one; NaN without a label."""
    q, pep = np.full((2, len(score)), np.nan)
    winners = Winners(score, loses, np.zeros(len(score), bool))  # a family is put on one peak, so that says nothing
    for name in set(channel.tolist()) - {""}:
        own = channel == name
        q[own], pep[own] = (rate[own] for rate in peak_rates(winners, own, decoys))
    return np.maximum(q, pep / PEP_PER_Q), pep


def decide(
    entries: pa.Table,
    proposals: Proposals,
    weighed: Settled,
    expected: Places,
    shape: PeakShape,
    criteria: Criteria,
    scratch: Path,
) -> Decisions:
    """Each entry competes with its decoy. What the search identified stays, whatever its peak looks like.

    The other channels of an identified precursor are no matches between runs, and pass by their channel's rate.
    The search may have given a labelled precursor a channel on the strength of ions that all channels have. So
    where another channel stands, one that its own ions do not bear out goes.
    """
    entry = proposals.entry[::2]
    identified = proposals.identified[::2]
    own = entries.take(entry)
    evidence = weighed.evidence | _place_evidence(proposals, expected, shape)
    columns = [values.astype(np.float32) for values in evidence.values()]
    # Where the better place of a pair is another peptide's, the worse one has beaten nothing, and both go.
    has_decoy = proposals.takes_part[1::2]
    located = proposals.located.score
    first = 2 * np.arange(len(entry)) + (has_decoy & (located[1::2] >= located[::2]))
    stays = weighed.stays & (weighed.stays[first] | identified).repeat(2)
    score = learned_scores(columns, located, proposals.takes_part, pairs_of(own), criteria.scoring, scratch)
    score[~stays] = score.min() - 1
    decoys = Decoys(score[1::2][has_decoy], len(entry) / max(has_decoy.sum(), 1), criteria.allowance)
    loses = score[1::2] >= score[::2]
    channel_q, channel_pep = _channel_rates(numbers(own["channel"]), np.maximum(score[::2], score[1::2]), loses, decoys)
    family = np.unique(numbers(own["family"]), return_inverse=True)[1]

    def in_family_of(flags: Array) -> Array:
        return np.bincount(family, flags, len(entry))[family] > 0

    decoy = loses & ~identified
    is_searched = in_family_of(identified)
    winner = 2 * np.arange(len(entry)) + decoy
    winners = Winners(score[winner], decoy, _on_one_peak(proposals.located, shape))
    protein = group_numbers(own, ["protein_group"])
    entry_pep = np.where(is_lone(own), 1, WRONG_ENTRIES_LEFT) * np.nan_to_num(numbers(own["pep"]))
    q, pep = match_rates(winners, is_searched, np.isin(protein, protein[identified]), entry_pep, decoys)
    q = np.where(is_searched, channel_q, np.fmax(q, channel_q))
    pep = np.where(is_searched, channel_pep, pep)
    q = np.nan_to_num(q, nan=1.0)
    pep = np.nan_to_num(pep, nan=1.0)
    passes = ~decoy & stays[::2] & (q <= criteria.fdr)
    accepted = passes | (identified & ~in_family_of(passes))
    rates = {"score": score[winner], "q": q, "pep": pep, "match_q": q} | level_rates(
        own, score[winner], decoy, criteria.allowance
    )
    rates |= {"channel_q": channel_q, "site_confidence": weighed.site_confidence[::2]}
    return Decisions(winner, accepted, {"decoy": decoy} | rates)
