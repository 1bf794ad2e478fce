"""Doing steps side by side, as parts of each stage keep only one core busy."""

from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from pathlib import Path
from threading import Event

from unbraid.pipeline.ledger import Step
from unbraid.runtime.files import files_of
from unbraid.runtime.resources import available_memory
from unbraid.settings import IndexSettings

# Budgets. A larger run spends little of its time on one core, and is left all the memory.
SMALL_RUN_BYTES, MEMORY_PER_RUN = 2**29, 4 * 2**30

Chains = dict[str | None, list[Step]]  # each run's steps in order; None stands for the study


def runs_abreast(paths: Sequence[Path], threads: int) -> int:
    """How many of these raw runs to analyse at once."""
    if any(sum(part.stat().st_size for part in files_of(path)) > SMALL_RUN_BYTES for path in paths):
        return 1
    return max(1, min(len(paths), threads, available_memory() // MEMORY_PER_RUN))


def split_off_index(steps: Sequence[Step], settings: IndexSettings, threads: int) -> tuple[list[Step], list[Step]]:
    """The step that may go on while the runs are converted, which keeps one core busy; and the others.

    An index without an enzyme at both ends takes minutes and much memory, so it waits for the runs to prove whole.
    """
    early = [step for step in steps if step.stage == "build-index" and settings.specificity == "full" and threads > 1]
    return early, [step for step in steps if step not in early]


@contextmanager
def meanwhile(steps: Sequence[Step], do: Callable[[Step], None]) -> Iterator[None]:
    """Do the steps on another thread. They are done when the block ends."""
    with ThreadPoolExecutor(1) as pool:
        doing = [pool.submit(do, step) for step in steps]
        yield
        for step in doing:
            step.result()


def phases(steps: Sequence[Step], runs: Collection[str]) -> Iterator[Chains]:
    """Cut the steps where the study waits for all of its runs. The chains of one phase do not depend on each other.

    Converting is a phase of its own, so that a damaged file is met early. A joined run is the study's.
    """
    for (of_runs, _), phase in groupby(steps, lambda step: (step.run in runs, step.stage == "convert")):
        chains: Chains = {}
        for step in phase:
            chains.setdefault(step.run if of_runs else None, []).append(step)
        yield chains


@contextmanager
def started(
    chains: Chains, do: Callable[[Step], None], abreast: int, threads: int
) -> Iterator[dict[str | None, Callable[[], None]]]:
    """For each chain, a call that returns when it is done, or raises its error. No step starts after the block."""
    abreast, unfinished, stopping = min(abreast, len(chains)), set(chains), Event()

    def do_chain(run: str | None) -> None:
        try:
            for step in chains[run]:
                if stopping.is_set():
                    return
                share = threads // min(abreast, len(unfinished))  # the last runs take over the others' threads
                do(step if abreast == 1 else step._replace(work=partial(step.work, threads=share)))
        finally:
            unfinished.remove(run)

    if abreast == 1:
        yield {run: partial(do_chain, run) for run in chains}
        return
    with ThreadPoolExecutor(abreast) as pool:
        try:
            yield {run: pool.submit(do_chain, run).result for run in chains}
        finally:
            stopping.set()
