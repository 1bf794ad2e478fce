"""Simulated Scanning SWATH on two seeds: with the profiles over the bins, and with the bins taken as plain windows.

    python benchmarks/scanning.py --yardstick ../shared/yardstick

Inputs, the index and finished results are kept in --work, as figures.py keeps them.
"""

import argparse
from pathlib import Path

from workbench import Workbench

WAYS = {"profiles": (), "plain windows": ("--bins-as-windows",)}
SHARES = ("false_share", "wrong_form_share", "not_right_share_of_modified")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--yardstick", type=Path, required=True, help="the separate simulator")
    parser.add_argument("--work", type=Path, default=Path(__file__).resolve().parents[1] / "build" / "figures")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--again", action="store_true", help="keep inputs and indexes, and analyse them again")
    given = parser.parse_args()
    yardstick = given.yardstick.resolve()
    bench = Workbench(given.work.resolve(), yardstick.parent / "data", yardstick, given.threads, given.again)
    for folder in ("inputs", "indexes", "results"):
        (bench.work / folder).mkdir(parents=True, exist_ok=True)
    print("| Seed | Bins as | Right | False | Wrong form | Modified rows not right | CPU (s) |\n" + "|---" * 7 + "|")
    for seed in given.seeds:
        sample = bench.simulated(f"scan{seed}", "--rough", "--scheme", "scanning", "--minutes", 1.5, "--seed", seed)
        for way, flags in WAYS.items():
            done, scored = bench.judged(sample, *flags)
            shares = (f"{scored[name] or 0:.2%}" for name in SHARES)
            cells = [str(seed), way, f"{scored['right']:,}", *shares, f"{done.cpu_seconds:.0f}"]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
