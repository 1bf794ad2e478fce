"""The step for the study: error rates and protein groups over scored runs, which are read one at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.percolate import proteins, study_rates
from unbraid.percolate.proteins import Links, ProteinGroups
from unbraid.percolate.study_rates import StudyRates
from unbraid.tables.columns import numbers
from unbraid.tables.parquet import Metadata, read_table
from unbraid.tables.psms import PSMS, SCORED


class ScoredRun(NamedTuple):
    source: Path  # the file that the user gave
    path: Path
    summary: Metadata
    pin: Path | None = None

    def read(self, columns: list[str] | None = None) -> pa.Table:
        return read_table(self.path, SCORED, columns)[0]


def _error_rates(runs: Sequence[ScoredRun]) -> StudyRates:
    rates = StudyRates(sum(run.summary["spectra"] for run in runs))
    for run in runs:
        rates.add(run.read(study_rates.COLUMNS))
    rates.estimate(max(run.summary["homology_allowance"] for run in runs))
    return rates


def _protein_groups(runs: Sequence[ScoredRun], rates: StudyRates, fdr: float) -> ProteinGroups:
    # A peptidoform with a protein-terminal modification can have fewer proteins than its peptide, so each one is read.
    best, peptides, links = rates.best["peptidoform"].matches, rates.best["peptide"], Links()
    by_run = best["row"][np.argsort(best["run"], kind="stable")]
    for run, rows in zip(runs, np.split(by_run, np.bincount(best["run"], minlength=len(runs)).cumsum()), strict=False):
        if len(rows):
            matches = run.read(proteins.COLUMNS).take(rows)
            links.add(peptides.numbering.of(matches), matches)
    return ProteinGroups(links, peptides.matches["score"], rates.q["peptide"] <= fdr)


def study_psms(runs: Sequence[ScoredRun], fdr: float) -> Iterator[pa.Table]:
    """The matches of each run in turn, with the columns that the study adds."""
    rates = _error_rates(runs)
    groups = _protein_groups(runs, rates, fdr)
    for run in runs:
        matches = run.read(SCORED.schema.names)
        own = dict(zip(matches.column_names, matches.columns, strict=True))
        peptide = rates.best["peptide"].numbering.of(matches)
        yield PSMS.table(own | rates.columns(matches) | groups.columns(peptide, numbers(matches["score"])))
