"""The joined run of --across-runs, which passes through the stages of a run in their usual files.

Its store's metadata has under `joined` the `reference`, whose scans and scales it has, and for each of the `runs`
either its alignment or why it is `left_out`. Without the alignments, that travels on in the settings of its spectra and
candidates, and in the summary of its scored file.
"""

from collections.abc import Sequence
from typing import TypeVar

JOINED_RUN = "across-runs"
Run = TypeVar("Run")


def evenly_chosen(runs: Sequence[Run], most: int) -> list[Run]:
    """The runs that are joined. functions/runs.nf repeats this, so that Nextflow stages no others."""
    count = min(most, len(runs))
    return [runs[place * len(runs) // count] for place in range(count)]
