"""A row of figures for each run, as MultiQC's custom content."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from unbraid.runtime.files import refuse_overwrite, written_whole
from unbraid.tables.parquet import open_table, read_metadata, reading
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.tsv import tsv_lines

HEAD = b"""# id: unbraid
# section_name: unbraid
# description: What is reported for each run, matches between runs included.
# plot_type: table
"""
COUNTED = {"Precursors": "Precursor.Id", "Peptides": "Stripped.Sequence", "Protein groups": "Protein.Group"}
FROM_SUMMARY = {
    "Peak width (s)": "fwhm_seconds",
    "Cycle (s)": "cycle_seconds",
    "Fragment error (ppm)": "fragment_ppm",
    "Normalisation factor": "normalisation",
}


def _parts(precursors: Path) -> Iterator[tuple[str, pa.Table]]:
    with open_table(precursors, PRECURSORS)[0] as file, reading(precursors, PRECURSORS):
        for group in range(file.num_row_groups):
            table = file.read_row_group(group, ["Run", *COUNTED.values()], use_threads=False)
            for run in table["Run"].unique().to_pylist():
                yield run, table.filter(pc.equal(table["Run"], run))


def write_multiqc(precursors: Path, out: Path) -> None:
    """`precursors` is a precursors.parquet, in which a run's rows lie together. MultiQC finds names like *_mqc.tsv."""
    refuse_overwrite([out], [precursors])
    metadata = read_metadata(precursors, PRECURSORS)
    counts: defaultdict[tuple[str, str], int] = defaultdict(int)
    for run, parts in groupby(_parts(precursors), lambda part: part[0]):
        rows = pa.concat_tables(table for _, table in parts)
        for title, name in COUNTED.items():
            counts[run, title] = len(rows[name].filter(pc.not_equal(rows[name], "")).unique())
    runs = metadata["runs"]
    # A line that starts with # would be read as one of the head's.
    columns = {"Run": pc.replace_substring_regex([run["run"] for run in runs], "^#", "'#")}
    columns |= {title: [counts[run["run"], title] for run in runs] for title in COUNTED}
    columns |= {title: pa.array([run.get(key) for run in runs], pa.float64()) for title, key in FROM_SUMMARY.items()}
    with written_whole(out) as partial:
        partial.write_bytes(HEAD + tsv_lines(pa.table(columns), header=True))
