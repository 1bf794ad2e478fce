"""The study's de novo tables."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.errors import InputError
from unbraid.runtime.files import refuse_overwrite, written_whole
from unbraid.runtime.paths import takes_text_paths
from unbraid.settings import PercolateSettings
from unbraid.statistics.fdr import mean_errors
from unbraid.tables.columns import numbers, with_columns
from unbraid.tables.de_novo import DE_NOVO, PUBLISHED, passing, worth_reading
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.parquet import Metadata, read_table, table_writer
from unbraid.tables.tsv import tsv_lines

UNSURE_COLUMNS = ["Precursor.Id", "Modified.Sequence", "Stripped.Sequence", "Q.Value", "PEP", "Global.Q.Value"]
log = logging.getLogger(__name__)


def _study_rates(sequenced: Sequence[Path]) -> tuple[pa.Table, Metadata]:
    """The q-value of each precursor with a whole sequence, by its best row in any run; and all runs' metadata."""
    best = DE_NOVO.schema.empty_table().select(["Precursor.Id", "PEP"])
    study = {"runs": dict[str, Metadata]()}
    for path in sequenced:
        table, metadata = read_table(path, DE_NOVO, [*best.column_names, "Gaps", "Q.Value"])
        if repeated := study["runs"].keys() & metadata["runs"].keys():
            raise InputError(path, f"the run '{min(repeated)}' is given twice", "Give each run's file once")
        study = metadata | {"runs": study["runs"] | metadata["runs"]}
        is_rated = (numbers(table["Gaps"]) == 0) & numbers(table["Q.Value"].is_valid())
        best = pa.concat_tables([best, table.filter(is_rated).select(best.column_names)])
        best = best.take(best_rows(group_numbers(best, ["Precursor.Id"]), -numbers(best["PEP"])))
    return with_columns(best, {"q": mean_errors(numbers(best["PEP"]))}), study


def _as_text(rows: pa.Table, *, header: bool) -> bytes:
    confidence = rows["Residue.Confidence"].cast(pa.list_(pa.string()))
    return tsv_lines(with_columns(rows, {"Residue.Confidence": confidence}), header=header)


@takes_text_paths
def merge_de_novo(
    sequenced: Sequence[Path], out: Path, settings: PercolateSettings = PercolateSettings()
) -> dict[str, int]:
    """Join the runs' files from de-novo, one run at a time, and write three tables into the folder `out`.

    denovo.parquet has every row, denovo.tsv the whole sequences that pass the FDR, and denovo_gapped.tsv the sure parts
    of the rows with gaps. Returns the number of rows in each.
    """
    if not sequenced:
        raise InputError("merge-de-novo", "no file was given", "Give the files that `unbraid de-novo` writes")
    paths = [out / name for name in PUBLISHED]
    refuse_overwrite(paths, sequenced)
    rates, metadata = _study_rates(sequenced)
    counts = {"spectra": 0, "whole": 0, "gapped": 0}
    metadata["settings"] |= {"fdr": settings.fdr}
    with (
        table_writer(paths[0], DE_NOVO, metadata) as writer,
        written_whole(paths[1]) as whole_path,
        written_whole(paths[2]) as gapped_path,
        whole_path.open("wb") as whole_file,
        gapped_path.open("wb") as gapped_file,
    ):
        for number, path in enumerate(sequenced):
            rows = read_table(path, DE_NOVO, DE_NOVO.schema.names)[0]
            has_gaps = numbers(rows["Gaps"]) > 0
            q = rates["q"].take(pc.index_in(rows["Precursor.Id"], rates["Precursor.Id"].combine_chunks()))
            q = pa.array(np.where(has_gaps, 1.0, numbers(q)), mask=numbers(rows["Q.Value"].is_null()))
            rows = with_columns(rows, {"Global.Q.Value": q})
            whole = passing(rows, settings.fdr)
            gapped = worth_reading(rows).drop_columns(UNSURE_COLUMNS)
            writer.write_table(rows)
            whole_file.write(_as_text(whole, header=number == 0))
            gapped_file.write(_as_text(gapped, header=number == 0))
            for name, table in zip(counts, (rows, whole, gapped), strict=True):
                counts[name] += table.num_rows
    is_rated = all(run["calibration"] == "run" for run in metadata["runs"].values())
    rate = f"at {100 * settings.fdr:g}% FDR" if is_rated else "of unknown error rate"
    log.info(f"De novo: {counts['whole']:,} whole sequences {rate}, {counts['gapped']:,} with gaps")
    return counts
