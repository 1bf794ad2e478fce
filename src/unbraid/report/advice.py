"""Warnings in plain words, each with what to do."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow.compute as pc

from unbraid.report.digest import Digest, Matches, median, variation
from unbraid.runtime.kernels import Array
from unbraid.statistics.robust import robust_spread
from unbraid.tables.columns import numbers

OUTLIER_DEVIATIONS, OUTLIER_SHARE = 3.0, 0.25
FEWEST_POINTS, HIGHEST_CV, LARGEST_FACTOR, LARGEST_PPM, MOST_MISSED = 4, 25, 2.0, 10, 0.3


def outliers(digest: Digest) -> list[int]:
    """Runs whose count lies far from that of like runs, by both their scatter and their median."""
    kinds = np.array([f"{run['acquisition']} {run['fraction']}" for run in digest.runs])
    counts = np.array([run["identified" if digest.searched else "precursors"] for run in digest.runs])
    flagged = []
    for at, count in enumerate(counts):
        if len(peers := counts[kinds == kinds[at]]) >= 3:
            centre, spread = robust_spread(peers)
            if abs(count - centre) > max(OUTLIER_DEVIATIONS * spread, OUTLIER_SHARE * centre):
                flagged.append(at)
    return flagged


def missed_cleavages(digest: Digest) -> Array:
    """For each peptide, by trypsin's rule."""
    return numbers(
        pc.count_substring_regex(
            pc.replace_substring_regex(digest.precursors["Stripped.Sequence"].unique(), "[KR]P|.$", ""), "[KR]"
        )
    )


def _named(names: Sequence[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def warnings(digest: Digest, matches: Matches | None, tryptic: bool) -> Iterator[tuple[str, str]]:
    """What is wrong, and what to do about it."""
    runs, source = digest.runs, "FASTA" if digest.searched else "library"
    filled = [run for run in runs if run["precursors"]]
    by_run = [
        (
            [run for run in runs if not run["precursors"]],
            "Nothing passes in {}.",
            f"That is right for a blank. Otherwise check that the {source} fits the sample. At least "
            f"{math.ceil(1 / digest.fdr):,} matches must stand clear of the decoys, so raise --fdr for a short run.",
        ),
        (
            [runs[at] for at in outliers(digest) if runs[at]["precursors"]],
            "The number of precursors in {} is far from that in the other runs.",
            "Check the injection, the spray and the column, and leave the run out if the cause is technical.",
        ),
        (
            [run for run in filled if "alignment_seconds" not in run],
            "Retention could not be aligned for {}, so nothing was matched there from other runs.",
            "Too few of the library's peptides were found. Check that the run belongs to this study.",
        ),
        (
            [run for run in filled if run["points"] < FEWEST_POINTS],
            f"Peaks are sampled fewer than {FEWEST_POINTS} times in {{}}, which makes quantities noisy.",
            "Shorten the cycle, with fewer windows or shorter scans.",
        ),
        (
            [run for run in filled if abs(math.log(run["normalisation"])) > math.log(LARGEST_FACTOR)],
            f"The signal in {{}} is over {LARGEST_FACTOR:g} times above or below the mean, and was scaled to it.",
            "Check the amount loaded. If the difference is meant, as in a dilution series, use Precursor.Quantity.",
        ),
        (
            [run for run in filled if abs(run["fragment_ppm"]) > LARGEST_PPM],
            f"Masses are off by more than {LARGEST_PPM} ppm in {{}}.",
            "They were corrected here, but the instrument needs calibrating.",
        ),
        (
            [run for run in (matches.runs if matches else []) if run.get("fallback") and run.get("precursors")],
            "Matches in {} were ranked by a fixed score, as learning one did not work.",
            "The error rates hold, but fewer peptides are found. This is usual for a short or nearly empty run.",
        ),
    ]
    for affected, problem, remedy in by_run:
        if affected:
            yield problem.format(_named([run["run"] for run in affected])), remedy
    for name, members in digest.conditions().items():
        if name and (cv := median(variation(digest.quantities[members]))) > HIGHEST_CV:
            remedy = "Look for a run that stands apart in the PCA, and check the conditions in the samplesheet."
            yield f"Replicates of {name} differ by a median CV of {cv:.0f}%.", remedy
    if tryptic and len(missed := missed_cleavages(digest)) and (share := np.mean(missed > 0)) > MOST_MISSED:
        remedy = "Digest for longer or with more enzyme, and search with a higher --missed-cleavages."
        yield f"{share:.0%} of the peptides hold a missed cleavage.", remedy
