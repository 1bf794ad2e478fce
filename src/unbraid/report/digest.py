"""What the report needs from a study's tables, read a run at a time."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.errors import InputError
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers
from unbraid.tables.groups import group_numbers
from unbraid.tables.parquet import Metadata, open_table, reading
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.psms import PSMS

LABELS = [
    "Precursor.Id", "Modified.Sequence", "Stripped.Sequence", "Precursor.Charge", "Precursor.Mz", "RT", "IM",
    "Protein.Group", "Protein.Names", "Genes", "Global.Q.Value", "Global.PG.Q.Value",
]  # fmt: skip
MEASURED = ["Run", "Precursor.Normalised", "PG.MaxLFQ", "FWHM", "Matched"]
MASS_ERRORS = ("precursor_ppm", "calibrated_ppm")
SAMPLED = 200_000  # values over all runs behind a histogram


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

    def conditions(self) -> dict[str, list[int]]:
        """The runs of each condition. The name is empty for runs without one."""
        groups = defaultdict(list)
        for at, run in enumerate(self.runs):
            groups[run["condition"]].append(at)
        return dict(groups)


class Matches(NamedTuple):
    runs: list[Metadata]
    score: Array
    decoy: Array
    q: Array
    passing: Array
    raw_ppm: Array  # these two are NaN where unknown
    calibrated_ppm: Array
    sampled: bool


def variation(quantities: Array) -> Array:
    """The CV of each column, in percent; NaN for one with under three values, or under two if that is all the runs."""
    count = np.isfinite(quantities).sum(axis=0)
    enough, cv = count >= max(min(len(quantities), 3), 2), np.full(quantities.shape[1], np.nan)
    if enough.any():
        cv[enough] = 100 * np.nanstd(quantities[:, enough], axis=0, ddof=1) / np.nanmean(quantities[:, enough], axis=0)
    return cv


def median(values: Array) -> float:
    return float(np.median(known)) if len(known := values[np.isfinite(values)]) else np.nan


def read_digest(path: Path, design: Mapping[str, Mapping[str, str]]) -> Digest:
    file, metadata = open_table(path, PRECURSORS)
    if not set(MEASURED) <= set(file.schema_arrow.names):
        file.close()
        raise InputError(path, "it holds no quantities", "Give the precursors.parquet that quantify publishes")
    fdr, blank = metadata["settings"]["fdr"], dict.fromkeys(("precursors", "transferred", "peptides", "proteins"), 0)
    runs = {
        run["run"]: run | blank | {"condition": "", "fraction": ""} | dict(design.get(run["run"], {}))
        for run in metadata["runs"]
    }
    known, cells, widths, points = PRECURSORS.schema.empty_table().select(LABELS), {}, [np.empty(0)], [np.empty(0)]
    with file, reading(path, PRECURSORS):
        for part in range(file.num_row_groups):
            rows = file.read_row_group(part, LABELS + MEASURED, use_threads=False).replace_schema_metadata()
            if not len(rows):
                continue
            run = runs[rows["Run"][0].as_py()]
            run["precursors"], run["transferred"] = len(rows), int(numbers(rows["Matched"]).sum())
            run["peptides"] = len(rows["Stripped.Sequence"].unique())
            grouped = (pc.field("Global.PG.Q.Value") <= fdr) & (pc.field("Protein.Group") != "")
            run["proteins"] = len(rows.filter(grouped)["Protein.Group"].unique())
            widths.append(60 * numbers(rows["FWHM"])[:: 1 + len(rows) * len(runs) // SAMPLED].astype(np.float64))
            # The base of a Gaussian peak, four deviations, is 1.7 times its width at half height.
            points.append(1.7 * widths[-1] / (run["cycle_seconds"] or np.nan))
            run["width"], run["points"] = median(widths[-1]), median(points[-1])
            rows = rows.filter(pc.field("Global.Q.Value") <= fdr)
            new = pc.invert(pc.is_in(rows["Precursor.Id"], known["Precursor.Id"].combine_chunks()))
            known = pa.concat_tables([known, rows.filter(new).select(LABELS)]).combine_chunks()
            column = numbers(pc.index_in(rows["Precursor.Id"], known["Precursor.Id"].combine_chunks()))
            cells[run["run"]] = column, numbers(rows["Precursor.Normalised"]), numbers(rows["PG.MaxLFQ"])
    group = group_numbers(known, ["Protein.Group"])
    proteins = known.take(np.unique(group, return_index=True)[1])
    matrices = [np.zeros((len(runs), len(table)), np.float32) for table in (known, proteins)]
    for at, name in enumerate(runs):
        if name in cells:
            column, own, of_protein = cells.pop(name)
            matrices[0][at, column], matrices[1][at, group[column]] = own, of_protein
    for matrix in matrices:
        matrix[matrix <= 0] = np.nan
    peptides = np.unique(group_numbers(known, ["Protein.Group", "Stripped.Sequence"]), return_index=True)[1]
    proteins = proteins.append_column("peptides", pa.array(np.bincount(group[peptides], minlength=len(proteins))))
    passing = (numbers(proteins["Global.PG.Q.Value"]) <= fdr) & numbers(pc.not_equal(proteins["Protein.Group"], ""))
    return Digest(
        list(runs.values()), fdr, metadata["searched"], known, matrices[0], proteins.filter(passing),
        matrices[1][:, passing], np.concatenate(widths), np.concatenate(points),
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
