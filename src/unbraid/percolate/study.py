"""The step for the study: error rates and protein groups over scored runs, which are read one at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.percolate import proteins, study_rates
from unbraid.percolate.proteins import Links, ProteinGroups
from unbraid.percolate.study_rates import StudyRates
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers
from unbraid.tables.numbering import with_room
from unbraid.tables.parquet import Metadata, read_table
from unbraid.tables.psms import PSMS, SCORED


class ScoredRun(NamedTuple):
    source: Path  # the file that the user gave
    path: Path
    summary: Metadata
    pin: Path | None = None

    def read(self, columns: list[str] | None = None) -> pa.Table:
        return read_table(self.path, SCORED, columns)[0].combine_chunks()


def _allowance(runs: Sequence[ScoredRun]) -> float:
    return float(max(run.summary["homology_allowance"] for run in runs))


def _protein_scores(matches: pa.Table) -> Array:
    return np.where(numbers(matches["tells_protein"]), numbers(matches["score"]), -np.inf)


def _error_rates(runs: Sequence[ScoredRun]) -> tuple[StudyRates, Array]:
    """Also returns the best score with which each peptide speaks for its protein."""
    rates, best_score = StudyRates(sum(run.summary["spectra"] for run in runs)), np.empty(0)
    peptides = rates.best["peptide"].numbering
    for run in runs:
        known, matches = peptides.count, run.read([*study_rates.COLUMNS, "tells_protein"])
        rates.add(matches)
        best_score = with_room(best_score, peptides.count)
        best_score[known : peptides.count] = -np.inf
        np.maximum.at(best_score, peptides.of(matches), _protein_scores(matches))
    rates.estimate(_allowance(runs))
    return rates, best_score[: peptides.count]


def _protein_groups(runs: Sequence[ScoredRun], rates: StudyRates, best_score: Array, fdr: float) -> ProteinGroups:
    # A peptidoform with a protein-terminal modification can have fewer proteins than its peptide, so each one is read.
    best, peptides, links = rates.best["peptidoform"].matches, rates.best["peptide"], Links()
    by_run = best["row"][np.argsort(best["run"], kind="stable")]
    for run, rows in zip(runs, np.split(by_run, np.bincount(best["run"], minlength=len(runs)).cumsum()), strict=False):
        if len(rows):
            matches = run.read(proteins.COLUMNS).take(rows)
            links.add(peptides.numbering.of(matches), matches)
    return ProteinGroups(links, best_score, rates.q["peptide"] <= fdr, _allowance(runs))


def study_psms(runs: Sequence[ScoredRun], fdr: float) -> Iterator[pa.Table]:
    """The matches of each run in turn, with the columns that the study adds."""
    rates, best_score = _error_rates(runs)
    groups = _protein_groups(runs, rates, best_score, fdr)
    for run in runs:
        matches = run.read(SCORED.schema.names)
        own = {name: matches[name] for name in matches.column_names if name in PSMS.schema.names}
        peptide = rates.best["peptide"].numbering.of(matches)
        of_groups = groups.columns(peptide, _protein_scores(matches), _allowance([run]))
        yield PSMS.table(own | rates.columns(matches) | of_groups)
