"""Time and peak memory of each stage, each in a process of its own as under Nextflow.

    python benchmarks/stages.py --run run.d --fasta human.fasta

Run `unbraid demo` once before, or the times include compiling the kernels.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from inputs import parser_for, run_and_fasta

SECONDS_BETWEEN_LOOKS = 0.1
PARENT_FIELD = 1  # of /proc/PID/stat, counted after the name
RESIDENT_FIELD = 21


def _resident_bytes(process: int) -> int:
    """Of a process and those that it started, on Linux. A page that two of them share counts twice."""
    pages = 0
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):  # it has ended
            fields = path.read_text().rpartition(")")[2].split()
            if process in (int(path.parent.name), int(fields[PARENT_FIELD])):
                pages += int(fields[RESIDENT_FIELD])
    return pages * os.sysconf("SC_PAGE_SIZE")


def measured(arguments: list[object], folder: Path) -> tuple[float, float, float]:
    """Seconds, CPU seconds and peak gigabytes of one command, over all its processes."""
    started = time.perf_counter()
    command = [sys.executable, "-m", "unbraid", "--quiet", *map(str, arguments)]
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    peak = 0
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        peak = max(peak, _resident_bytes(process.pid))
        time.sleep(SECONDS_BETWEEN_LOOKS)
    _, status, usage = ended
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{arguments[0]} failed")
    peak = max(peak, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
    return time.perf_counter() - started, usage.ru_utime + usage.ru_stime, peak / 2**30


def main() -> None:
    arguments = parser_for(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        run, fasta, _ = run_and_fasta(arguments, Path(scratch))
        proteins = " ".join(f"--fasta {number}.fasta" for number in range(len(fasta)))
        for number, path in enumerate(fasta):
            Path(scratch, f"{number}.fasta").symlink_to(path.resolve())
        commands: list[list[object]] = [["convert", run.resolve(), "--out", "store.parquet"]]
        commands += [
            list(line.split())
            for line in (
                "trace4d store.parquet --out features.parquet",
                "demux features.parquet store.parquet --out spectra.parquet --mzml pseudo.mzML",
                f"build-index {proteins} --out index",
                "open-search spectra.parquet --index index --out found.parquet",
                "collect-examples found.parquet features.parquet store.parquet --out examples.parquet",
                "refine found.parquet features.parquet store.parquet --index index --out refined.parquet "
                "--run-model model.parquet",
                "unimod-ptm refined.parquet features.parquet store.parquet --out placed.parquet",
                "rescore placed.parquet --out scored.parquet",
                "percolate scored.parquet --out tables --run-psms runs",
                "build-lib tables/psms.parquet --out library",
                "quantify store.parquet --library library/entries.parquet --psms runs/1.parquet "
                "--features features.parquet --run-model model.parquet --out quantities.parquet",
            )
        ]
        print("| Stage | Seconds | CPU seconds | Peak GB |\n|---|---|---|---|")
        rows = []
        for command in commands:
            rows.append(measured([*command, "--threads", arguments.threads], Path(scratch)))
            print("| {} | {:.1f} | {:.1f} | {:.2f} |".format(command[0], *rows[-1]), flush=True)
        seconds, cpu, peaks = zip(*rows, strict=True)
        print(f"| all | {sum(seconds):.1f} | {sum(cpu):.1f} | {max(peaks):.2f} |")


if __name__ == "__main__":
    main()
