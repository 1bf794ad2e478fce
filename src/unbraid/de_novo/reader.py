"""Sequencing a batch of spectra to the end: owners, candidates, raw evidence and winners."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from unbraid.de_novo.ownership import neighbours, owned_peaks
from unbraid.de_novo.peaks import PeakLists, without_peaks
from unbraid.de_novo.raw_evidence import raw_odds
from unbraid.de_novo.run_model import calibrated_peaks, owners_of
from unbraid.de_novo.sequencer import Sequencer
from unbraid.de_novo.winners import choose_winners
from unbraid.evidence.measuring import Measurer
from unbraid.tables.columns import flat_column, numbers, with_columns
from unbraid.tables.groups import group_numbers

OWNING_SCORE = 15.0  # a winner that scores less owns no peaks
FEWEST_TAKEN = 2  # one that loses fewer ions is kept


@dataclass(frozen=True)
class Reader:
    sequencer: Sequencer
    measurer: Measurer | None  # none for DDA, whose scans have no chromatograms
    matches: pa.Table  # of the database search

    def own_peaks(self, spectra: pa.Table) -> PeakLists:
        """Calibrated, and without the ions of the matches that elute with each spectrum but are not its precursor."""
        lists = calibrated_peaks(spectra, self.sequencer.model)
        if self.measurer is None:
            return lists
        pairs = neighbours(spectra, self.matches, self.measurer.shape)
        return without_peaks(lists, owned_peaks(lists, self.matches, pairs.where(~pairs.is_own)))

    def winners(self, spectra: pa.Table, lists: PeakLists) -> pa.Table:
        candidates = self.sequencer.candidates(spectra, lists)
        model = self.sequencer.model.predictors.models.intensities
        if self.measurer:
            score = numbers(candidates["score"]) + raw_odds(candidates, lists, self.measurer, model)
            candidates = with_columns(candidates, {"score": score})
        return choose_winners(candidates, lists, model)

    def read(self, spectra: pa.Table) -> pa.Table:
        """The winners. One that rests on the ions of a better one is sequenced again without them."""
        lists = self.own_peaks(spectra)
        winners = self.winners(spectra, lists)
        if self.measurer is None:
            return winners
        row = numbers(winners["row"])
        score = numbers(winners["score"])
        scores = np.full(spectra.num_rows, np.inf)
        scores[row] = score
        pairs = neighbours(spectra, winners, self.measurer.shape)
        is_better = score[pairs.peptide] > np.maximum(scores[pairs.spectrum], OWNING_SCORE)
        sequence = group_numbers(winners, ["sequence"])
        sequences = np.full(spectra.num_rows, -1)
        sequences[row] = sequence
        is_other = sequence[pairs.peptide] != sequences[pairs.spectrum]
        is_owned = owned_peaks(lists, winners, pairs.where(is_better & is_other))
        start, peak = flat_column(winners["peaks"])
        is_refuted = np.bincount(owners_of(start), np.append(is_owned, False)[peak], len(row)) >= FEWEST_TAKEN
        is_settled = ~np.isin(owners_of(lists.start), row[is_refuted])
        again = self.winners(spectra, without_peaks(lists, is_owned | is_settled))
        return pa.concat_tables([winners.filter(~is_refuted), again]).sort_by("row")
