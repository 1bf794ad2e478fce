"""What the report needs from a study's tables, of which a task reads one run."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.errors import InputError
from unbraid.report.conditions import Design, condition_colours, run_condition
from unbraid.runtime.kernels import Array
from unbraid.runtime.tasks import in_order
from unbraid.tables.columns import numbers, whole
from unbraid.tables.groups import group_numbers
from unbraid.tables.notices import Notice
from unbraid.tables.parquet import Metadata
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.psms import PSMS
from unbraid.tables.row_groups import RowGroups

LABELS = [
    "Precursor.Id", "Modified.Sequence", "Stripped.Sequence", "Precursor.Charge", "Precursor.Mz", "RT", "IM",
    "Protein.Group", "Protein.Names", "Genes", "Global.Q.Value", "Global.PG.Q.Value", "Mass.Shift", "Mass.Shift.Name",
]  # fmt: skip
LATER_LABELS = ["FDR.Class", "In.Source", "Before"]  # which the files of earlier releases lack
MEASURED = ["Run", "Precursor.Quantity", "Precursor.Normalised", "PG.MaxLFQ", "FWHM", "Matched"]
MASS_ERRORS = ("precursor_ppm", "calibrated_ppm")
SAMPLED = 200_000  # values over all runs behind a histogram
GRADIENT_BINS = 40
BASE_PER_FWHM = 1.7  # the base of a Gaussian peak is four deviations
ROW_BYTES = 500  # while a row group is read; from the columns' sizes


class StudyDigest(NamedTuple):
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
    colours: dict[str, str]  # by condition
    is_timed: bool  # whether the runs are in their order of acquisition; otherwise in the samplesheet's

    def run_colours(self) -> list[str]:
        return [self.colours[run["condition"]] for run in self.runs]

    def conditions(self) -> dict[str, list[int]]:
        """The runs of each condition. The name is empty for runs without one."""
        groups = defaultdict(list)
        for at, run in enumerate(self.runs):
            groups[run["condition"]].append(at)
        return dict(groups)

    def variation(self, runs: list[int]) -> Array:
        """The CVs of the precursors, in percent, among those of the runs that hold the same fraction and role."""
        fractions = defaultdict(list)
        for at in runs:
            fractions[self.runs[at]["fraction"], self.runs[at]["role"]].append(at)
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
    total = np.zeros(quantities.shape[1])
    count = np.zeros(quantities.shape[1], np.int64)
    for run in runs:
        total += np.nan_to_num(quantities[run]).astype(np.float64) ** power
        count += np.isfinite(quantities[run])
    return total, count


def _variation(quantities: Array, runs: list[int]) -> Array:
    """NaN for a column with under three values, or under two if that is all the runs."""
    total, count = totals(quantities, runs)
    squares = totals(quantities, runs, 2)[0]
    with np.errstate(all="ignore"):
        cv = 100 * np.sqrt((squares - total**2 / count).clip(0) / (count - 1)) * count / total
    return np.where(count >= max(min(len(runs), 3), 2), cv, np.nan)


def median(values: Array) -> float:
    return float(np.median(known)) if len(known := values[np.isfinite(values)]) else np.nan


def _columns(file: RowGroups) -> list[str]:
    return LABELS + [name for name in LATER_LABELS if name in file.schema.names]


def _labels(file: RowGroups, wanted: tuple[int, Array]) -> pa.Table:
    return file.read(wanted[0], _columns(file)).take(wanted[1])


def _known(file: RowGroups, fdr: float) -> pa.Table:
    """The first row of each precursor that passes study-wide."""
    ids = pa.array([], pa.string())
    wanted = []
    for part in file.filled:
        rows = file.read(part, ["Precursor.Id", "Global.Q.Value"])
        new = np.flatnonzero(~numbers(pc.is_in(rows["Precursor.Id"], ids)) & (numbers(rows["Global.Q.Value"]) <= fdr))
        if len(new):
            ids = pa.concat_arrays([ids, whole(rows["Precursor.Id"].take(new))])
            wanted.append((part, new))
    labels = in_order(partial(_labels, file), wanted, file.memory(ROW_BYTES))
    return pa.concat_tables([file.schema.empty_table().select(_columns(file)), *labels]).combine_chunks()


def _run_figures(run: Metadata, rows: pa.Table, fdr: float, widths: Array) -> Metadata:
    grouped = (pc.field("Global.PG.Q.Value") <= fdr) & (pc.field("Protein.Group") != "")
    edges = np.linspace(run["minutes"][0], run["minutes"][1], GRADIENT_BINS + 1)
    minutes = numbers(rows["RT"])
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


class _RunDigest(NamedTuple):
    run: str
    figures: Metadata
    widths: Array
    column: Array  # among the known precursors
    quantities: Array  # of those
    proteins: Array  # of every group


def _run_digest(file: RowGroups, ids: pa.Array, group: Array, minutes: Array, part: int) -> _RunDigest:
    """A row group lies in one run. `ids`, `group` and `minutes` have a value for each known precursor."""
    labels = ["Precursor.Id", "Stripped.Sequence", "RT", "Protein.Group", "Global.Q.Value", "Global.PG.Q.Value"]
    rows = file.read(part, [*labels, *MEASURED, *{"Channel"}.intersection(file.schema.names)])
    fdr = file.metadata["settings"]["fdr"]
    runs = {run["run"]: run for run in file.metadata["runs"]}
    name = rows["Run"][0].as_py()
    widths = 60 * numbers(rows["FWHM"])[:: 1 + len(rows) * len(runs) // SAMPLED].astype(np.float64)
    figures = _run_figures(runs[name], rows, fdr, widths)
    rows = rows.filter(numbers(rows["Global.Q.Value"]) <= fdr)
    column = numbers(pc.index_in(rows["Precursor.Id"], ids))
    figures["drift"] = 60 * median(numbers(rows["RT"]) - minutes[column])
    proteins = _protein_totals(rows, group[column], group.max(initial=-1) + 1)
    return _RunDigest(name, figures, widths, column, numbers(rows["Precursor.Normalised"]), proteins)


def read_digest(path: Path, design: Design) -> StudyDigest:
    file = RowGroups(path, PRECURSORS)
    metadata = file.metadata
    if not set(MEASURED) <= set(file.schema.names):
        raise InputError(path, "it holds no quantities", "Give the precursors.parquet that quantify publishes")
    fdr = metadata["settings"]["fdr"]
    blank = dict.fromkeys(("precursors", "transferred", "peptides", "proteins"), 0)
    runs = [
        run | blank | {"condition": "", "fraction": "", "role": "sample"} | dict(design.get(run["run"], {}))
        for run in metadata["runs"]
    ]
    for run in runs:
        run["condition"] = run_condition(run)
    is_timed = len({run.get("started") for run in runs} - {None}) == len(runs)
    listed = {name: at for at, name in enumerate(design)}
    runs.sort(key=lambda run: run["started"] if is_timed else listed.get(run["run"], len(listed)))
    place = {run["run"]: at for at, run in enumerate(runs)}
    widths = [np.empty(0)]
    points = [np.empty(0)]
    known = _known(file, fdr)
    group = group_numbers(known, ["Protein.Group"])
    proteins = known.take(np.unique(group, return_index=True)[1])
    passing = (numbers(proteins["Global.PG.Q.Value"]) <= fdr) & numbers(pc.not_equal(proteins["Protein.Group"], ""))
    quantities, of_proteins = (np.zeros((len(runs), size), np.float32) for size in (len(known), passing.sum()))
    digest = partial(_run_digest, file, whole(known["Precursor.Id"]), group, numbers(known["RT"]))
    for own in in_order(digest, iter(file.filled), file.memory(ROW_BYTES)):
        at = place[own.run]
        widths.append(own.widths)
        points.append(BASE_PER_FWHM * own.widths / (runs[at]["cycle_seconds"] or np.nan))
        runs[at] |= own.figures
        quantities[at, own.column] = own.quantities
        of_proteins[at] = own.proteins[passing]
    for row in (*quantities, *of_proteins):
        row[row <= 0] = np.nan
    peptides = np.unique(group_numbers(known, ["Protein.Group", "Stripped.Sequence"]), return_index=True)[1]
    proteins = proteins.append_column("peptides", pa.array(np.bincount(group[peptides], minlength=len(proteins))))
    return StudyDigest(
        runs, fdr, metadata["searched"], known, quantities, proteins.filter(passing), of_proteins,
        np.concatenate(widths), np.concatenate(points), [Notice(**own) for own in metadata.get("warnings", [])],
        condition_colours(design), is_timed,
    )  # fmt: skip


def _sampled(file: RowGroups, columns: list[str], step: int, part: int) -> pa.Table:
    rows = file.read(part, columns)
    return rows.take(np.arange(0, len(rows), step))


def read_matches(path: Path) -> Matches:
    file = RowGroups(path, PSMS)
    metadata = file.metadata
    columns = ["score", "decoy", "psm_q", "precursor_mz", "theoretical_mz", "isotope_error", "charge", *MASS_ERRORS]
    step = 1 + file.starts[-1] // SAMPLED
    parts = in_order(partial(_sampled, file, columns, step), file.filled, file.memory(ROW_BYTES))
    rows = pa.concat_tables([file.schema.empty_table().select(columns), *parts])
    score, decoy, q, measured, mz, isotope, charge = (numbers(rows[name]) for name in columns[:7])
    with np.errstate(all="ignore"):
        raw = 1e6 * ((measured - isotope * ISOTOPE_SPACING / charge) / mz - 1)
    stored, calibrated = (numbers(rows[name]) for name in MASS_ERRORS)
    raw = np.where(np.isfinite(stored), stored, raw)
    passing = ~decoy & (q <= metadata["settings"]["fdr"])
    return Matches(metadata["runs"], score, decoy, q, passing, raw, calibrated, step > 1)
