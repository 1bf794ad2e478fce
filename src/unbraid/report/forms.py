"""Panels for the studies that have them: enrichment, sites and ragged ends."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.peptides.columns import RAGGED_CLASSES
from unbraid.report.digest import StudyDigest
from unbraid.report.page import card
from unbraid.report.panels import Rows, share_by_run
from unbraid.report.svg import BLUE, bars, histogram
from unbraid.tables.columns import numbers

# What samples are enriched for, by Unimod record and the residues that have it.
ENRICHED = {"Phosphopeptides": (21, "STY"), "GlyGly peptides": (121, "K"), "Acetyllysine peptides": (1, "K")}
ENRICHED_SHARE = 0.05  # of the precursors
FEWEST = 20  # ragged precursors, or sites
DRAWN_KINDS = 10


def _commonest(title: str, counts: Counter[str], x_label: str, y_label: str, note: str = "") -> str:
    names, heights = zip(*counts.most_common(DRAWN_KINDS), strict=True)
    return card(title, bars(names, heights, x_label, y_label).html(), note)


def enrichment(digest: StudyDigest) -> Iterator[str]:
    for title, (record, residues) in ENRICHED.items() if len(digest.precursors) else ():
        count = numbers(
            pc.count_substring_regex(digest.precursors["Modified.Sequence"], rf"[{residues}]\(UniMod:{record}\)")
        )
        if np.mean(count > 0) >= ENRICHED_SHARE:
            several = np.mean(count[count > 0] > 1)
            note = f"{np.mean(count > 0):.0%} of the precursors; {several:.0%} of those have several sites."
            yield share_by_run(digest, f"{title} in each run", count > 0, note)


def sites(rows: Rows) -> Iterator[str]:
    """`rows` are those of sites.tsv. A site counts once, by its surest run."""
    best: dict[tuple[str, ...], float] = {}
    for row in (row for row in rows if row.get("Probability")):
        site = tuple(row.get(name, "") for name in ("Modification", "Residue", "Protein.Group", "Protein", "Position"))
        best[site] = max(best.get(site, 0.0), float(row["Probability"]))
    if len(best) >= FEWEST:
        yield _commonest("Sites by residue", Counter(f"{site[0]} {site[1]}" for site in best), "", "Sites")
        plot = histogram([("", np.array(list(best.values())), BLUE)], (0, 1), "Probability", "Sites", 20)
        yield card("How sure the sites are", plot.html(), "In each site's surest run.")


def ragged_ends(digest: StudyDigest) -> Iterator[str]:
    labels = digest.precursors
    if not {"FDR.Class", "In.Source", "Before"} <= set(labels.column_names):
        return
    is_ragged = numbers(pc.is_in(labels["FDR.Class"], pa.array(RAGGED_CLASSES)))
    in_source = is_ragged & (numbers(labels["In.Source"]) > 0)
    if (count := np.count_nonzero(is_cut := is_ragged & ~in_source)) < FEWEST:
        return
    note = f"{count:,} precursors; {in_source.sum():,} more formed in the source and are left out."
    yield share_by_run(digest, "Ragged ends in each run", is_cut, note)
    before, last = labels["Before"], pc.utf8_slice_codeunits(labels["Stripped.Sequence"], -1)
    ends = Counter(last.filter(~is_ragged).to_pylist())
    of_enzyme = {"", "-", *(letter for letter, times in ends.items() if times > ENRICHED_SHARE * ends.total())}
    cuts = Counter(own for side in (before, last) for own in side.filter(is_cut).to_pylist() if own not in of_enzyme)
    if cuts:
        yield _commonest("Where they were cut", cuts, "The residue before the cut", "Precursors")
