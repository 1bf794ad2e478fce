"""Check on this operating system what differs between them: the demo, workers, paths, memory, locks and line ends.

It needs only unbraid, and so also runs where the tests' peers and POSIX calls are missing.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from unbraid.runtime.resources import available_memory, peak_memory, resident_memory

# The C runtimes round float32 logarithms differently in the last bit, and the classifiers carry that on.
SAME_ELSEWHERE = 1e-2
COMPARED = ("psms.tsv", "peptides.tsv", "precursors.tsv", "proteins.tsv", "matrices/proteins.tsv")
TEXT_SUFFIXES = (".tsv", ".csv", ".json", ".html", ".mzid", ".mzML", ".md")


def unbraid(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "unbraid", "--quiet", *map(str, arguments)], check=True)


def study(inputs: Path, out: Path, *options: object) -> Path:
    unbraid(
        "run", "--samplesheet", inputs / "samplesheet.csv", "--fasta", inputs / "proteins.fasta", "--out", out, *options
    )
    return out


def published(out: Path) -> list[Path]:
    return [path.relative_to(out) for path in out.rglob("*.*") if path.relative_to(out).parts[0] != "work"]


def check_memory() -> None:
    before = resident_memory()
    held = np.ones(2**25)
    assert before + held.nbytes / 2 < resident_memory() <= 1.01 * peak_memory() < available_memory()
    print(f"Memory: {available_memory() / 2**30:.1f} GB", flush=True)


def check_workers(inputs: Path, alone: Path, out: Path) -> None:
    study(inputs, out, "--threads", 3)
    tables = [name for name in published(alone) if name.suffix in (".tsv", ".parquet")]
    assert tables and not [name for name in tables if (alone / name).read_bytes() != (out / name).read_bytes()]
    assert not list(out.rglob(".*")), "a lock or an unfinished file is left"
    assert not [name for name in published(out) if name.suffix in TEXT_SUFFIXES and b"\r" in (out / name).read_bytes()]
    # Windows replaces no file that is still open or mapped.
    study(inputs, out, "--threads", 3, "--missed-cleavages", 0)
    redone = {
        step["stage"] for step in json.loads((out / "run.json").read_text("utf-8"))["stages"] if not step["reused"]
    }
    assert "build-index" in redone and "convert" not in redone
    print(f"Three workers give the {len(tables)} tables of one, and a second call replaces them", flush=True)


def check_paths(inputs: Path, results: Path, folder: Path) -> None:
    """Each kind of SQLite file, where the path has characters that mean something in a URI."""
    folder = folder / "runs #1 100% \u03b1\u4e2d"
    run = shutil.copytree(inputs / "tiny-diapasef.d", folder / "tiny-diapasef.d", copy_function=shutil.copyfile)
    unbraid("inspect", run)
    for name in ("library.blib", "library.dlib", "library.pqp"):
        if (results / "library" / name).exists():
            unbraid(
                "import-library", shutil.copy(results / "library" / name, folder), "--out", folder / "entries.parquet"
            )
    unbraid("run", run, "--library", folder / "library.blib", "--out", folder / "out", "--threads", 2)
    assert len(pd.read_csv(folder / "out" / "precursors.tsv", sep="\t")) > 100
    print(f"A .d and SQLite libraries are read in {folder.parent}", flush=True)


def check_like(results: Path, other: Path) -> None:
    largest = 0.0
    for name in COMPARED:
        tables = [pd.read_csv(folder / name, sep="\t") for folder in (results, other)]
        words = list(tables[0].select_dtypes(exclude="float"))
        own, others = (table.sort_values(words, ignore_index=True) for table in tables)
        pd.testing.assert_frame_equal(own, others, rtol=SAME_ELSEWHERE, atol=1e-6, obj=name)
        numbers = own.select_dtypes("float").columns
        largest = max(largest, (own[numbers] / others[numbers] - 1).abs().max().fillna(0).max())
    print(f"The other system has the same rows; numbers differ by at most {largest:.0e} of their value", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder for all that is written")
    parser.add_argument("--share", type=Path, help="a folder on a network share")
    parser.add_argument("--like", type=Path, help="the folder of a call on another system, to compare with")
    parser.add_argument("--study-only", action="store_true", help="make only what --like needs")
    arguments = parser.parse_args()
    folder = arguments.folder
    scratch = folder / "scratch"
    scratch.mkdir(parents=True)
    os.environ["TMPDIR"] = str(scratch)
    inputs = (arguments.like or folder) / "input"
    if not arguments.like:
        unbraid("test-data", "--out", inputs)
    alone = study(inputs, folder / "alone", "--threads", 1)
    if arguments.study_only:
        return
    check_memory()
    if arguments.like:
        check_like(alone, arguments.like / "alone")
    check_workers(inputs, alone, folder / "workers")
    check_paths(inputs, alone, arguments.share or folder)
    unbraid("demo", "--out", folder / "demo")
    assert not list(scratch.iterdir()), f"left in TMPDIR: {list(scratch.iterdir())}"
    print(f"All checks pass on {sys.platform}")


if __name__ == "__main__":
    main()
