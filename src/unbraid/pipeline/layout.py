"""Where each file of a study lies in its output folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from unbraid.build_lib import OUTPUTS as LIBRARY_FILES
from unbraid.percolate.publishing import OUTPUTS as PERCOLATE_FILES
from unbraid.quantify import FILES as QUANTITY_FILES
from unbraid.quantify import FRAGMENT_FILE, identifications_file
from unbraid.tables.de_novo import PUBLISHED as DE_NOVO_FILES
from unbraid.tables.joined import JOINED_RUN

# percolate's precursors and proteins stay in the work folder, as quantify publishes the final ones.
SEARCH_FILES = tuple(name for name in PERCOLATE_FILES if name not in QUANTITY_FILES)


@dataclass(frozen=True)
class Layout:
    out: Path

    @property
    def work(self) -> Path:
        return self.out / "work"

    @property
    def report(self) -> Path:
        return self.out / "report.html"

    @property
    def record(self) -> Path:
        return self.out / "run.json"

    @property
    def warnings(self) -> Path:
        return self.out / "warnings.tsv"

    @property
    def methods(self) -> Path:
        return self.out / "methods.md"

    @property
    def log(self) -> Path:
        return self.out / "unbraid.log"

    @property
    def multiqc(self) -> Path:
        return self.out / "unbraid_mqc.tsv"

    @property
    def reports(self) -> list[Path]:
        """What the last step writes."""
        return [self.report, self.warnings, self.methods, self.multiqc]

    def of_run(self, run: str, table: str) -> Path:
        return self.work / "runs" / run / f"{table}.parquet"

    def of_study(self, name: str) -> Path:
        return self.work / "study" / name

    def pseudo(self, run: str) -> Path:
        return self.out / "pseudo" / f"{run}.mzML"

    def search_tables(self) -> list[Path]:
        return [self.out / name for name in SEARCH_FILES]

    def library(self) -> list[Path]:
        return [self.out / "library" / name for name in LIBRARY_FILES]

    def quantities(self, searched_runs: Sequence[str], fragments: bool = True) -> list[Path]:
        names = [*QUANTITY_FILES, *[FRAGMENT_FILE] * fragments]
        return [self.out / name for name in (*names, *map(identifications_file, searched_runs))]

    def de_novo(self) -> list[Path]:
        return [self.out / name for name in DE_NOVO_FILES]

    def published(self, runs: Sequence[str]) -> list[Path]:
        """Every file that a call on these runs may write or remove outside the work folder."""
        tables = [*self.search_tables(), *self.library(), *self.quantities(runs), *self.de_novo()]
        return [*self.reports, self.record, self.log, *tables, *map(self.pseudo, [*runs, JOINED_RUN])]
