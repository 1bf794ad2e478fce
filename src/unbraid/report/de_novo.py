"""The report's panels on de novo sequencing."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.report.page import card, table
from unbraid.report.svg import BLUE, GREY, Plot, bars
from unbraid.tables.columns import numbers
from unbraid.tables.de_novo import DE_NOVO, SHIPPED_CALIBRATION, SHIPPED_REMEDY, passing, worth_reading
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.notices import Notice
from unbraid.tables.parquet import Metadata, open_table, reading

SHOWN = {
    "Run": "Run", "Modified.Sequence": "Sequence", "Precursor.Charge": "Charge", "RT": "Minutes", "Q.Value": "q-value",
    "Nearest.Peptide": "Nearest peptide", "Nearest.Protein": "Its protein", "Nearest.Changes": "Changes",
}  # fmt: skip
MOST_SHOWN = 300
FARTHEST = 3


class DeNovo(NamedTuple):
    fdr: float
    runs: dict[str, Metadata]  # each run's summary, with its counts of rows
    whole: pa.Table  # the surest row of each precursor that passes in any run


def read_de_novo(path: Path) -> DeNovo:
    file, metadata = open_table(path, DE_NOVO)
    fdr = metadata["settings"].get("fdr", 1.0)
    whole = DE_NOVO.schema.empty_table()
    runs = {name: own | {"sequenced": 0, "whole": 0, "gapped": 0} for name, own in metadata["runs"].items()}
    with file, reading(path, DE_NOVO):
        for group in range(file.num_row_groups):
            rows = file.read_row_group(group, DE_NOVO.schema.names, use_threads=False).replace_schema_metadata()
            kinds = {"sequenced": rows, "whole": passing(rows, fdr), "gapped": worth_reading(rows)}
            for kind, own in kinds.items():
                for count in pc.value_counts(own["Run"]).to_pylist():
                    runs[count["values"]][kind] += count["counts"]
            whole = pa.concat_tables([whole, kinds["whole"]])
            whole = whole.take(best_rows(group_numbers(whole, ["Precursor.Id"]), -numbers(whole["PEP"])))
    return DeNovo(fdr, runs, whole.sort_by("PEP"))


def de_novo_warnings(found: DeNovo) -> list[Notice]:
    return [
        Notice(name, SHIPPED_CALIBRATION, SHIPPED_REMEDY)
        for name, run in found.runs.items()
        if run["calibration"] == "shipped"
    ]


def de_novo_headline(found: DeNovo) -> Iterator[tuple[str, str]]:
    yield f"{sum(run['sequenced'] for run in found.runs.values()):,}", "spectra sequenced"
    yield f"{found.whole.num_rows:,}", "precursors with a whole sequence"
    yield f"{sum(run['gapped'] for run in found.runs.values()):,}", "spectra with a partial one"


def _runs(found: DeNovo) -> str:
    rows = (
        [
            name,
            *(f"{run[kind]:,}" for kind in ("spectra", "sequenced", "whole", "gapped")),
            f"{run['tested']:,} matches, {run['exact']:,} exact" if run["calibration"] == "run" else "shipped",
        ]
        for name, run in found.runs.items()
    )
    header = ["Run", "Spectra", "Sequenced", "Whole, listed", "With gaps", "Calibration"]
    return card("Spectra sequenced de novo", table(header, rows), "denovo.parquet has a row for each.", 3)


def _calibration(found: DeNovo) -> str:
    plot = Plot((0, 1), (0, 1), "Claimed chance of being right", "Share that is right")
    tested = False
    plot.line(np.arange(2.0), np.arange(2.0), GREY, dashed=True)
    for name, run in found.runs.items():
        for level in run.get("levels", []):
            plot.dot(level["claimed"], level["right"], BLUE, f"{name}: {level['count']:,} matches")
            tested = True
    note = "Database matches, sequenced blind. Claims allow for worse spectra, so the dots should lie above the line."
    return card("De novo calibration", plot.html(), note) if tested else ""


def _distances(found: DeNovo) -> str:
    distance = found.whole["Nearest.Distance"]
    if distance.null_count == len(distance):
        return ""
    counts = np.bincount(numbers(distance.fill_null(FARTHEST)).clip(0, FARTHEST), minlength=FARTHEST + 1)
    plot = bars([*map(str, range(FARTHEST)), "more"], counts, "Residues that differ", "Precursors")
    note = "0 is in the database, as an unexpected cut is. 1 may be a variant, or a modification of the same mass."
    return card("Distance from the database", plot.html(), note)


def _sequences(found: DeNovo) -> str:
    if found.whole.num_rows == 0:
        return ""
    has_database = found.whole["Nearest.Distance"].null_count < found.whole.num_rows
    names = [name for name in SHOWN if has_database or not name.startswith("Nearest")]
    order = np.argsort(numbers(found.whole["Nearest.Distance"].fill_null(-1)) != 1, kind="stable")[:MOST_SHOWN]
    rows = (
        [f"{value:.3f}" if isinstance(value, float) else "" if value is None else str(value) for value in row.values()]
        for row in found.whole.select(names).take(order).to_pylist()
    )
    html = table([SHOWN[name] for name in names], rows).replace('class="scroll"', 'class="scroll short"')
    note = (
        "Those one residue from the database come first. " * has_database + "L stands for I too. All are in denovo.tsv."
    )
    return card("Whole sequences", html, note, 3)


def de_novo_panels(found: DeNovo) -> list[str]:
    return [_runs(found), _calibration(found), _distances(found), _sequences(found)]
