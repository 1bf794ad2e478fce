"""Time and memory of `unbraid view` on a large study, beside reading its precursors with pandas.

    python benchmarks/viewing.py RESULTS --work build/viewing

RESULTS are those of `unbraid run` on one diaPASEF run of 5 minutes, with its work folder. The study is made of copies
of that run, in which each precursor stands for several, and each run lacks a fifth of them. Twelve have a store.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import time
import urllib.request
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
import pyarrow as pa
from copies import write_copies

from unbraid.tables.columns import joined, with_columns
from unbraid.tables.parquet import read_table, table_writer
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.store import RUN_STORE
from unbraid.view.precursor_page import RUNS_PER_PAGE

PRESENT = 0.8
PEER = "import sys, pandas; pandas.read_parquet(sys.argv[1]); print(open('/proc/self/status').read())"


def write_study(results: Path, folder: Path, runs: int, precursors: int) -> list[str]:
    """Returns some real precursors, of the first run."""
    rows, metadata = read_table(results / "precursors.parquet", PRECURSORS)
    [summary] = metadata["runs"]
    names = [f"run{number:03}" for number in range(runs)]
    copy, row = np.divmod(np.arange(int(precursors / PRESENT)), len(rows))
    table = rows.take(row)
    suffix = pa.array(["", *(f"_{number}" for number in range(1, copy.max() + 1))]).take(copy)
    table = with_columns(table, {name: joined(table[name], suffix) for name in ("Precursor.Id", "Protein.Group")})
    first: list[str] = []
    random = np.random.default_rng(0)
    metadata["runs"] = [summary | {"run": name} for name in names]
    with table_writer(folder / "precursors.parquet", PRECURSORS, metadata, table.schema) as writer:
        for name in names:
            own = table.filter(random.random(len(table)) < PRESENT)
            score = np.full(len(own), float(name == names[0]))
            writer.write_table(with_columns(own, {"Run": pa.repeat(name, len(own)), "CScore": score}), len(own))
            first = first or own["Precursor.Id"].to_pylist()[: len(rows) // 2 : len(rows) // 10]
    for name in names[:: -(-runs // RUNS_PER_PAGE)]:
        (place := folder / "work" / "runs" / name).mkdir(parents=True, exist_ok=True)
        write_copies(
            results / "work" / "runs" / summary["run"] / "store.parquet", RUN_STORE, [place / f"{name}.parquet"]
        )
        (place / f"{name}.parquet").replace(place / "store.parquet")
    shutil.copy(results / "reported.fasta", folder)
    design = {name: {"sample": name, "condition": "AB"[2 * at // runs]} for at, name in enumerate(names)}
    (folder / "run.json").write_text(json.dumps({"format_version": 1, "design": design}))
    return first


def gigabytes(status: str) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 2**20


def timed(address: str) -> tuple[float, str]:
    began = time.perf_counter()
    with urllib.request.urlopen(address) as answer:
        page = answer.read().decode()
    return time.perf_counter() - began, page


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--precursors", type=int, default=60_000)
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    wanted = write_study(arguments.results, arguments.work, arguments.runs, arguments.precursors)
    began = time.perf_counter()
    command = [sys.executable, "-m", "unbraid", "view", str(arguments.work), "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            timed(address := server.stdout.readline().strip())
            print(f"| The first page, from the start | {time.perf_counter() - began:.1f} s |")
            searches = [timed(f"{address}search?q={text}")[0] for text in ("oxidation", "k", "kinase", "ALIEK", "zzz")]
            print(f"| The slowest of five searches | {max(searches):.2f} s |")
            seconds, pages = zip(
                *(timed(f"{address}precursor?{urlencode({'id': own})}") for own in wanted), strict=True
            )
            drawn = min(page.count('data-group="time"') for page in pages)
            print(f"| A precursor in {drawn} runs: first, and then | {seconds[0]:.1f} s, {max(seconds[1:]):.1f} s |")
            print(f"| Peak memory | {gigabytes(Path(f'/proc/{server.pid}/status').read_text()):.2f} GB |")
        finally:
            server.terminate()
    began = time.perf_counter()
    status = subprocess.check_output([sys.executable, "-c", PEER, arguments.work / "precursors.parquet"], text=True)
    print(f"| pandas reading the same precursors | {time.perf_counter() - began:.1f} s, {gigabytes(status):.2f} GB |")


if __name__ == "__main__":
    main()
