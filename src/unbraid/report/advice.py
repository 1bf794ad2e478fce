"""Warnings in plain words, each with what to do."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from unbraid.peptides import cleavages
from unbraid.report.digest import Matches, StudyDigest, median
from unbraid.report.notice_boxes import logged_notices
from unbraid.runtime.kernels import Array
from unbraid.statistics.robust import robust_spread
from unbraid.tables.groups import group_numbers
from unbraid.tables.notices import RUN, Notice
from unbraid.tables.parquet import Metadata

OUTLIER_DEVIATIONS = 3.0
OUTLIER_SHARE = 0.25
FEWEST_POINTS = 4
HIGHEST_CV = 25
LARGEST_FACTOR = 2.0
MOST_MISSED = 0.3
# A gap is this many bins of the gradient with this many times fewer precursors than a busy stretch on each side.
GAP_BINS = 3
GAP_FACTOR = 10
BUSY_STRETCH = 50
FIXED_SCORE = (
    f"Matches in {RUN} were ranked by a fixed score, as a learned one did no better.",
    "The error rates hold. This is usual for a short or nearly empty run.",
)


def outliers(digest: StudyDigest) -> list[int]:
    """Runs whose count lies far from that of like runs, by both their scatter and their median."""
    kinds = np.array([f"{run['acquisition']} {run['fraction']} {run['role']}" for run in digest.runs])
    counts = np.array([run["identified" if digest.searched else "precursors"] for run in digest.runs])
    flagged = []
    for at, count in enumerate(counts):
        if len(peers := counts[kinds == kinds[at]]) >= 3:
            centre, spread = robust_spread(peers)
            if abs(count - centre) > max(OUTLIER_DEVIATIONS * spread, OUTLIER_SHARE * centre):
                flagged.append(at)
    return flagged


def missed_cleavages(digest: StudyDigest, enzyme: str) -> Array:
    """For each peptide."""
    first = np.unique(group_numbers(digest.precursors, ["Stripped.Sequence"]), return_index=True)[1]
    return cleavages.missed_cleavages(digest.precursors["Modified.Sequence"].take(first), enzyme)


def _has_gap(run: Metadata) -> bool:
    """Whether precursors stop and start again. This needs no other run to compare with."""
    counts = np.convolve(run["count_by_time"], np.ones(GAP_BINS), "valid")
    around = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    return not run["fraction"] and bool(((around >= BUSY_STRETCH) & (GAP_FACTOR * counts < around)).any())


def skipped_warnings(skipped: Mapping[str, str]) -> Iterator[Notice]:
    for name, cause in skipped.items():
        yield Notice(name, f"{RUN} could not be analysed, and is left out of the study.", cause)


def _logged(summaries: Sequence[Metadata]) -> list[Notice]:
    """What the stages of each run have warned of. Its search and its quantities can carry the same text."""
    texts = ((run["run"], text) for run in summaries for text in run.get("warnings", []))
    return list(dict.fromkeys(Notice(run, f"{RUN}: {text.removeprefix(run + ': ')}") for run, text in texts))


class Advice(NamedTuple):
    warnings: list[Notice]
    consequences: list[Notice]  # warnings of a run in which nothing passes, which one of the others names
    notes: list[Notice]


def advice(
    digest: StudyDigest, matches: Matches | None, enzyme: str, record: Metadata, more: Iterable[Notice]
) -> Advice:
    """What is wrong, and what to do about it. `enzyme` is empty where peptides need not be cut by one.

    Nothing is wrong with a blank, or with a run that is not published.
    """
    searches = matches.runs if matches else []
    published = {run["run"] for run in digest.runs}
    known = {*record.get("design", ()), *(run["run"] for run in searches if "joined" not in run)}
    silent = known - published | {run["run"] for run in digest.runs if run["role"] == "blank"}
    # Such a run's own warning says why little is found in it, and a remedy from here would be for another cause.
    explained = {run["run"] for run in digest.runs if run.get("lacks_b_and_y")}
    empty = {run["run"] for run in digest.runs if not run["precursors"]} - explained
    own = [notice for notice in (*digest.notices, *_of_study(digest, enzyme), *more) if notice.run not in explained]
    logged = _logged([*searches, *digest.runs])
    logged += logged_notices(record, published | known, [*logged, *own])
    found = Advice(list(skipped_warnings(record.get("skipped_runs", {}))), [], [])
    for notices, of_empty in ((logged, found.consequences), (own, found.warnings)):
        for notice in notices:
            (found.notes if notice.run in silent else of_empty if notice.run in empty else found.warnings).append(
                notice
            )
    found.notes.extend(
        Notice(run["run"], *FIXED_SCORE) for run in searches if run.get("fallback") and run.get("precursors")
    )
    return found


def _of_study(digest: StudyDigest, enzyme: str) -> Iterator[Notice]:
    named = {notice.run for notice in digest.notices}
    runs = digest.runs
    source = "FASTA" if digest.searched else "library"
    filled = [run for run in runs if run["precursors"]]
    by_run = [
        (
            [run for run in runs if not run["precursors"]],
            "Nothing passes in {}.",
            f"That is right for a blank. Otherwise check that the {source} fits the sample, or raise --fdr.",
        ),
        (
            [runs[at] for at in outliers(digest) if runs[at]["precursors"] and runs[at]["run"] not in named],
            "The number of precursors in {} is far from that in the other runs.",
            "Check the injection, the spray and the column, and leave the run out if the cause is technical.",
        ),
        (
            [run for run in filled if run["run"] not in named and _has_gap(run)],
            "Hardly a precursor is found in one stretch of the gradient of {}.",
            "Look at the plots along the gradient. The spray may have failed there.",
        ),
        (
            [run for run in filled if run["points"] < FEWEST_POINTS],
            f"Peaks are sampled fewer than {FEWEST_POINTS} times in {{}}, which makes quantities noisy.",
            "Shorten the cycle, with fewer windows or shorter scans.",
        ),
        (
            [run for run in filled if abs(math.log(run["normalisation"])) > math.log(LARGEST_FACTOR)],
            f"The signal in {{}} is over {LARGEST_FACTOR:g} times from the typical run's, and was scaled to it.",
            "Check the amount loaded. If the difference is real, as in a pull-down, use --no-normalise.",
        ),
    ]
    for affected, problem, remedy in by_run:
        yield from (Notice(run["run"], problem.format(RUN), remedy) for run in affected)
    # Samples may differ as much as people do, but QC runs are of one pool.
    controls = [at for at, run in enumerate(runs) if run["role"] == "qc"]
    if controls and (cv := median(digest.variation(controls))) > HIGHEST_CV:
        remedy = "Look for a run that stands apart in the PCA, and at the plots along the queue."
        yield Notice("", f"The QC runs differ by a median CV of {cv:.0f}%.", remedy)
    if enzyme and len(missed := missed_cleavages(digest, enzyme)) and (share := np.mean(missed > 0)) > MOST_MISSED:
        remedy = "Digest for longer or with more enzyme, and search with a higher --missed-cleavages."
        yield Notice("", f"{share:.0%} of the peptides hold a missed cleavage.", remedy)
