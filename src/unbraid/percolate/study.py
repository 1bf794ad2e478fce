"""The step for the study: error rates and protein groups over scored runs, of which a task reads one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from unbraid.percolate import proteins
from unbraid.percolate.proteins import Links, ProteinGroups, RunLinks, run_links
from unbraid.percolate.site_odds import SITE_COLUMNS, tempered
from unbraid.percolate.spelling import SPELT, respelt
from unbraid.percolate.study_rates import (
    KEY_COLUMNS,
    SCORE_COLUMNS,
    BestMatches,
    PsmRates,
    RunBest,
    run_best,
    run_scores,
)
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.runtime.tasks import SMALL_TASK_BYTES, in_order, side_by_side
from unbraid.statistics.fdr import LEVEL_KEYS, Scores
from unbraid.tables.candidates import RESPELLINGS, SITE_CURVES
from unbraid.tables.columns import numbers, with_columns
from unbraid.tables.numbering import key_hashes
from unbraid.tables.parquet import Metadata, read_table
from unbraid.tables.psms import SCORED, study_allowance

Result = TypeVar("Result")
PEPTIDE = [*LEVEL_KEYS["peptide"], "decoy"]
KEY_BYTES = 300  # for each match, while its keys or proteins are numbered; measured on simulated diaPASEF
ENTRY_BYTES = 150  # for each distinct entry of a level, while its rates are estimated; from the arrays' sizes
MOST_ENTRIES = 8_000_000  # the target and decoy precursors of a human database, beyond which few are new


class ScoredRun(NamedTuple):
    source: Path  # the file that the user gave
    path: Path
    summary: Metadata
    pin: Path | None = None
    kept: Array | None = None  # which matches are published, if not all

    @property
    def is_joined(self) -> bool:
        return "joined" in self.summary

    def memory(self, match_bytes: int) -> int:
        return max(SMALL_TASK_BYTES, match_bytes * int(self.summary["spectra"]))

    def read(self, columns: Sequence[str]) -> pa.Table:
        names = list(dict.fromkeys(columns))
        tempering = self.summary.get("site_tempering")
        if tempering is None or SITE_COLUMNS.isdisjoint(names):
            table = read_table(self.path, SCORED, names)[0]
        else:
            table = tempered(read_table(self.path, SCORED, [*names, SITE_CURVES])[0], tempering).select(names)
        return (table if self.kept is None else table.filter(self.kept)).combine_chunks()


def _allowance(runs: Sequence[ScoredRun]) -> float:
    return study_allowance(run.summary for run in runs)


def _protein_scores(matches: pa.Table) -> Array:
    return np.where(numbers(matches["tells_protein"]), numbers(matches["score"]), -np.inf)


@dataclass(frozen=True)
class Study(Shared):
    """It gives the columns that the study adds to a run's matches, in parts that can be tasks."""

    psms: PsmRates
    best: dict[str, BestMatches]
    groups: ProteinGroups
    fdr: float

    def psm_columns(self, run: ScoredRun) -> dict[str, Array]:
        """The joined spectra keep the rates of their own decoys."""
        if not run.is_joined:
            return self.psms.columns(run.read(SCORE_COLUMNS))
        matches = run.read(["psm_q", "psm_pep"])
        return {f"global_{name}": numbers(matches[name]) for name in matches.column_names}

    def entry_columns(self, run: ScoredRun) -> dict[str, Array]:
        """The joined run's precursors, peptidoforms and peptides have the study's rates as their own too."""
        matches = run.read([*KEY_COLUMNS, "decoy"])
        columns = {name: rates for best in self.best.values() for name, rates in best.columns(matches).items()}
        return columns | {name.removeprefix("global_"): rates for name, rates in columns.items() if run.is_joined}

    def protein_columns(self, run: ScoredRun) -> dict[str, Array | pa.Array]:
        matches = run.read([*PEPTIDE, *SPELT, "score", "tells_protein", "peptide_q"])
        peptide = self.best["peptide"].numbering.find(matches)
        passes = numbers(matches["peptide_q"]) <= self.fdr
        columns = self.groups.columns(peptide, _protein_scores(matches), passes, _allowance([run]))
        return columns | respelt(matches, self.groups.respelling[peptide])


def _of_each(function: Callable[[ScoredRun], Result], runs: Sequence[ScoredRun]) -> Iterator[Result]:
    """As a stream, so that few runs' results wait at once."""
    return in_order(function, iter(runs), partial(ScoredRun.memory, match_bytes=KEY_BYTES))


def _run_scores(run: ScoredRun) -> dict[str, Scores]:
    return run_scores(run.read(SCORE_COLUMNS))


def _psm_rates(runs: Sequence[ScoredRun]) -> PsmRates:
    return PsmRates(_of_each(_run_scores, runs), sum(run.summary["spectra"] for run in runs), _allowance(runs))


