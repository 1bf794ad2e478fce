"""What both runners do alike for --across-runs."""

from collections.abc import Sequence
from dataclasses import replace

from unbraid.errors import InputError
from unbraid.formats.design.samplesheet import RunInput
from unbraid.pipeline.database import Database
from unbraid.settings import Settings
from unbraid.tables.joined import JOINED_RUN

# Joining raises a peak's signal-to-noise ratio by the square root of the runs, and that of the background's own
# structure with it. Thresholds that rise by this power keep the features few, and still reach fainter ones (empirical).
THRESHOLD_POWER = 1 / 3


def joined_settings(settings: Settings, runs: int) -> Settings:
    """For trace4d and demux on a joined run."""
    factor = min(runs, settings.across.most_joined_runs) ** THRESHOLD_POWER
    names = ("min_signal_to_noise", "lone_signal_to_noise", "fragment_signal_to_noise")
    trace = replace(settings.trace, **{name: round(factor * getattr(settings.trace, name), 2) for name in names})
    return replace(
        settings, trace=trace, demux=replace(settings.demux, min_group=round(factor * settings.demux.min_group))
    )


def check_joining(runs: Sequence[RunInput], database: Database, settings: Settings) -> None:
    if not settings.across.across_runs:
        return
    if database.library:
        raise InputError("--across-runs", "it adds to a search, which --library skips", "Leave out one of the two")
    if sum((run.acquisition or settings.convert.acquisition) != "dda" for run in runs) < 2:
        raise InputError("--across-runs", "it needs at least two DIA runs", "Give more runs, or leave it out")
    for run in runs:
        if run.name.casefold() == JOINED_RUN:
            raise InputError(run.path, f"--across-runs gives the name '{JOINED_RUN}' to the joined run", "Rename it")
