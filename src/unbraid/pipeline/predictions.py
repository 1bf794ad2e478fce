"""What can be known of --predictions before the runs are searched."""

from pathlib import Path

from unbraid.errors import InputError
from unbraid.pipeline.database import Database
from unbraid.runtime.files import require_file


def check_predictions(predictions: Path | None, database: Database) -> None:
    if predictions and database.library:
        raise InputError("--predictions", "they guide a search, and --library skips it", "Leave out one of the two")
    if predictions and not database.paths():
        raise InputError("--predictions", "they guide a search, and no proteins were given", "Give --fasta too")
    if predictions:
        require_file(predictions)
