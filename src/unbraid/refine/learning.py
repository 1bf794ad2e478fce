"""Choosing the matches that are confident enough to learn from, and fitting a run's predictors to them."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.evidence.measuring import Measurer
from unbraid.evidence.strength import competition_of
from unbraid.models.motif import fit_motif
from unbraid.models.sequences import Sequences
from unbraid.runtime.kernels import Array, starts_of
from unbraid.statistics.fdr import confident_targets
from unbraid.statistics.scorer import fit_scorer
from unbraid.tables.candidates import CANDIDATES, evidence_columns
from unbraid.tables.columns import flat_column, list_column, numbers
from unbraid.tables.examples import EXAMPLES
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.parquet import gather_rows, read_table

MOST_EXAMPLES = 30_000  # a budget of time
MOST_FOR_INTENSITIES = 5000  # a budget of time
MOST_AT_LARGE = 10_000  # a budget of time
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


class Searched(NamedTuple):
    """What is learned from, of a run's candidates."""

    confident: Confident  # by the search alone, among unshifted matches
    sample: pa.Table  # of all
    time: Array  # of every one


def read_searched(path: Path, sampled: int = MOST_AT_LARGE) -> Searched:
    """Window-wide scores have their own scale."""
    names = ["minus_log_expect", "decoy", "log_rank", "is_shifted", "is_window_wide", "time"]
    score, decoy, log_rank, shifted, wide, time = map(numbers, read_table(path, CANDIDATES, names)[0].columns)
    passes = np.zeros(len(score), bool)
    for kind in (0, 1):
        best = np.flatnonzero((log_rank == 0) & (shifted == 0) & (wide == kind))
        passes[best[_passing(score[best], decoy[best])]] = True
    # Not every n-th row, as each spectrum has about as many.
    in_sample = np.random.default_rng(0).random(len(score)) * len(score) < sampled
    wanted = passes | in_sample
    rows = gather_rows(path, CANDIDATES, wanted)
    table = rows.filter(passes[wanted]).combine_chunks()
    precursor = group_numbers(table, ["modified_sequence", "charge"])
    best = np.sort(best_rows(precursor, score[passes] - WINDOW_WIDE_PENALTY * wide[passes]))
    return Searched(Confident(table.take(best)), rows.filter(in_sample[wanted]).combine_chunks(), time)


def confident_by_evidence(refined: pa.Table) -> Confident:
    """By all the evidence, among unshifted matches."""
    evidence = [numbers(refined[name]) for name in evidence_columns(refined.schema)]
    fixed = numbers(refined["refined_score"])
    pair = numbers(refined["pair"])
    score = fit_scorer(evidence, fixed, competition_of(refined), pair)(evidence, fixed, pair)
    rows = np.flatnonzero(numbers(refined["mass_shift"]) == 0)
    for keys in (["contest"], ["modified_sequence", "charge"]):
        rows = rows[best_rows(group_numbers(refined.select(keys).take(rows), keys), score[rows])]
    return Confident(refined.take(np.sort(rows[_passing(score[rows], numbers(refined["decoy"])[rows])])))


def _evenly(table: pa.Table, most: int) -> Array:
    return np.arange(0, table.num_rows, table.num_rows // most + 1)


def _examples(confident: pa.Table, rows: Array, start: Array, intensity: Array) -> pa.Table:
    """`start` and `intensity` have the ions of some `rows`."""
    counts = np.zeros(confident.num_rows, np.int64)
    counts[rows] = np.diff(start)
    columns = {"run": np.zeros(len(counts), np.int32), "fragment_intensity": list_column(starts_of(counts), intensity)}
    return EXAMPLES.table(
        {name: columns[name] if name in columns else confident[name] for name in EXAMPLES.schema.names}
    )


def measured_examples(searched: Searched, measurer: Measurer) -> tuple[pa.Table, Measurer]:
    """The search's confident targets in the format EXAMPLES, of which a bounded sample have their ions measured.

    The same reading of the run teaches the measurer what ions weigh.
    """
    confident = searched.confident.targets
    confident = confident.take(_evenly(confident, MOST_EXAMPLES))
    rows = _evenly(confident, MOST_FOR_INTENSITIES)
    sample = confident.take(rows)
    measurer, measured = measurer.with_ion_rarity(searched.sample, sample)
    ions = measured.intensities(Sequences.of(sample).lengths, np.ones(len(measured.weights), bool))
    return _examples(confident, rows, *ions), measurer


def refined_examples(confident: pa.Table) -> pa.Table:
    """The same for refined targets, whose ions are measured already."""
    confident = confident.take(_evenly(confident, MOST_EXAMPLES))
    rows = _evenly(confident, MOST_FOR_INTENSITIES)
    return _examples(confident, rows, *flat_column(confident["fragment_intensity"].take(rows)))


def motif_of(examples: pa.Table, searched: Searched) -> Array:
    return fit_motif(Sequences.of(examples), Sequences.of(searched.sample), numbers(searched.sample["decoy"]))
