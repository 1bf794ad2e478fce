"""How far a study has come, and how long the rest may take."""

import logging
import time
from collections import Counter
from collections.abc import Sequence

from unbraid.pipeline.ledger import Step

# Each stage's percent of the CPU time on the rough Orbitrap and diaPASEF runs; any other counts as 1.
SHARES = {"convert": 6, "trace4d": 16, "demux": 8, "open-search": 5, "refine": 45, "rescore": 6, "quantify": 5}
PHASES = {"convert": "read", "rescore": "searched", "quantify": "quantified"}
LEAST_DONE = 0.1  # of the work, before a time is told
SECONDS_BETWEEN_LINES = 15
log = logging.getLogger(__name__)


def _duration(seconds: float) -> str:
    minutes = round(seconds / 60)
    return (
        "under a minute" if minutes < 1 else f"about {minutes} min" if minutes < 120 else f"about {minutes / 60:.1f} h"
    )


class Forecast:
    """Steps that were up to date took no time, and so say nothing of the rest."""

    def __init__(self, steps: Sequence[Step], runs: Sequence[str]) -> None:
        self._runs = set(runs)
        self._phases = Counter({step.stage: 0 for step in steps if step.stage in PHASES})
        self._left = sum(map(self._share, steps))
        self._done = 0
        self._began = self._told = time.monotonic()

    @staticmethod
    def _share(step: Step) -> int:
        return 1 if step.part else SHARES.get(step.stage, 1)

    def line(self, seconds: float) -> str:
        phases = ", ".join(f"{count} {PHASES[stage]}" for stage, count in self._phases.items())
        is_known = self._done >= LEAST_DONE * (self._done + self._left)
        left = f"; {_duration(seconds * self._left / self._done)} left" if is_known else ""
        return f"Of {len(self._runs)} run{'s' * (len(self._runs) != 1)}: {phases}{left}"

    def note(self, step: Step, *, reused: bool) -> None:
        self._left -= self._share(step)
        self._done += 0 if reused else self._share(step)
        if step.stage in self._phases and step.run in self._runs:
            self._phases[step.stage] += 1
        if (now := time.monotonic()) - self._told >= SECONDS_BETWEEN_LINES and self._left:
            self._told = now
            log.info("%s", self.line(now - self._began))
