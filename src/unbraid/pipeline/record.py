"""The parts of run.json, which `unbraid run` and the Nextflow pipeline both publish."""

import platform
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import metadata
from typing import Any

from unbraid import __version__
from unbraid.formats.design.samplesheet import RunInput
from unbraid.runtime.journal import journal_of_call, journal_of_thread
from unbraid.runtime.resources import peak_memory
from unbraid.settings import Settings
from unbraid.tables.record import RECORD_VERSION

LIBRARIES = ("numba", "numpy", "pyarrow", "scipy")


def versions() -> dict[str, str]:
    found = {"unbraid": __version__, "python": platform.python_version()}
    for name in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):  # a stage's image holds only what the stage needs
            found[name] = metadata.version(name)
    return found


def study_record(runs: Sequence[RunInput], settings: Settings) -> dict[str, Any]:
    """What is known before any stage has run."""
    with journal_of_call() as journal:
        warnings = list(dict.fromkeys(journal.warnings))
    return {
        "format_version": RECORD_VERSION,
        "versions": versions(),
        "design": {run.name: run.design() for run in runs},
        "settings": settings.flat(),
        "warnings": warnings,
    }


def timed_step(stage: str, run: str | None, work: Callable[[], dict[str, int]]) -> dict[str, Any]:
    started = time.perf_counter()
    with journal_of_thread() as journal:
        counts = work()
    seconds = round(time.perf_counter() - started, 2)
    step = {"stage": stage, "run": run, "seconds": seconds, "counts": counts, "peak_memory_so_far": peak_memory()}
    return step | {"warnings": journal.warnings}
