"""The report's panels on --across-runs."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq

from unbraid.report.digest import StudyDigest, totals
from unbraid.report.page import card, table
from unbraid.report.svg import BLUE, ORANGE, histogram, span
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import joined, numbers
from unbraid.tables.notices import RUN, Notice
from unbraid.tables.parquet import Metadata, reading
from unbraid.tables.psms import PSMS


def joining_warnings(summaries: Sequence[Metadata]) -> Iterator[Notice]:
    """`summaries` are those of the runs in psms.parquet."""
    remedy = "It is still searched and quantified. Join runs of one method and one fraction."
    for summary in summaries:
        for run in summary.get("joined", {}).get("runs", ()):
            if "left_out" in run:
                yield Notice(run["run"], f"{RUN} is left out of --across-runs, as {run['left_out']}.", remedy)


def _runs(joining: Metadata) -> str:
    rows = (
        [run["run"], "left out", "", ""]
        if "left_out" in run
        else [run["run"], f"{run['shared']:,}", f"{run['shift_seconds']:+.1f}", f"{run['scatter_seconds']:.2f}"]
        for run in joining["runs"]
    )
    note = f"Each is aligned to {joining['reference']}. The scatter should be well under a peak's width."
    return card("Joined runs", table(["Run", "Shared precursors", "Shift (s)", "Scatter (s)"], rows), note)


def _yield(summary: Metadata, quantified: int) -> str:
    joining = summary["joined"]
    false = (1 + summary["homology_allowance"]) * joining["added_decoys"]
    rows = [
        ["Spectra of the joined signal", f"{joining['spectra']:,}"],
        ["Their peaks that do not follow the precursor", f"{joining['dropped'] / max(joining['peaks'], 1):.1%}"],
        ["Precursors from the single runs alone", f"{joining['before']:,}"],
        ["Withdrawn, as the joined signal does not bear them out", f"{joining['withdrawn']:,}"],
        ["Added", f"{joining['added']:,}"],
        ["Added and quantified in some run", f"{quantified:,}"],
        ["False among the added, by their own decoys", f"{min(false / max(joining['added'], 1), 1):.1%}"],
    ]
    note = "The FDR holds for the whole list. The added precursors are its faintest, and so hold more of its errors."
    return card("What joining adds", table(["", "Count"], rows), note)


def _abundance(digest: StudyDigest, is_added: Array) -> str:
    total, count = totals(digest.quantities, range(len(digest.runs)))
    level = np.log10(total[count > 0] / count[count > 0])
    if not (added := is_added[count > 0]).any():
        return ""
    series = [("From single runs", level[~added], BLUE), ("Added", level[added], ORANGE)]
    plot = histogram(series, span(level), "log10 of the mean quantity", "Precursors")
    return card("How faint the added precursors are", plot.html())


def across_runs(digest: StudyDigest, psms: Path, summaries: Sequence[Metadata]) -> Iterator[str]:
    for summary in (own for own in summaries if "joined" in own):
        with reading(psms, PSMS):
            wanted = (
                (pc.field("run") == summary["run"])
                & ~pc.field("decoy")
                & (pc.field("global_precursor_q") <= digest.fdr)
            )
            added = pq.read_table(psms, columns=["modified_sequence", "charge"], filters=wanted, use_threads=False)
        is_added = numbers(pc.is_in(digest.precursors["Precursor.Id"], joined(*added.columns)))
        yield from (_yield(summary, int(is_added.sum())), _abundance(digest, is_added), _runs(summary["joined"]))
