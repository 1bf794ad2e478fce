"""The published files of one study. Each is read when it is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.labels import NO_LABELS, channel_texts
from unbraid.errors import InputError
from unbraid.runtime.files import require_file
from unbraid.runtime.paths import takes_text_paths
from unbraid.tables.fragment_quantities import FRAGMENT_QUANTITIES
from unbraid.tables.parquet import TableFormat, read_metadata
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.record import read_record
from unbraid.tables.row_groups import RowGroups
from unbraid.tables.tsv_reading import header_of, read_tsv

Names = Sequence[str] | None


def _chosen(path: Path, given: Names, known: Sequence[str], kind: str) -> list[str]:
    names = list(known) if given is None else [given] if isinstance(given, str) else list(given)
    if unknown := [name for name in names if name not in known]:
        raise InputError(path, f"it has no {kind} '{unknown[0]}'", f"Choose from {', '.join(known)}")
    return names


@dataclass(frozen=True)
class Results:
    folder: Path
    runs: list[str]
    channels: list[str]  # empty without labels

    def _long_table(self, path: Path, form: TableFormat, runs: Names, columns: Names) -> pd.DataFrame:
        file = RowGroups(path, form)
        names = _chosen(path, columns, file.schema.names, "column")
        wanted = pa.array(_chosen(path, runs, self.runs, "run"), pa.string())
        parts = [file.schema.empty_table().select(names)]
        for part in file.filled:
            if (is_wanted := pc.is_in(file.read(part, ["Run"])["Run"], wanted)).to_numpy().any():
                parts.append(file.read(part, names).select(names).filter(is_wanted))
        return pa.concat_tables(parts).to_pandas()

    def _file(self, folder: Path, name: str, kind: str) -> Path:
        _chosen(folder, name, sorted(path.stem for path in folder.glob("*.tsv")), kind)
        return folder / f"{name}.tsv"

    def precursors(self, runs: Names = None, columns: Names = None) -> pd.DataFrame:
        """A row for each run and precursor. Of a large study, ask for some runs or columns."""
        return self._long_table(self.folder / "precursors.parquet", PRECURSORS, runs, columns)

    def fragments(self, runs: Names = None, columns: Names = None) -> pd.DataFrame:
        """A row for each run, precursor and fragment."""
        if not (path := self.folder / "fragments.parquet").exists():
            raise InputError(path, "no such file", "Run the study again with --fragment-quantities")
        return self._long_table(path, FRAGMENT_QUANTITIES, runs, columns)

    def table(self, name: str) -> pd.DataFrame:
        """A TSV file by its name without the suffix, such as comparisons."""
        return read_tsv(self._file(self.folder, name, "table")).to_pandas()

    def matrix(self, name: str = "proteins") -> pd.DataFrame:
        """A file of the folder `matrices`, with its labels as the index. NaN is missing."""
        path = self._file(self.folder / "matrices", name, "matrix")
        names = header_of(path)
        left = {f"{run}.{channel}" for run in self.runs for channel in self.channels} or set(self.runs)
        labels = 1 if name == "proteins_by_sample" else len(names)
        while labels > 1 and names[labels - 1] in left:
            labels -= 1
            left.remove(names[labels])
        table = read_tsv(path, labels).to_pandas()
        if labels == len(names):  # such as the shifts, which have a row for each run
            return table
        index = pd.MultiIndex.from_frame(table.iloc[:, :labels])
        return table.iloc[:, labels:].set_axis(index if labels > 1 else index.get_level_values(0))

    def record(self) -> dict[str, Any]:
        """run.json: the versions, the settings, the design, and each stage's counts."""
        return read_record(self.folder / "run.json")

    def to_anndata(self) -> Any:
        """The protein matrix as an AnnData, of runs by protein groups."""
        require_file(path := self.folder / "matrices" / "proteins.h5ad")
        try:
            import anndata
        except ImportError:
            raise InputError(path, "reading it takes the package anndata", "Run `pip install anndata`") from None
        return anndata.read_h5ad(path)


@takes_text_paths
def load(folder: Path) -> Results:
    """Open the results of `unbraid run`, of the Nextflow pipeline, or of merge-quantities."""
    if not (path := folder / "precursors.parquet").is_file():
        raise InputError(folder, "it holds no precursors.parquet", "Give the output folder of a finished study")
    metadata = read_metadata(path, PRECURSORS)
    channels = list(channel_texts(metadata.get("labels", NO_LABELS)))
    return Results(folder, [run["run"] for run in metadata["runs"]], channels)
