"""Skipping a stage whose inputs, settings and outputs are as they were when it last finished."""

import hashlib
import json
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from unbraid import __version__
from unbraid.pipeline.layout import Layout
from unbraid.pipeline.record import timed_step
from unbraid.runtime.files import files_of, write_text

FORMAT_VERSION = 2
STEP_BYTES = 500 * 2**20  # measured: what a stage holds between its tasks, with a usual one of those
log = logging.getLogger(__name__)


class Step(NamedTuple):
    stage: str
    run: str | None
    inputs: Sequence[Path]
    outputs: Sequence[Path]
    settings: object  # all else that the outputs depend on; its repr is compared
    work: Callable[[], dict[str, int]]  # it may be pickled, and run in another process
    memory: int = STEP_BYTES
    part: str = ""  # the name of a later part of its stage, on which no other stage waits

    @property
    def name(self) -> str:
        return f"{self.stage}-{self.part}" if self.part else self.stage


def _state(path: Path) -> list[Any]:
    """What changes when a file, or any file in a folder, is rewritten or replaced."""
    status = [(part, part.stat()) for part in files_of(path)]
    return [[str(part.resolve()), s.st_size, s.st_mtime_ns, s.st_ctime_ns] for part, s in status]


def _digest(step: Step) -> str:
    facts = [__version__, repr(step.settings), [_state(path) for path in step.inputs], len(step.outputs)]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


def _read(receipt: Path) -> dict[str, Any]:
    """Empty for a receipt that cannot be used, whose stage then simply runs."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored: dict[str, Any] = json.loads(receipt.read_text())
        if stored["format_version"] == FORMAT_VERSION and {"digest", "outputs", "step"} <= stored.keys():
            return stored
    return {}


@dataclass(frozen=True)
class Ledger:
    """Keeps a receipt for each finished step in the work folder."""

    layout: Layout

    def _receipt(self, step: Step) -> Path:
        return self.layout.work / ("study" if step.run is None else f"runs/{step.run}") / f"{step.name}.json"

    def _outputs(self, step: Step) -> dict[str, Any]:
        return {path.relative_to(self.layout.out).as_posix(): _state(path) for path in step.outputs}

    def is_current(self, step: Step) -> bool:
        stored = _read(self._receipt(step))
        return bool(stored) and stored["digest"] == _digest(step) and stored["outputs"] == self._outputs(step)

    def do(self, step: Step) -> dict[str, Any]:
        """Returns the step's record."""
        receipt = self._receipt(step)
        stored = _read(receipt)
        digest = _digest(step)
        if stored.get("digest") == digest:
            changed = [name for name, state in self._outputs(step).items() if stored["outputs"].get(name) != state]
            if not changed:
                return dict(stored["step"], reused=True)
            log.warning("%s was changed, damaged or removed, so %s runs again.", changed[0], step.stage)
        # These speak for the whole folder, which is about to stop being what they describe.
        for summary in (self.layout.record, *self.layout.reports):
            summary.unlink(missing_ok=True)
        done = timed_step(step.stage, step.run, step.work)
        stored = {"format_version": FORMAT_VERSION, "digest": digest, "outputs": self._outputs(step), "step": done}
        write_text(receipt, json.dumps(stored))
        return done | {"reused": False}

    def withdraw_others(self, steps: Sequence[Step], inputs: Sequence[Path]) -> None:
        """Remove what earlier calls published and `steps` will not, as for a run that has left the study.

        A file that was edited since, or that is now an input, is the user's and stays.
        """
        kept = {path.resolve() for path in (*inputs, *(path for step in steps for path in step.outputs))}
        for receipt in [*self.layout.work.glob("study/*.json"), *self.layout.work.glob("runs/*/*.json")]:
            for name, state in _read(receipt).get("outputs", {}).items():
                path = self.layout.out / name
                if path.is_relative_to(self.layout.work) or path.resolve() in kept:
                    continue
                if path.is_file() and _state(path) == state:
                    path.unlink()
                    with suppress(OSError):
                        path.parent.rmdir()
