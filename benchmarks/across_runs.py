"""What --across-runs adds to a simulated cohort, and what it costs.

    python benchmarks/across_runs.py --seeds 1 2

Each cohort is analysed without the flag and with it. Inputs, the index and finished results are reused. Run
`unbraid demo` once before, or the first time includes compiling the kernels.
"""

import argparse
from pathlib import Path

from workbench import Workbench

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--scheme", default="diapasef")
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--work", type=Path, default=ROOT / "build" / "figures")
    parser.add_argument("--yardstick", type=Path, default=ROOT.parent / "shared" / "yardstick")
    parser.add_argument("--again", action="store_true", help="analyse again where there is a finished result")
    given = parser.parse_args()
    for folder in ("inputs", "indexes", "results"):
        (given.work / folder).mkdir(parents=True, exist_ok=True)
    bench = Workbench(given.work.resolve(), Path(), given.yardstick.resolve(), threads=1, again=given.again)
    print("| Seed | `--across-runs` | Distinct precursors | False | Right rows | Protein groups | CPU s | Peak GB |")
    print("|---" * 8 + "|")
    for seed in given.seeds:
        options = ["--sample", "cohort", "--scheme", given.scheme, "--runs", given.runs, "--minutes", 1, "--seed", seed]
        sample = bench.simulated(f"cohort-{given.scheme}-{given.runs}-{seed}", "--rough", *options)
        for label, flags in (("no", []), ("yes", ["--across-runs"])):
            done, figures = bench.judged(sample, *flags)
            print(
                f"| {seed} | {label} | {figures['distinct_precursors']:,} | {figures['false_share_of_distinct']:.2%} "
                f"| {figures['right_rows']:,} | {figures['protein_groups']:,} "
                f"| {done.cpu_seconds:.0f} | {done.gigabytes:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
