"""A work folder in which simulated inputs, indexes and finished analyses are made once and then reused."""

import hashlib
import json
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from stages import measured

import unbraid
from unbraid.config import resolve_settings


class Analysis(NamedTuple):
    out: Path
    seconds: float
    cpu_seconds: float
    gigabytes: float


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:12]


def _source_digest() -> str:
    return _digest(*(path.read_bytes() for path in sorted(Path(unbraid.__file__).parent.rglob("*.py"))))


@dataclass(frozen=True)
class Workbench:
    work: Path
    data: Path
    yardstick: Path
    threads: int
    again: bool  # analyse again where there is a finished result

    def simulated(self, name: str, *options: object) -> Path:
        """The folder inputs/NAME. One that is there, or a link to one, is taken as it is."""
        folder = self.work / "inputs" / name
        if not folder.exists():
            unfinished = folder.with_name(f"{name}.unfinished")
            shutil.rmtree(unfinished, ignore_errors=True)
            subprocess.run([sys.executable, self.yardstick / "make.py", unfinished, *map(str, options)], check=True)
            unfinished.rename(folder)
        return folder

    def index(self, fasta: Sequence[Path], preset: str, entrapment: bool) -> Path:
        settings = resolve_settings(preset, entrapment=entrapment).index
        folder = self.work / "indexes" / _digest(repr(settings).encode(), *(path.read_bytes() for path in fasta))
        if not folder.exists():
            proteins = [word for path in fasta for word in ("--fasta", path)]
            flags = ["--preset", preset, *["--entrapment"] * entrapment, "--threads", self.threads]
            measured(["build-index", *proteins, *flags, "--out", folder], self.work)
        return folder

    def analysis(
        self,
        name: str,
        runs: Sequence[object],
        fasta: Sequence[Path],
        *flags: object,
        preset: str = "default",
        entrapment: bool = False,
    ) -> Analysis:
        """`unbraid run` with a stored index, whose building is not in the times. Only the published files are kept."""
        out = self.work / "results" / name
        receipt = self.work / "results" / f"{name}.json"
        if self.again or not receipt.exists():
            receipt.unlink(missing_ok=True)
            shutil.rmtree(out, ignore_errors=True)
            options = ["--index", self.index(fasta, preset, entrapment), "--preset", preset, *flags]
            cost = measured(["run", *runs, *options, "--threads", self.threads, "--out", out], self.work)
            for bulky in ("work", "pseudo"):
                shutil.rmtree(out / bulky, ignore_errors=True)
            receipt.write_text(json.dumps({"cost": cost, "source": _source_digest()}))
        stored = json.loads(receipt.read_text())
        if stored["source"] != _source_digest():
            print(f"warning: {name} was measured with other source code; --again measures it anew", file=sys.stderr)
        return Analysis(out, *stored["cost"])

    def judged(self, sample: Path, *flags: object, preset: str = "default") -> tuple[Analysis, dict[str, Any]]:
        """The analysis of a simulated folder, and the figures that the yardstick's scorer gives it."""
        name = "-".join([sample.name, preset, *(str(flag).lstrip("-") for flag in flags)])
        runs = ["--samplesheet", sample / "samplesheet.csv"]
        done = self.analysis(name, runs, [sample / "proteins.fasta"], *flags, preset=preset)
        scorer = [sys.executable, self.yardstick / "score.py", sample, done.out / "precursors.parquet"]
        return done, json.loads(subprocess.run(scorer, check=True, capture_output=True).stdout)
