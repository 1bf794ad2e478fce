"""Warnings about a study, as its tables carry them to the report."""

from collections.abc import Sequence
from typing import NamedTuple

RUN = "{run}"
NAMED_RUNS = 6


class Notice(NamedTuple):
    run: str  # empty for the study
    problem: str  # of a run, with RUN where its name goes
    remedy: str = ""

    def named(self, runs: Sequence[str]) -> str:
        """The problem, as that of some runs."""
        more = f" and {len(runs) - NAMED_RUNS} more" if len(runs) > NAMED_RUNS else ""
        return self.problem.replace(RUN, ", ".join(runs[:NAMED_RUNS]) + more, 1) if self.run else self.problem

    @property
    def message(self) -> str:
        return f"{self.named([self.run])} {self.remedy}".strip()
