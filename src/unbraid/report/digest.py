"""What the report needs from a study's tables, read a run at a time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.errors import InputError
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers, whole
from unbraid.tables.groups import group_numbers
from unbraid.tables.notices import Notice
from unbraid.tables.parquet import Metadata, open_table, reading
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.psms import PSMS

LABELS = [
    "Precursor.Id", "Modified.Sequence", "Stripped.Sequence", "Precursor.Charge", "Precursor.Mz", "RT", "IM",
    "Protein.Group", "Protein.Names", "Genes", "Global.Q.Value", "Global.PG.Q.Value",
]  # fmt: skip
MEASURED = ["Run", "Precursor.Quantity", "Precursor.Normalised", "PG.MaxLFQ", "FWHM", "Matched"]
MASS_ERRORS = ("precursor_ppm", "calibrated_ppm")
SAMPLED = 200_000  # values over all runs behind a histogram
GRADIENT_BINS = 40
BASE_PER_FWHM = 1.7  # the base of a Gaussian peak is four deviations


class Digest(NamedTuple):
    runs: list[Metadata]  # quantify's summaries, with each run's counts and its design added
    fdr: float
    searched: bool
    precursors: pa.Table  # a row of LABELS for each precursor that passes study-wide
    quantities: Array  # runs by precursors; NaN is missing
    proteins: pa.Table
    protein_quantities: Array
    widths: Array  # seconds
    points: Array  # across a peak
    notices: list[Notice]  # of the merge

    def conditions(self) -> dict[str, list[int]]:
        """The runs of each condition. The name is empty for runs without one."""
        groups = defaultdict(list)
        for at, run in enumerate(self.runs):
            groups[run["condition"]].append(at)
        return dict(groups)

    def variation(self, runs: list[int]) -> Array:
        """The CVs of the precursors, in percent, among those of the runs that hold the same fraction."""
        fractions = defaultdict(list)
        for at in runs:
            fractions[self.runs[at]["fraction"]].append(at)
        return np.concatenate([_variation(self.quantities, own) for own in fractions.values()])


class Matches(NamedTuple):
    runs: list[Metadata]
    score: Array
    decoy: Array
    q: Array
    passing: Array
    raw_ppm: Array  # these two are NaN where unknown
    calibrated_ppm: Array
    sampled: bool


def totals(quantities: Array, runs: Iterable[int], power: int = 1) -> tuple[Array, Array]:
    """The sum and the number of each column's values in some runs, with no copy of the matrix."""
    total, count = np.zeros(quantities.shape[1]), np.zeros(quantities.shape[1], np.int64)
    for run in runs:
        total += np.nan_to_num(quantities[run]).astype(np.float64) ** power
        count += np.isfinite(quantities[run])
    return total, count


def _variation(quantities: Array, runs: list[int]) -> Array:
    """NaN for a column with under three values, or under two if that is all the runs."""
    (total, count), squares = totals(quantities, runs), totals(quantities, runs, 2)[0]
    with np.errstate(all="ignore"):
        cv = 100 * np.sqrt((squares - total**2 / count).clip(0) / (count - 1)) * count / total
    return np.where(count >= max(min(len(runs), 3), 2), cv, np.nan)


def median(values: Array) -> float:
    return float(np.median(known)) if len(known := values[np.isfinite(values)]) else np.nan


def _parts(file: pq.ParquetFile, columns: list[str]) -> Iterator[pa.Table]:
    """Row groups, each of which lies in one run."""
    for part in range(file.num_row_groups):
        if len(rows := file.read_row_group(part, columns, use_threads=False).replace_schema_metadata()):
            yield rows


def _known(file: pq.ParquetFile, fdr: float) -> pa.Table:
    """The first row of each precursor that passes study-wide."""
    known = PRECURSORS.schema.empty_table().select(LABELS)
    for rows in _parts(file, LABELS):
        is_new = pc.invert(pc.is_in(rows["Precursor.Id"], whole(known["Precursor.Id"])))
        known = pa.concat_tables([known, rows.filter(is_new).filter(pc.field("Global.Q.Value") <= fdr)])
    return known.combine_chunks()


def _run_figures(run: Metadata, rows: pa.Table, fdr: float, widths: Array) -> Metadata:
    grouped = (pc.field("Global.PG.Q.Value") <= fdr) & (pc.field("Protein.Group") != "")
    edges, minutes = np.linspace(run["minutes"][0], run["minutes"][1], GRADIENT_BINS + 1), numbers(rows["RT"])
    return {
        "precursors": len(rows),
        "transferred": int(numbers(rows["Matched"]).sum()),
        "peptides": len(rows["Stripped.Sequence"].unique()),
        "proteins": len(rows.filter(grouped)["Protein.Group"].unique()),
        "width": median(widths),
        "points": median(BASE_PER_FWHM * widths / (run["cycle_seconds"] or np.nan)),
        "count_by_time": np.histogram(minutes, edges)[0],
        "signal_by_time": np.histogram(minutes, edges, weights=numbers(rows["Precursor.Quantity"]))[0],
    }


