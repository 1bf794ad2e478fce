"""Choosing the matches that are clear enough to learn from, and fitting the predictors to them."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from threadpoolctl import threadpool_limits

from unbraid.evidence.measuring import Measurer, Predictors
from unbraid.evidence.strength import quick_scores
from unbraid.models.coordinates import fit_coordinates
from unbraid.models.intensities import fit_intensities
from unbraid.models.mass_error import FOLDS, folds_of
from unbraid.models.motif import fit_motif
from unbraid.models.sequences import Sequences
from unbraid.runtime.resources import side_by_side
from unbraid.statistics.robust import confident_targets
from unbraid.tables.candidates import evidence_columns
from unbraid.tables.columns import numbers
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.parquet import read_rows

MOST_FOR_INTENSITIES, MOST_AT_LARGE, FEWEST_IN_FOLD = 5000, 10_000, 20


def confident_by_search(file: pq.ParquetFile) -> pa.Table:
    """The best match of each precursor that the search alone makes clear. Window-wide scores have their own scale."""
    names = ["minus_log_expect", "decoy", "log_rank", "is_shifted", "is_window_wide"]
    score, decoy, log_rank, shifted, wide = map(numbers, file.read(names, use_threads=False).columns)
    wanted = np.zeros(len(score), bool)
    for kind in (0, 1):
        best = np.flatnonzero((log_rank == 0) & (shifted == 0) & (wide == kind))
        wanted[best[confident_targets(score[best], decoy[best])]] = True
    table = read_rows(file, wanted)
    precursor = group_numbers(table, ["modified_sequence", "charge"])
    return table.take(np.sort(best_rows(precursor, score[wanted] - 1e3 * wide[wanted])))


def confident_by_evidence(refined: pa.Table) -> pa.Table:
    """The best match of each unshifted precursor that all the evidence makes clear."""
    evidence = [numbers(refined[name]) for name in evidence_columns(refined.schema)]
    score = quick_scores(refined, evidence, numbers(refined["refined_score"]))
    rows = np.flatnonzero(numbers(refined["mass_shift"]) == 0)
    for keys in (["contest"], ["modified_sequence", "charge"]):
        rows = rows[best_rows(group_numbers(refined.select(keys).take(rows), keys), score[rows])]
    return refined.take(np.sort(rows[confident_targets(score[rows], numbers(refined["decoy"])[rows])]))


def learn(file: pq.ParquetFile, confident: pa.Table, measurer: Measurer) -> Predictors | None:
    if np.bincount(folds_of(confident), minlength=FOLDS).min() < FEWEST_IN_FOLD:
        return None
    rows = np.arange(file.metadata.num_rows)
    anything = Sequences.of(read_rows(file, rows % (len(rows) // MOST_AT_LARGE + 1) == 0), with_shifts=False)
    mz, time, mobility = (numbers(confident[name]) for name in ("theoretical_mz", "time", "mobility"))
    sample = confident.take(np.arange(0, confident.num_rows, confident.num_rows // MOST_FOR_INTENSITIES + 1))
    sequences, measured = Sequences.of(sample), measurer.ions(sample)
    _, heights = measured.intensities(np.diff(sequences.start), np.ones(len(measured.weights), bool))
    identified = Sequences.of(confident)
    with threadpool_limits(1, "blas"):  # sums inside BLAS depend on its thread count
        fitted = side_by_side(
            measurer.threads,
            partial(fit_coordinates, identified, mz, time, mobility, anything),
            partial(fit_intensities, sequences, heights),
            partial(fit_motif, identified, anything),
        )
    return Predictors(*fitted)