def _run_best(level: str, run: ScoredRun) -> RunBest:
    return run_best(level, run.read([*LEVEL_KEYS[level], *SCORE_COLUMNS]))


def _level_rates(level: str, runs: Sequence[ScoredRun]) -> BestMatches:
    best = BestMatches(level)
    for run in _of_each(partial(_run_best, level), runs):
        best.add(run)
    best.estimate(_allowance(runs))
    return best


def _run_protein_scores(fdr: float, run: ScoredRun) -> tuple[RunBest, Array]:
    """Also returns whether each peptide passes in the run."""
    matches = run.read([*PEPTIDE, *SCORE_COLUMNS, "tells_protein", "peptide_q"])
    best = run_best("peptide", with_columns(matches, {"score": _protein_scores(matches)}))
    return best, numbers(matches["peptide_q"])[best.matches["row"]] <= fdr


def _peptide_scores(runs: Sequence[ScoredRun], fdr: float) -> tuple[Array, Array]:
    """The best score with which each peptide speaks for its protein, and the runs in which it passes.

    Peptides are numbered as for their rates.
    """
    best = BestMatches("peptide")
    found = [best.add(run)[passes] for run, passes in _of_each(partial(_run_protein_scores, fdr), runs)]
    return np.ascontiguousarray(best.matches["score"]), np.bincount(np.concatenate(found), minlength=len(best.matches))


def _add_joined(run: ScoredRun, levels: dict[str, BestMatches], fdr: float) -> ScoredRun:
    """Returns the joined run with just the precursors that did not pass before, and what has changed in its summary."""
    matches = run.read([*KEY_COLUMNS, *SCORE_COLUMNS])
    precursors = levels["precursor"]
    passed = precursors.q <= fdr
    for level, best in levels.items():
        best.corroborate(run_best(level, matches))
        best.estimate(_allowance([run]))
    passes = precursors.q <= fdr
    decoy = precursors.matches["decoy"]
    passed = np.append(passed, np.zeros(len(passes) - len(passed), bool))
    changes = {"before": passed & ~decoy, "added": passes & ~passed & ~decoy, "withdrawn": passed & ~passes & ~decoy}
    changes["added_decoys"] = passes & ~passed & decoy
    joined = run.summary["joined"] | {name: int(flags.sum()) for name, flags in changes.items()}
    return run._replace(summary=run.summary | {"joined": joined}, kept=~passed[precursors.numbering.find(matches)])


def _run_links(chosen: tuple[ScoredRun, Array]) -> RunLinks:
    run, rows = chosen
    optional = [RESPELLINGS] * (RESPELLINGS in pq.read_schema(run.path).names)
    matches = run.read([*proteins.COLUMNS, *optional]).take(rows)
    return run_links(key_hashes(matches, PEPTIDE), matches)


def _links(runs: Sequence[ScoredRun], levels: dict[str, BestMatches]) -> Links:
    # A peptidoform with a protein-terminal modification can have fewer proteins than its peptide, so each one is read.
    best = levels["peptidoform"].matches
    by_run = best["row"][np.argsort(best["run"], kind="stable")]
    rows = np.split(by_run, np.bincount(best["run"], minlength=len(runs)).cumsum()[:-1])
    chosen = ((run, own) for run, own in zip(runs, rows, strict=True) if len(own))
    links = Links()
    for own in in_order(_run_links, chosen, max(run.memory(KEY_BYTES) for run in runs)):
        links.add(own._replace(peptide=levels["peptide"].numbering.of_hashes(own.peptide)))
    return links


def level_memory(runs: Sequence[ScoredRun]) -> int:
    """What the rates of one level need. The whole study needs as much for each."""
    entries = min(sum(run.summary["spectra"] for run in runs), MOST_ENTRIES)
    return int(ENTRY_BYTES * entries + max(run.memory(KEY_BYTES) for run in runs))


def estimate_study(runs: Sequence[ScoredRun], fdr: float) -> tuple[Study, list[ScoredRun]]:
    """Also returns the runs as they are to be published. A joined run must be the last."""
    single = [run for run in runs if not run.is_joined]
    *rates, psms, (best_score, found_in) = side_by_side(
        *(partial(_level_rates, level, single) for level in LEVEL_KEYS),
        partial(_psm_rates, single),
        partial(_peptide_scores, runs, fdr),
        memory=level_memory(runs),
    )
    levels = dict(zip(LEVEL_KEYS, rates, strict=True))
    published = [_add_joined(run, levels, fdr) if run.is_joined else run for run in runs]
    support = np.maximum(found_in, 1) * (levels["peptide"].q <= fdr)
    groups = ProteinGroups(_links(runs, levels), best_score, support, _allowance(runs))
    return Study(psms, levels, groups, fdr), published
