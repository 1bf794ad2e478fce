"""Choosing the matches that are confident enough to learn from, and fitting a run's predictors to them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from unbraid.evidence.measuring import Measurer
from unbraid.evidence.strength import quick_scores
from unbraid.models.motif import fit_motif
from unbraid.models.predictors import PeptideModels, Predictors, adapt, calibrated
from unbraid.models.sequences import Sequences
from unbraid.runtime.kernels import Array, starts_of
from unbraid.statistics.robust import confident_targets
from unbraid.tables.candidates import evidence_columns
from unbraid.tables.columns import list_column, numbers
from unbraid.tables.examples import EXAMPLES
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.parquet import read_rows

MOST_EXAMPLES, MOST_FOR_INTENSITIES, MOST_AT_LARGE = 30_000, 5000, 10_000  # budgets of time
WINDOW_WIDE_PENALTY = 1e3  # more than any score, so that a match with a precursor is preferred


@dataclass(frozen=True)
class Confident:
    """The best match of each precursor that passes a threshold."""

    matches: pa.Table  # decoys among them, as whatever favours a protein must count both alike

    @cached_property
    def targets(self) -> pa.Table:
        return self.matches.filter(~numbers(self.matches["decoy"]))


def _passing(score: Array, decoy: Array) -> Array:
    """A mask of the confident targets, and of the decoys that score as well as any of those."""
    return score >= score[confident_targets(score, decoy)].min(initial=np.inf)


def confident_by_search(file: pq.ParquetFile, threads: int | None) -> Confident:
    """By the search alone, among unshifted matches. Window-wide scores have their own scale."""
    names = ["minus_log_expect", "decoy", "log_rank", "is_shifted", "is_window_wide"]
    score, decoy, log_rank, shifted, wide = map(numbers, file.read(names, use_threads=False).columns)
    wanted = np.zeros(len(score), bool)
    for kind in (0, 1):
        best = np.flatnonzero((log_rank == 0) & (shifted == 0) & (wide == kind))
        wanted[best[_passing(score[best], decoy[best])]] = True
    table = read_rows(file, wanted, threads=threads)
    precursor = group_numbers(table, ["modified_sequence", "charge"])
    return Confident(table.take(np.sort(best_rows(precursor, score[wanted] - WINDOW_WIDE_PENALTY * wide[wanted]))))


def confident_by_evidence(refined: pa.Table) -> Confident:
    """By all the evidence, among unshifted matches."""
    evidence = [numbers(refined[name]) for name in evidence_columns(refined.schema)]
    score = quick_scores(refined, evidence, numbers(refined["refined_score"]))
    rows = np.flatnonzero(numbers(refined["mass_shift"]) == 0)
    for keys in (["contest"], ["modified_sequence", "charge"]):
        rows = rows[best_rows(group_numbers(refined.select(keys).take(rows), keys), score[rows])]
    return Confident(refined.take(np.sort(rows[_passing(score[rows], numbers(refined["decoy"])[rows])])))


def examples_of(confident: pa.Table, measurer: Measurer) -> pa.Table:
    """Confident targets in the format EXAMPLES. A bounded sample of them have their ions measured."""
    confident = confident.take(np.arange(0, confident.num_rows, confident.num_rows // MOST_EXAMPLES + 1))
    rows = np.arange(0, confident.num_rows, confident.num_rows // MOST_FOR_INTENSITIES + 1)
    sample, counts = confident.take(rows), np.zeros(confident.num_rows, np.int64)
    measured = measurer.ions(sample)
    start, intensity = measured.intensities(Sequences.of(sample).lengths, np.ones(len(measured.weights), bool))
    counts[rows] = np.diff(start)
    columns = {"run": np.zeros(len(counts), np.int32), "fragment_intensity": list_column(starts_of(counts), intensity)}
    return EXAMPLES.table(
        {name: columns[name] if name in columns else confident[name] for name in EXAMPLES.schema.names}
    )


def learn(file: pq.ParquetFile, confident: pa.Table, measurer: Measurer, models: PeptideModels) -> Predictors:
    """Adapt `models` to one run's confident targets. `file` holds all its candidates."""
    rows = np.arange(file.metadata.num_rows)
    sampled, columns = rows % (len(rows) // MOST_AT_LARGE + 1) == 0, ["sequence", "residue_masses", "charge", "pair"]
    anything = Sequences.of(read_rows(file, sampled, columns, measurer.threads))
    examples = examples_of(confident, measurer)
    return calibrated(adapt(models, examples, measurer.threads), examples, fit_motif(Sequences.of(examples), anything))
