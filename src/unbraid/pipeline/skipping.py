"""Going on without the runs that fail, for --skip-failed-runs."""

import logging
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from unbraid.errors import InputError
from unbraid.formats.design.samplesheet import RunInput
from unbraid.runtime.faults import pass_on_machine_fault

log = logging.getLogger(__name__)


class Roster:
    """The runs that are still in the study, and why the others are not."""

    def __init__(self, runs: Sequence[RunInput], *, may_skip: bool) -> None:
        self.runs = list(runs)
        self._may_skip = may_skip
        self.skipped: dict[str, str] = {}

    @contextmanager
    def working_on(self, name: str | None) -> Iterator[None]:
        """A failure in the block takes the run out of the study, if that is allowed. None stands for the study."""
        try:
            yield
        except (OSError, MemoryError, sqlite3.OperationalError):  # a full disk or memory is no fault of the run's
            raise
        except Exception as error:
            pass_on_machine_fault(error)
            remaining = [run for run in self.runs if run.name != name]
            if not self._may_skip or name is None or not remaining:
                raise
            self.runs = remaining
            self.skipped[name] = str(error) if isinstance(error, InputError) else repr(error)
            log.warning("%s is left out of the study: %s", name, self.skipped[name])
