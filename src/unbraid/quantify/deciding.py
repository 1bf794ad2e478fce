"""Which of a run's proposals are accepted, and with what error rates."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.evidence.assays import Places
from unbraid.evidence.features import Evidence
from unbraid.evidence.ion_network import CONTEXT, IonNetworks, Sighted, example_rows
from unbraid.evidence.measuring import Measurer
from unbraid.evidence.strength import OWNER_FDR
from unbraid.quantify.assays import pairs_of
from unbraid.quantify.rows import level_rates
from unbraid.quantify.sites import carriers, site_confidences
from unbraid.quantify.weighing import Proposals, Settled
from unbraid.raw.shape import PeakShape
from unbraid.runtime.kernels import Array
from unbraid.settings import PercolateSettings
from unbraid.statistics.fdr import PEP_PER_Q, confident_targets, error_rates, match_rates, wrong_entry_peps
from unbraid.statistics.learner import finite
from unbraid.statistics.rescore import Competition, rescore
from unbraid.tables.columns import numbers
from unbraid.tables.groups import group_numbers
from unbraid.tables.library import is_lone
from unbraid.tables.quantities import IN_WHOLE_LIST

MOBILITY_ERROR = 0.3  # in deviations of a peak: how well its middle is measured
ISOMERS_PEAK = 0.05  # a peak that gives the entry's sites less probability than this is a site isomer's
PLACED_FDR = 0.2  # sites are judged down to here, and at least to the FDR; a budget


class Criteria(NamedTuple):
    fdr: float
    allowance: float  # for relatives of real peptides; a search has put it into its entries' PEPs
    scoring: PercolateSettings
    max_shared_evidence: float
    site_tempering: int | None  # the search's


class Decisions(NamedTuple):
    """A row for each entry that was weighed."""

    winner: Array  # among the proposals
    accepted: Array
    columns: dict[str, Array]  # of QUANTITIES
    allowance: float  # that they were given


class _Peaks(NamedTuple):
    """The scores of each entry and of its decoy."""

    target: Array
    decoy: Array
    has_decoy: Array
    allowance: float

    @property
    def loses(self) -> Array:
        return self.decoy >= self.target

    def rates(self, among: Array, fdr_class: Array) -> tuple[Array, Array]:
        """q-values and PEPs of the winners `among` the rows, and 1 for the rest.

        The decoys of all rows, winners or not, give the tail by which a short list is judged. Where some entries have
        no decoy, the others' count for more.
        """
        q, pep = np.ones((2, len(among)))
        per_decoy = len(among) / max(int(self.has_decoy.sum()), 1)
        winners = np.maximum(self.target, self.decoy)[among], self.loses[among], fdr_class[among]
        q[among], pep[among] = error_rates(*winners, (1 + self.allowance) * per_decoy - 1, self.decoy[self.has_decoy])
        return q, pep


def place_evidence(proposals: Proposals, expected: Places, shape: PeakShape) -> Evidence:
    located = proposals.located
    expected = expected.take(proposals.entry)
    time = np.abs(located.time - expected.time) / expected.reach
    mobility = np.abs(located.mobility / np.maximum(expected.mobility, 1e-9) - 1) * (expected.mobility > 0)
    mobility /= np.hypot(expected.slack, MOBILITY_ERROR * shape.mobility + 1e-9)
    errors = {"retention_error": time, "mobility_error": np.log1p(mobility)}
    return errors | {f"squared_{name}": error**2 for name, error in errors.items()}


def _ion_odds(
    measurer: Measurer, entries: pa.Table, proposals: Proposals, sightings: Array, evidence: Evidence
) -> Evidence:
    """Of the ion networks, unless there is nothing to match or too little to learn from. `entries` are the pairs'."""
    if proposals.identified[::2].all():
        return {}
    length = numbers(pc.utf8_length(entries["sequence"])).repeat(2)
    context = [finite(evidence[name].astype(np.float32)) for name in CONTEXT if name in evidence]
    sighted = Sighted(sightings, length, pairs_of(entries).repeat(2), context)
    score = np.where(proposals.takes_part, proposals.located.score, -np.inf)
    rows = np.flatnonzero(proposals.takes_part)
    rows = example_rows(score, int(confident_targets(score[rows], proposals.decoy[rows], OWNER_FDR).sum()))
    networks = IonNetworks.learned(sighted.take(rows), proposals.decoy[rows], measurer.model.ion_rarity)
    return {"ion_network_odds": networks.log_odds(sighted)} if networks else {}


