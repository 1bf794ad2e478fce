"""Peak memory of each stage for one run, on a short run and on one ten times as long.

    python benchmarks/run_length.py --scheme orbitrap --minutes 1

Each stage is a process of its own on one thread, as under Nextflow. Run `unbraid demo` once before, or the first stages
include the compiler's memory.
"""

import argparse
import tempfile
from pathlib import Path

from stages import measured
from workbench import Workbench

ROOT = Path(__file__).resolve().parents[1]
LONGER = 10
COMMANDS = [
    "convert RUN --out store.parquet",
    "trace4d store.parquet --out features.parquet",
    "demux features.parquet store.parquet --out spectra.parquet --mzml pseudo.mzML",
    "open-search spectra.parquet --index INDEX --out found.parquet",
    "collect-examples found.parquet features.parquet store.parquet --out examples.parquet",
    "refine found.parquet features.parquet store.parquet --index INDEX --out refined.parquet",
    "unimod-ptm refined.parquet features.parquet store.parquet --out placed.parquet",
    "rescore placed.parquet --out scored.parquet",
    "percolate scored.parquet --out tables --run-psms runs",
    "build-lib tables/psms.parquet --out library",
    "quantify store.parquet --library library/entries.parquet --psms runs/1.parquet --features features.parquet "
    "--out quantities.parquet",
]
OF_THE_STUDY = ("percolate", "build-lib")  # run only to make quantify's input


def costs(sample: Path, index: Path, folder: Path) -> dict[str, tuple[float, float]]:
    """CPU seconds and peak gigabytes, by stage."""
    paths = {"RUN": next(sample.glob("run.*")), "INDEX": index}
    found = {}
    for words in map(str.split, COMMANDS):
        cost = measured([*(paths.get(word, word) for word in words), "--threads", 1], folder)[1:]
        if words[0] not in OF_THE_STUDY:
            found[words[0]] = cost
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scheme", default="orbitrap")
    parser.add_argument("--minutes", type=float, default=1, help="of the short run")
    parser.add_argument("--work", type=Path, default=ROOT / "build" / "figures", help="keeps inputs and the index")
    parser.add_argument("--yardstick", type=Path, default=ROOT.parent / "shared" / "yardstick")
    given = parser.parse_args()
    for folder in ("inputs", "indexes", "results"):
        (given.work / folder).mkdir(parents=True, exist_ok=True)
    bench = Workbench(given.work.resolve(), Path(), given.yardstick.resolve(), threads=1, again=False)
    results = []
    for minutes in (given.minutes, LONGER * given.minutes):
        options = ["--rough", "--scheme", given.scheme, "--minutes", minutes]
        sample = bench.simulated(f"{given.scheme}-{minutes:g}min", *options)
        with tempfile.TemporaryDirectory() as scratch:
            results.append(costs(sample, bench.index([sample / "proteins.fasta"], "default", False), Path(scratch)))
    print("| Stage | Short, GB | Long, GB | Ratio | Short, CPU s | Long, CPU s |\n|---|---|---|---|---|---|")
    for stage, (seconds, memory) in results[0].items():
        long_seconds, long_memory = results[1][stage]
        cells = f"{memory:.2f} | {long_memory:.2f} | {long_memory / memory:.2f} | {seconds:.0f} | {long_seconds:.0f}"
        print(f"| `{stage}` | {cells} |")


if __name__ == "__main__":
    main()
