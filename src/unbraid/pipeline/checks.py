"""Everything that can be known to be wrong before any heavy work."""

from collections.abc import Sequence
from pathlib import Path

from unbraid.errors import InputError
from unbraid.formats.design.samplesheet import RunInput
from unbraid.formats.design.window_table import read_windows
from unbraid.formats.runs.readers import identify, read_source
from unbraid.pipeline.database import Database
from unbraid.pipeline.joining import check_joining
from unbraid.pipeline.layout import Layout
from unbraid.runtime.files import refuse_overwrite
from unbraid.settings import Settings


def window_tables(settings: Settings) -> list[Path]:
    return [Path(settings.convert.windows)] if settings.convert.windows else []


def check_study(runs: Sequence[RunInput], database: Database, layout: Layout, settings: Settings) -> Settings:
    """Returns the settings that hold."""
    if not runs:
        raise InputError("run", "no run was given", "Give mzML or mzXML files or .d folders, or --samplesheet")
    first_of: dict[str, RunInput] = {}
    for run in runs:
        identify(run.path)
        if run.name in ("", ".", ".."):
            raise InputError(run.path, "its name is only a suffix or dots", "Rename it")
        # Names are compared without case, as they name files, and some file systems ignore it.
        if (other := first_of.setdefault(run.name.casefold(), run)) is not run:
            raise InputError(run.path, f"{other.path} has the same run name, '{run.name}'", "Rename one of the two")
        if database.library and (run.acquisition or settings.convert.acquisition) == "dda":
            raise InputError(run.path, "a DDA run cannot be matched to a library", "Leave it out, or give --fasta")
    check_joining(runs, database, settings)
    inputs = [*database.paths(), *window_tables(settings), *(run.path for run in runs)]
    refuse_overwrite([layout.out, *layout.published([run.name for run in runs])], inputs)
    for table in window_tables(settings):
        read_windows(table)
    return database.check(settings)


def check_ends(run: Path) -> None:
    """Read a run's last scans, which shows most cut-off copies. What can only be read whole is left to convert."""
    source = identify(run).afresh(1.0)
    source.sums_bins = True  # convert judges that, by its settings
    if run.is_dir() or source.format in ("mzML", "mzXML"):
        for _ in read_source(source, "native"):
            if not source.start:
                return