def _learned_scores(
    evidence: Sequence[Array], proposals: Proposals, peptide: Array, settings: PercolateSettings, scratch: Path
) -> Array:
    """Proposals 2i and 2i + 1 are a target of peptide[i] and its decoy. One that takes no part scores 0.

    The two do not compete while a score is learned. The folds' scores are joined on the scale of their winning decoys,
    and in a library that is nearly all there too few would win to give one.
    """
    rows = np.flatnonzero(proposals.takes_part)
    fixed = proposals.located.score
    score = np.zeros(len(fixed))
    columns = [values[rows].astype(np.float32) for values in (*evidence, fixed)]
    apart = Competition(np.arange(len(rows)), rows % 2 == 1)
    score[rows] = rescore(columns, fixed[rows], apart, peptide[rows // 2], settings, scratch=scratch).score
    return score


def _channel_rates(channel: Array, peaks: _Peaks) -> tuple[Array, Array]:
    """q-values and PEPs within each channel, so that a full one cannot pay for an empty one; NaN without a label."""
    q, pep = np.full((2, len(channel)), np.nan)
    for name in set(channel.tolist()) - {""}:
        own = channel == name
        q[own], pep[own] = (rate[own] for rate in peaks.rates(own, own))
    return np.maximum(q, pep / PEP_PER_Q), pep


def _match_rates(
    entries: pa.Table, peaks: _Peaks, is_match: Array, identified: Array, fdr: float
) -> tuple[Array, Array]:
    """Within `is_match` alone. Entries of proteins that the search saw in the run are seldom absent, and a class.

    Decoys show how often a peak is matched by chance. They cannot show that the entry itself is wrong: a false
    identification is mostly some other peptide's real signal, which other runs repeat. The search's own decoys show
    that.
    """
    is_control = numbers(entries["is_decoy"])
    protein = group_numbers(entries, ["protein_group"])
    q, pep = peaks.rates(is_match & ~is_control, np.isin(protein, protein[identified]))
    rows = np.flatnonzero(is_match & ~is_control)
    lowest = peaks.target[rows[(q[rows] <= fdr) & ~peaks.loses[rows]]].min(initial=np.inf)
    is_found = ~peaks.loses & (peaks.target >= lowest)
    entry_pep = np.nan_to_num(numbers(entries["pep"]))[rows]
    entry_pep = wrong_entry_peps(entry_pep, is_found[rows], is_found[is_match & is_control], is_lone(entries)[rows])
    wins = ~peaks.loses[rows]
    rows = rows[wins]
    q[rows], pep[rows] = match_rates(q[rows], pep[rows], entry_pep[wins])
    q[peaks.loses] = 1.0
    return q, pep


def decide(
    measurer: Measurer,
    entries: pa.Table,
    proposals: Proposals,
    weighed: Settled,
    expected: Places,
    criteria: Criteria,
    scratch: Path,
) -> Decisions:
    """Each entry competes with its decoy. What the search identified stays, whatever its peak looks like.

    The other channels of an identified precursor are no matches between runs, and pass by their channel's rate.
    The search may have given a labelled precursor a channel on the strength of ions that all channels have. So
    where another channel stands, one that its own ions do not bear out goes.
    """
    identified = proposals.identified[::2]
    own = entries.take(proposals.entry[::2])
    count = len(own)
    evidence = weighed.evidence | place_evidence(proposals, expected, measurer.shape)
    evidence |= _ion_odds(measurer, own, proposals, weighed.sightings, evidence)
    # Where the better place of a pair is another peptide's, the worse one has beaten nothing, and both go.
    has_decoy = proposals.takes_part[1::2]
    located = proposals.located.score
    first = 2 * np.arange(count) + (has_decoy & (located[1::2] >= located[::2]))
    stays = weighed.stays & (weighed.stays[first] | identified).repeat(2)
    score = _learned_scores(list(evidence.values()), proposals, pairs_of(own), criteria.scoring, scratch)
    lowest = score.min() - 1
    score[~stays] = lowest
    peaks = _Peaks(score[::2], score[1::2], has_decoy, criteria.allowance)

    is_good = peaks.rates(np.ones(count, bool), np.zeros(count))[0] <= max(PLACED_FDR, criteria.fdr)
    placed = np.flatnonzero(is_good & ~peaks.loses & ~identified)
    site_confidence = np.where(identified, 1.0, np.nan)
    matches = own.take(placed), proposals.located.take(2 * placed)
    site_confidence[placed] = site_confidences(measurer, *matches, carriers(entries), criteria.site_tempering)
    is_isomers = site_confidence < ISOMERS_PEAK
    peaks.target[is_isomers] = lowest

    channel_q, channel_pep = _channel_rates(numbers(own["channel"]), peaks)
    family = np.unique(numbers(own["family"]), return_inverse=True)[1]

    def in_family_of(flags: Array) -> Array:
        return np.bincount(family, flags, count)[family] > 0

    decoy = peaks.loses & ~identified
    is_searched = in_family_of(identified)

    def judged(among: Array, seen: Array) -> tuple[Array, Array, Array]:
        q, pep = _match_rates(own, peaks, among, seen, criteria.fdr)
        q = np.nan_to_num(np.where(is_searched, channel_q, np.fmax(q, channel_q)), nan=1.0)
        pep = np.nan_to_num(np.where(is_searched, channel_pep, pep), nan=1.0)
        passes = ~decoy & stays[::2] & ~is_isomers & (q <= criteria.fdr)
        return passes | (identified & ~in_family_of(passes)), q, pep

    accepted, q, pep = judged(~is_searched, identified)
    winner = 2 * np.arange(count) + decoy
    decoy_score = np.where(has_decoy & ~identified, peaks.decoy, -np.inf)
    rates = {"decoy": decoy, "score": score[winner], "q": q, "pep": pep, "match_q": q}
    rates |= level_rates(own, np.where(decoy, -np.inf, peaks.target), decoy_score, criteria.allowance)
    rates |= {"channel_q": channel_q, "site_confidence": site_confidence, "decoy_score": decoy_score}
    if identified.any():
        everything = np.ones(count, bool)  # in one list and one class, as in a library search
        rates |= dict(zip(IN_WHOLE_LIST.values(), judged(everything, everything), strict=True))
    return Decisions(winner, accepted, rates, criteria.allowance)
