"""This source beside an earlier commit, in turns: `unbraid run` with the index built in the time, and a first demo.

    python benchmarks/beside_release.py --commit 4a13784                   # every case
    python benchmarks/beside_release.py orbitrap demo --commit 4a13784

Each side has a cache of kernels of its own, which its first demo fills. Leave the machine idle meanwhile.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from figures import FRESH_SEED
from stages import measured
from workbench import Workbench

ROOT = Path(__file__).resolve().parents[1]
# The input's name less its seed, its minutes, its other options, and the flags of the analysis.
CASES: dict[str, tuple[str, float, list[str], list[str]]] = {
    "orbitrap": ("orb", 5, ["--rough", "--scheme", "orbitrap"], []),
    "astral": ("astral", 2, ["--rough", "--scheme", "astral"], []),
    "diapasef": ("pasef", 5, ["--rough", "--scheme", "diapasef"], []),
    "bright": ("bright", 1, ["--rough", "--scheme", "bright"], []),
    "scanning": ("scanning", 1, ["--rough", "--scheme", "scanning"], []),
    "open": ("orb", 5, ["--rough", "--scheme", "orbitrap"], ["--preset", "open"]),
    "synchro": ("synchro", 1, ["--scheme", "synchro"], []),
    "slice": ("slice", 1, ["--scheme", "slice"], []),
}


class Side(NamedTuple):
    name: str
    folder: Path
    source: Path

    def cost(self, *arguments: object) -> tuple[float, float, float]:
        """Of a command that writes the folder `out`."""
        shutil.rmtree(self.folder / "out", ignore_errors=True)
        self.folder.mkdir(parents=True, exist_ok=True)
        os.environ.update(PYTHONPATH=str(self.source), NUMBA_CACHE_DIR=str(self.folder / "kernels"))
        return measured([*arguments, "--out", "out"], self.folder)


def _unpacked(commit: str, folder: Path) -> Path:
    if not (folder / "src").exists():
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.run(["git", "archive", commit, "src"], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
        subprocess.run(["tar", "-x"], cwd=folder, input=archive, check=True)
    return folder / "src"


def _print_row(*cells: object) -> None:
    print(f"| {' | '.join(f'{cell:.1f}' if isinstance(cell, float) else str(cell) for cell in cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", help=f"all by default: demo, {', '.join(CASES)}")
    parser.add_argument("--commit", default="4a13784", help="the last release by default")
    parser.add_argument("--work", type=Path, default=ROOT / "build" / "figures")
    parser.add_argument("--yardstick", type=Path, default=ROOT.parent / "shared" / "yardstick")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--turns", type=int, default=3, help="the table has their median; a first demo is timed once")
    given = parser.parse_args()
    if unknown := set(given.cases) - {"demo", *CASES}:
        parser.error(f"'{min(unknown)}' is no case; choose from demo, {', '.join(CASES)}")
    work = given.work.resolve()
    cases = given.cases or ["demo", *CASES]
    (work / "inputs").mkdir(parents=True, exist_ok=True)
    bench = Workbench(work, Path(), given.yardstick.resolve(), given.threads, again=False)
    earlier = work / "beside" / given.commit
    sides = (
        Side(given.commit, earlier, _unpacked(given.commit, earlier)),
        Side("now", work / "beside/now", ROOT / "src"),
    )
    _print_row("Case", "Source", "Wall s", "CPU s", "Peak GB", "Right", "False", "Protein groups", "False")
    print("|---" * 9 + "|")
    for side in sides:
        if "demo" in cases:
            shutil.rmtree(side.folder / "kernels", ignore_errors=True)
        if not (side.folder / "kernels").exists():
            _print_row("first demo", side.name, *side.cost("demo", "--threads", given.threads), *[""] * 4)
    for case in (case for case in cases if case != "demo"):
        name, minutes, options, flags = CASES[case]
        sample = bench.simulated(f"{name}{FRESH_SEED}", *options, "--minutes", minutes, "--seed", FRESH_SEED)
        inputs = ["--samplesheet", sample / "samplesheet.csv", "--fasta", sample / "proteins.fasta"]
        command = ["run", *inputs, *flags, "--threads", given.threads]
        turns = [{side: side.cost(*command) for side in sides} for _ in range(given.turns)]
        for side in sides:
            cost = map(statistics.median, zip(*(turn[side] for turn in turns), strict=True))
            scorer = [sys.executable, bench.yardstick / "score.py", sample, side.folder / "out" / "precursors.parquet"]
            score = json.loads(subprocess.run(scorer, check=True, capture_output=True).stdout)
            precursors = f"{score['right']:,}", f"{score['false_share']:.2%}"
            proteins = f"{score['protein_groups']:,}", f"{score['false_protein_share']:.2%}"
            _print_row(case, side.name, *cost, *precursors, *proteins)


if __name__ == "__main__":
    main()
