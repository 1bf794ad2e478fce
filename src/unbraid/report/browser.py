"""The report's searchable table of proteins and peptides. page.js draws it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from unbraid.report.digest import StudyDigest, totals
from unbraid.report.page import card
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers

BROWSED_ROWS = 100_000
BROWSED_GROUPS = 12


def rounded(values: Array, digits: int) -> list[float | None]:
    """To significant digits, which keeps the page small."""
    with np.errstate(all="ignore"):
        power = np.nan_to_num(digits - 1 - np.floor(np.log10(np.abs(values := values.astype(np.float64)))), posinf=0)
    up = 10 ** power.clip(0)
    down = 10 ** (-power).clip(0)
    return pa.array(np.round(values * up / down) * down / up, mask=~np.isfinite(values)).to_pylist()


def _browsed(digest: StudyDigest, rows: pa.Table, labels: Mapping[str, str], values: Array) -> dict[str, Any]:
    groups = digest.conditions()
    if list(groups) == [""] and len(digest.runs) <= BROWSED_GROUPS:
        groups = {run["run"]: [at] for at, run in enumerate(digest.runs)}
    total, seen = totals(values, range(len(values)))
    order = np.argsort(-total, kind="stable")[:BROWSED_ROWS]
    rows = rows.take(order)
    columns = [
        rounded(numbers(rows[name]), 2 if "Q." in name else 6)
        if rows[name].type == "double"
        else rows[name].to_pylist()
        for name in labels
    ]
    names = list(groups)[:BROWSED_GROUPS]
    with np.errstate(invalid="ignore"):
        means = [rounded(np.divide(*totals(values, groups[name]))[order], 3) for name in names]
    names = [name or "Mean" for name in names]
    columns = [*columns, seen[order].tolist(), *means]
    return {"header": [*labels.values(), "Runs", *names], "rows": list(zip(*columns, strict=True))}


def browsed_tables(digest: StudyDigest) -> list[dict[str, Any]]:
    proteins = {"Protein.Group": "Protein group", "Protein.Names": "Name", "Genes": "Gene", "peptides": "Peptides"}
    precursors = {"Modified.Sequence": "Peptide", "Stripped.Sequence": "Sequence", "Precursor.Charge": "Charge"}
    precursors |= {"Protein.Group": "Protein group", "Genes": "Gene", "RT": "RT (min)", "Global.Q.Value": "q-value"}
    return [
        _browsed(digest, digest.proteins, proteins | {"Global.PG.Q.Value": "q-value"}, digest.protein_quantities),
        _browsed(digest, digest.precursors, precursors, digest.quantities),
    ]


def browser(digest: StudyDigest) -> str:
    html = (
        '<div id="browser"><div class="controls"><button>Proteins</button><button>Peptides</button>'
        '<input type="search" aria-label="Search" placeholder="Search by accession, gene or sequence">'
        '<output></output></div><div class="scroll"></div></div>'
    )
    note = "The last columns are mean normalised quantities. Click a heading to sort."
    note += f" Only the {BROWSED_ROWS:,} strongest peptides are here." * (len(digest.precursors) > BROWSED_ROWS)
    return card("Search", html, note, 3)