def _protein_totals(rows: pa.Table, group: Array, groups: int) -> Array:
    """Of a labelled run, summed over its channels."""
    keys = [name for name in ("Protein.Group", "Channel") if name in rows.column_names]
    first = np.unique(group_numbers(rows, keys), return_index=True)[1]
    return np.bincount(group[first], numbers(rows["PG.MaxLFQ"])[first], groups)


def read_digest(path: Path, design: Mapping[str, Mapping[str, Any]]) -> Digest:
    file, metadata = open_table(path, PRECURSORS)
    if not set(MEASURED) <= set(file.schema_arrow.names):
        file.close()
        raise InputError(path, "it holds no quantities", "Give the precursors.parquet that quantify publishes")
    fdr, blank = metadata["settings"]["fdr"], dict.fromkeys(("precursors", "transferred", "peptides", "proteins"), 0)
    runs = [
        run | blank | {"condition": "", "fraction": ""} | dict(design.get(run["run"], {})) for run in metadata["runs"]
    ]
    for run in runs:  # a labelled run can hold several conditions
        run["condition"] = " + ".join(dict.fromkeys(own["condition"] for own in run.get("channels", [run])))
    place, widths, points = {run["run"]: at for at, run in enumerate(runs)}, [np.empty(0)], [np.empty(0)]
    with file, reading(path, PRECURSORS):
        known = _known(file, fdr)
        group = group_numbers(known, ["Protein.Group"])
        proteins = known.take(np.unique(group, return_index=True)[1])
        passing = (numbers(proteins["Global.PG.Q.Value"]) <= fdr) & numbers(pc.not_equal(proteins["Protein.Group"], ""))
        quantities, of_proteins = (np.zeros((len(runs), size), np.float32) for size in (len(known), passing.sum()))
        for rows in _parts(file, [*LABELS, *MEASURED, *{"Channel"}.intersection(file.schema_arrow.names)]):
            at = place[rows["Run"][0].as_py()]
            widths.append(60 * numbers(rows["FWHM"])[:: 1 + len(rows) * len(runs) // SAMPLED].astype(np.float64))
            points.append(BASE_PER_FWHM * widths[-1] / (runs[at]["cycle_seconds"] or np.nan))
            runs[at] |= _run_figures(runs[at], rows, fdr, widths[-1])
            rows = rows.filter(pc.field("Global.Q.Value") <= fdr)
            column = numbers(pc.index_in(rows["Precursor.Id"], whole(known["Precursor.Id"])))
            quantities[at, column] = numbers(rows["Precursor.Normalised"])
            of_proteins[at] = _protein_totals(rows, group[column], len(proteins))[passing]
    for row in (*quantities, *of_proteins):
        row[row <= 0] = np.nan
    peptides = np.unique(group_numbers(known, ["Protein.Group", "Stripped.Sequence"]), return_index=True)[1]
    proteins = proteins.append_column("peptides", pa.array(np.bincount(group[peptides], minlength=len(proteins))))
    return Digest(
        runs, fdr, metadata["searched"], known, quantities, proteins.filter(passing), of_proteins,
        np.concatenate(widths), np.concatenate(points), [Notice(**own) for own in metadata.get("warnings", [])],
    )  # fmt: skip


def read_matches(path: Path) -> Matches:
    file, metadata = open_table(path, PSMS)
    columns = ["score", "decoy", "psm_q", "precursor_mz", "theoretical_mz", "isotope_error", "charge", *MASS_ERRORS]
    step = 1 + file.metadata.num_rows // SAMPLED
    with file, reading(path, PSMS):
        parts = (file.read_row_group(part, columns, use_threads=False) for part in range(file.num_row_groups))
        empty = file.schema_arrow.empty_table().select(columns)
        rows = pa.concat_tables([empty, *(part.take(np.arange(0, len(part), step)) for part in parts)])
    score, decoy, q, measured, mz, isotope, charge = (numbers(rows[name]) for name in columns[:7])
    with np.errstate(all="ignore"):
        raw = 1e6 * ((measured - isotope * ISOTOPE_SPACING / charge) / mz - 1)
    stored, calibrated = (numbers(rows[name]) for name in MASS_ERRORS)
    raw = np.where(np.isfinite(stored), stored, raw)
    passing = ~decoy & (q <= metadata["settings"]["fdr"])
    return Matches(metadata["runs"], score, decoy, q, passing, raw, calibrated, step > 1)
