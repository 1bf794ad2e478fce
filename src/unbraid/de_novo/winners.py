"""The first-ranked sequence of each spectrum, with the evidence from which its confidence is told."""

import numpy as np
import pyarrow as pa

from unbraid.de_novo.agreement import agreeing_residues, are_same
from unbraid.de_novo.bonds import A_ION, SURPRISE, describe_all
from unbraid.de_novo.peaks import PeakLists
from unbraid.de_novo.run_model import owners_of
from unbraid.models.intensities import Intensities
from unbraid.models.sequences import Sequences
from unbraid.models.slots import SERIES
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import list_column, numbers, with_columns
from unbraid.tables.groups import best_rows

TOP_PEAKS = 10
SUREST = 0.998  # a share among the candidates says nothing beyond this, as only so many are tried
SCORE_UNIT = 20.0
TERMINUS = 2.0  # a terminus counts as a bond with this surprise


def _log_odds(share: Array) -> Array:
    share = share.clip(1 - SUREST, SUREST)
    return np.log(share / (1 - share)) / 2


def _shares(candidates: pa.Table, best: Array, winners: Sequences) -> tuple[Array, Array]:
    """The share of each spectrum's odds that goes to its winner, and to candidates that have each of its residues."""
    sequences = Sequences.of(candidates)
    score = numbers(candidates["score"])
    winner = np.searchsorted(numbers(candidates["row"])[best], numbers(candidates["row"]))
    odds = np.exp(score - score[best][winner])
    share = odds / np.bincount(winner, odds)[winner]
    residue = agreeing_residues(sequences, winners, winner)
    by_residue = np.bincount(residue + 1, share[owners_of(sequences.start)], len(winners.masses) + 1)[1:]
    return np.bincount(winner, share * are_same(sequences, winners, winner), len(best)), by_residue


def choose_winners(candidates: pa.Table, lists: PeakLists, model: Intensities) -> pa.Table:
    """The best candidate of each spectrum that has any, with these further columns.

    evidence, residue_evidence: what confidence.py weighs, the second by residue and then by feature.
    has_ion: for each residue, whether the bond after it shows a b or y ion. The last counts as one that does.
    peaks: the places among `lists.peaks` of its ions, by slot, and -1 where there is none.
    """
    best = best_rows(numbers(candidates["row"]), numbers(candidates["score"]))
    table = candidates.take(best)
    sequences = Sequences.of(table)
    row = numbers(table["row"])
    count = len(best)
    start = sequences.start
    owner = owners_of(sequences.start)
    lengths = sequences.lengths
    share, residue_share = _shares(candidates, best, sequences)
    bonds, peak = describe_all(lists, row, sequences, model)

    after = np.insert(bonds[:, SURPRISE:][:, :SERIES].sum(axis=1), start[1:] - 1 - np.arange(count), TERMINUS)
    before = np.roll(after, 1)
    site = np.arange(len(owner)) - start[owner]
    weakest = np.full(count, TERMINUS)
    least_share = np.ones(count)
    np.minimum.at(weakest, owner[site > 0], after[site > 0])
    np.minimum.at(least_share, owner, residue_share)
    matched = lists.peaks[peak[peak >= 0]]
    of_ion = owners_of(sequences.slot_start)[peak >= 0]
    heights = np.bincount(owners_of(lists.start), np.sqrt(lists.peaks["intensity"]), len(lists.start))[row]
    score = np.arcsinh(numbers(table["score"]) / SCORE_UNIT)
    of_all = [
        np.ones(count),
        score,
        numbers(table["fit"]) / lengths / 5,
        np.log(0.01 + np.bincount(of_ion, np.sqrt(matched["intensity"]), count) / heights),
        np.bincount(of_ion, matched["rank"] < TOP_PEAKS, count) / TOP_PEAKS,
        np.log1p(np.bincount(owner, (after == 0) & (site > 0), count)),
        np.log1p(numbers(table["precursor_error"]) ** 2 / 5),
        np.log1p(numbers(table["misfit"]).clip(0)),
        numbers(table["isotope_error"]) > 0,
        sequences.charge > 2,
    ]
    second = start[:-1] + 1
    of_sequence = [_log_odds(share), _log_odds(least_share), weakest, after[start[:-1]], after[second], np.log(lengths)]
    of_sequence += [np.minimum(after[start[1:] - 2], TERMINUS), bonds[second - np.arange(count), A_ION]]
    flanks = np.minimum([before, after], TERMINUS)
    of_residue = [_log_odds(residue_share), _log_odds(residue_share) * score[owner], *np.sort(flanks, axis=0)]
    of_residue += [flanks.min(axis=0) == 0, site < 2, site == lengths[owner] - 1]
    evidence = np.column_stack([*of_all, *of_sequence]).astype(np.float32)
    residue_evidence = np.column_stack([*(values[owner] for values in of_all), *of_residue]).astype(np.float32)
    columns = {
        "evidence": list_column(np.arange(count + 1) * evidence.shape[1], evidence.ravel()),
        "residue_evidence": list_column(start * residue_evidence.shape[1], residue_evidence.ravel()),
        "has_ion": list_column(start, after > 0),
        "peaks": list_column(sequences.slot_start, peak),
    }
    return with_columns(table, columns)
