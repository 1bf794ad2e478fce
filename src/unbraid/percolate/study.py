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
from unbraid.tables.numbering import Numbering, with_room
from unbraid.tables.parquet import Metadata, read_table
from unbraid.tables.psms import PSMS, SCORED


class ScoredRun(NamedTuple):
    source: Path  # the file that the user gave
    path: Path
    summary: Metadata
    pin: Path | None = None

    @property
    def is_joined(self) -> bool:
        return "joined" in self.summary

    def read(self, columns: list[str] | None = None) -> pa.Table:
        return read_table(self.path, SCORED, columns)[0].combine_chunks()


def _allowance(runs: Sequence[ScoredRun]) -> float:
    return float(max(run.summary["homology_allowance"] for run in runs))


def _protein_scores(matches: pa.Table) -> Array:
    return np.where(numbers(matches["tells_protein"]), numbers(matches["score"]), -np.inf)


def _with_scores(best_score: Array, known: int, peptides: Numbering, matches: pa.Table) -> Array:
    """The best score with which each peptide speaks for its protein, once `matches` are added to the `known` ones."""
    best_score = with_room(best_score, peptides.count)
    best_score[known : peptides.count] = -np.inf
    np.maximum.at(best_score, peptides.of(matches), _protein_scores(matches))
    return best_score


def _error_rates(runs: Sequence[ScoredRun]) -> tuple[StudyRates, Array]:
    """Also returns each peptide's best score for its protein."""
    rates, best_score = StudyRates(sum(run.summary["spectra"] for run in runs)), np.empty(0)
    peptides = rates.best["peptide"].numbering
    for run in runs:
        known, matches = peptides.count, run.read([*study_rates.COLUMNS, "tells_protein"])
        rates.add(matches)
        best_score = _with_scores(best_score, known, peptides, matches)
    rates.estimate(_allowance(runs))
    return rates, best_score[: peptides.count]


def _add_joined(run: ScoredRun, rates: StudyRates, fdr: float) -> pa.Table:
    """Returns the joined run's matches of precursors that did not pass before. Its summary gets what has changed."""
    matches, precursors, passed = run.read(SCORED.schema.names), rates.best["precursor"], rates.q["precursor"] <= fdr
    rates.add_joined(matches, _allowance([run]))
    passes, decoy = rates.q["precursor"] <= fdr, precursors.matches["decoy"]
    passed = np.append(passed, np.zeros(len(passes) - len(passed), bool))
    changes = {"before": passed & ~decoy, "added": passes & ~passed & ~decoy, "withdrawn": passed & ~passes & ~decoy}
    changes["added_decoys"] = passes & ~passed & decoy
    run.summary["joined"] |= {name: int(flags.sum()) for name, flags in changes.items()}
    return matches.filter(~passed[precursors.numbering.of(matches)])


def _joined_rates(matches: pa.Table, rates: StudyRates) -> dict[str, Array]:
    """The joined spectra keep the rates of their own decoys. Their precursors get those of the study."""
    columns = rates.entry_columns(matches)
    columns |= {name.removeprefix("global_"): values for name, values in columns.items()}
    return columns | {f"global_{name}": numbers(matches[name]) for name in ("psm_q", "psm_pep")}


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
    """The matches of each run in turn, with the columns that the study adds. A joined run must be the last."""
    rates, best_score = _error_rates([run for run in runs if not run.is_joined])
    peptides, news = rates.best["peptide"].numbering, None
    if runs[-1].is_joined:
        news = _add_joined(runs[-1], rates, fdr)
        best_score = _with_scores(best_score, len(best_score), peptides, runs[-1].read())[: peptides.count]
    groups = _protein_groups(runs, rates, best_score, fdr)
    for run in runs:
        matches = news if run.is_joined and news is not None else run.read(SCORED.schema.names)
        own = {name: matches[name] for name in matches.column_names if name in PSMS.schema.names}
        own |= _joined_rates(matches, rates) if run.is_joined else rates.columns(matches)
        yield PSMS.table(own | groups.columns(peptides.of(matches), _protein_scores(matches), _allowance([run])))
