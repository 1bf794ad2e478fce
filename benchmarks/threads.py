"""How `unbraid run` scales: with a stored index, on one thread and on several, in turns.

    python benchmarks/threads.py --run run.d --fasta human.fasta --threads 2
    python benchmarks/threads.py --run run.d --fasta human.fasta --threads 32 --memory 5GB --turns 1

Run `unbraid demo` once before, or the first turn includes compiling the kernels.
"""

import json
import shutil
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
from inputs import parser_for, run_and_fasta
from stages import measured

from unbraid.open_search import build_index


def seconds_side_by_side(run: Path, folder: Path, count: int) -> float:
    """They share nothing but the machine, so no program could make better use of its cores."""
    commands = [["run", run.resolve(), "--index", "index", "--out", f"own{at}", "--threads", 1] for at in range(count)]
    with ThreadPoolExecutor(count) as waiters:
        return statistics.mean(seconds for seconds, _, _ in waiters.map(measured, commands, [folder] * count))


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--turns", type=int, default=2, help="the table has their median")
    parser.add_argument("--memory", help="as for unbraid run")
    parser.add_argument("--ceiling", action="store_true", help="also run an analysis on each thread, all at once")
    arguments = parser.parse_args()
    rows = []
    tables = set()
    with tempfile.TemporaryDirectory() as scratch:
        run, fasta, _ = run_and_fasta(arguments, folder := Path(scratch))
        build_index(fasta, folder / "index")
        for threads in (1, arguments.threads) * arguments.turns:
            command = ["run", run.resolve(), "--index", "index", "--out", "out", "--threads", threads]
            command += ["--memory", arguments.memory] if arguments.memory else []
            seconds, cpu, peak = measured(command, folder)
            steps = json.loads((folder / "out" / "run.json").read_text())["stages"]
            rows.append({step["stage"]: step["seconds"] for step in steps})
            rows[-1] |= {"whole command": seconds, "CPU seconds": cpu, "peak GB": peak, "threads": threads}
            tables.add((folder / "out" / "precursors.tsv").read_bytes())
            shutil.rmtree(folder / "out")
        at_once = seconds_side_by_side(run, folder, arguments.threads) if arguments.ceiling else None
    table = pd.DataFrame(rows).groupby("threads").median().T
    print(table.assign(ratio=table[1] / table[arguments.threads]).round(2).to_string())
    if at_once:
        ceiling = arguments.threads * table[1]["whole command"] / at_once
        print(f"Separate analyses take {at_once:.1f} s at once, so this machine allows a ratio of {ceiling:.2f}.")
    print("The precursor tables are", "identical." if len(tables) == 1 else "NOT identical.")


if __name__ == "__main__":
    main()
