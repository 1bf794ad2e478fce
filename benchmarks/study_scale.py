"""Time and peak memory of the study-wide steps as the number of runs grows.

    python benchmarks/study_scale.py --runs 30 100 300

The inputs are drawn at random, as these steps never see a peak. Each run holds right matches of `--precursors`
precursors, out of a sample that has a quarter more. It also holds `--chance` times as many chance matches, half of them
decoys, from a database of 8 million precursors. Each step runs in a process of its own. 300 runs need 40 GB of disk.
The steps of --across-runs read the peaks of a bounded number of runs, and across_runs.py measures them.
With several threads, the memory is that of the calling process alone.
"""

import argparse
import logging
import multiprocessing
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.build_lib import ENTRIES, build_lib
from unbraid.chemistry.fragments import MASS_OF_CODE
from unbraid.chemistry.masses import PROTON, WATER
from unbraid.formats.design.samplesheet import RunInput
from unbraid.formats.libraries.readers import library_fingerprint, read_library
from unbraid.percolate import percolate
from unbraid.quantify import merge_quantities
from unbraid.refine import adapt_models
from unbraid.refine.learning import MOST_EXAMPLES, MOST_FOR_INTENSITIES
from unbraid.report import report
from unbraid.runtime.resources import peak_memory, prepare_process
from unbraid.statistics.fdr import error_rates
from unbraid.tables.candidates import DECOY_PREFIX, ION_SERIES, with_placements
from unbraid.tables.columns import flat_column, joined, list_column, numbers, with_columns
from unbraid.tables.examples import EXAMPLES
from unbraid.tables.parquet import read_table, table_writer, write_table
from unbraid.tables.psms import LEVELS, PSMS, SCORED
from unbraid.tables.quantities import IONS, QUANTITIES

LETTERS = np.frombuffer(b"ADEFGHLMNPQSTVWY", np.uint8)
LENGTH = 9
DATABASE = 4_000_000  # each target precursor has a decoy too
PROTEINS = 20_000
PRESENT_PROTEINS = 8_000
IDENTIFIED = 0.8  # share of the sample's precursors
MATCHED = 0.5  # share of the entries that a run missed
FDR = 0.01
QUICK_WRITING: dict[str, Any] = {"compression": "lz4", "use_dictionary": False, "write_statistics": False}
SUMMARY = {
    "acquisition": "dia", "minutes": [0, 60], "cycle_seconds": 1.5, "windows": [[400, 1000, 0, 0]], "fragment_ppm": 1.0,
    "alignment_seconds": 3.0, "fwhm_seconds": 6.0,
}  # fmt: skip


def run_name(run: int) -> str:
    return f"run{run:04}"


def evenly(values: np.ndarray) -> pa.Array:
    return list_column(np.arange(len(values) + 1) * values.shape[1], values.ravel())


def own_fraction(number: np.ndarray, salt: int | np.ndarray) -> np.ndarray:
    """From 0 to 1, and the same for a precursor in every run."""
    spread = number * 0.6180339887 + salt * np.sqrt(number + 2.0)
    return spread - np.floor(spread)


def peptide_columns(number: np.ndarray, decoy: np.ndarray, protein: np.ndarray) -> dict[str, Any]:
    digits = (number[:, None] * 2_654_435_761 >> 4 * np.arange(LENGTH - 1)) & 15
    letters = np.column_stack([LETTERS[digits], np.where(decoy, ord("R"), ord("K")).astype(np.uint8)])
    sequence = pa.array(letters.view(f"S{LENGTH}").ravel()).cast(pa.string())
    masses = MASS_OF_CODE[letters]
    mz = (masses.sum(axis=1) + WATER) / 2 + PROTON
    each = np.arange(len(number) + 1)
    header = joined(pc.if_else(decoy, DECOY_PREFIX, ""), "sp|P", protein, "|N", protein, "_HUMAN")
    return {
        **dict.fromkeys(("sequence", "modified_sequence"), sequence),
        **dict.fromkeys(("precursor_mz", "theoretical_mz", "window_low", "window_high"), mz),
        "residue_masses": evenly(masses),
        "proteins": list_column(each, header),
        "genes": list_column(each, joined("G", protein)),
        "pair": number,
        "decoy": decoy,
    }


def write_examples(path: Path, run: int, right: pa.Table) -> None:
    """As many of a run's right matches as collect-examples would keep, with the ions of as many."""
    right = right.slice(0, MOST_EXAMPLES)
    start, heights = flat_column(right["fragment_intensity"].slice(0, MOST_FOR_INTENSITIES))
    ions = list_column(np.pad(start, (0, len(right) + 1 - len(start)), "edge"), heights)
    own = with_columns(right, {"run": np.zeros(len(right), np.int32), "fragment_intensity": ions})
    write_table(path, EXAMPLES, own.select(EXAMPLES.schema.names).cast(EXAMPLES.schema), {"run": run_name(run)})


def write_run(path: Path, run: int, precursors: int, chance: float) -> None:
    """The run's scored file, and its examples beside it."""
    random = np.random.default_rng(run)
    present = round(precursors / IDENTIFIED)
    right = random.choice(present, precursors, replace=False)
    wrong = random.choice(2 * (DATABASE - present), round(chance * precursors), replace=False)
    number = np.append(right, present + wrong // 2)
    count = precursors + len(wrong)
    is_right = number < present
    decoy = np.append(np.zeros(precursors, bool), wrong % 2 == 1)
    protein = np.where(is_right, PRESENT_PROTEINS * own_fraction(number, 1) ** 2, number % PROTEINS).astype(np.int64)
    score = random.normal(0, 1, count) + is_right * (3.5 + 4 * own_fraction(number, 2))
    seconds = 60 + 3500 * own_fraction(number, 3) * random.normal(1, 0.01) + random.normal(0, 3, count)
    ions = own_fraction(number[:, None], 4 + np.arange(len(ION_SERIES) * (LENGTH - 1))) - 0.6
    q, pep = error_rates(score, decoy, np.zeros(count), 0.3)
    columns = {
        **peptide_columns(number, decoy, protein),
        **dict.fromkeys(("spectrum", "contest", "feature"), 1 + np.arange(count)),
        **dict.fromkeys(("mobility", "faims", "precursor_intensity", "mass_shift"), np.zeros(count)),
        **dict.fromkeys(("variable_mods", "isotope_error", "shift_site"), np.zeros(count, np.int8)),
        **{f"{level}_{name}": rate for level in LEVELS for name, rate in (("q", q), ("pep", pep))},
        "run": pa.repeat(run_name(run), count),
        "time": seconds,
        "charge": np.full(count, 2),
        "fragment_intensity": evenly(np.rint(1000 * ions.clip(0) * is_right[:, None]).astype(np.float32)),
        "fdr_class": pa.repeat("plain", count),
        "score": score,
        "tells_protein": np.ones(count, bool),
    }
    summary = {"run": run_name(run), "spectra": count, "targets": int((~decoy).sum()), "scoring": "linear"}
    summary |= {"fixed_score": "", "fallback": "", "homology_allowance": 0.3, "entrapment_ratio": 0.0}
    table = with_placements(pa.table(columns)).select(SCORED.schema.names).cast(SCORED.schema)
    with table_writer(path, SCORED, {"settings": {}, "summary": summary}, **QUICK_WRITING) as writer:
        writer.write_table(table)
    write_examples(path.with_suffix(".examples"), run, table.slice(0, precursors))


def write_quantities(folder: Path, runs: int) -> list[Path]:
    """What each run identified, and some of the library's other entries as matches."""
    random = np.random.default_rng(0)
    entries = read_library(folder / "library" / ENTRIES)
    count = len(entries)
    paths = [folder / "quantities" / f"{run}.parquet" for run in range(runs)]
    areas = (random.lognormal(8, 2, (count, 1)) * random.lognormal(0, 1, (count, IONS))).astype(np.float32)
    metadata = {"library": library_fingerprint(entries), "searched": True, "fdr": FDR}
    passing = numbers(entries["q"]) <= FDR
    for run, path in enumerate(paths):
        found = read_table(folder / "psms" / f"{run + 1}.parquet", PSMS, ["sequence"])[0]
        identified = numbers(pc.is_in(entries["sequence"], found["sequence"].combine_chunks()))
        entry = np.flatnonzero(identified | (passing & (random.random(count) < MATCHED)))
        area = areas[entry] * random.uniform(0.7, 1.3, (len(entry), IONS)).astype(np.float32)
        columns = {
            **{name: np.full(len(entry), 1e-3) for name in QUANTITIES.schema.names if name.endswith(("q", "pep"))},
            **dict.fromkeys(("score", "time", "fwhm", "mobility", "measured_mz"), random.uniform(4, 8, len(entry))),
            "entry": entry,
            "identified": identified[entry],
            "accepted": np.ones(len(entry), bool),
            "decoy": np.zeros(len(entry), bool),
            "area": evenly(area),
            "noise": evenly(np.sqrt(area)),
            "agreement": evenly(np.ones_like(area)),
        }
        own = {"run": run_name(run), "summary": SUMMARY | {"identified": int(identified.sum())}}
        write_table(path, QUANTITIES, QUANTITIES.table(columns), metadata | own)
    return paths


def measured(work: Callable[[], object]) -> tuple[float, float, float]:
    prepare_process()  # as the command does
    logging.disable(logging.WARNING)
    # With the workers'.
    wall = time.perf_counter()
    cpu = sum(os.times()[:4])
    work()
    return time.perf_counter() - wall, sum(os.times()[:4]) - cpu, (peak_memory() or 0) / 2**30


def apart(function: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def write_runs(paths: list[Path], precursors: int, chance: float) -> None:
    for run, path in enumerate(paths):
        write_run(path, run, precursors, chance)


def measure_study(scored: list[Path], folder: Path, threads: int) -> None:
    def step(name: str, work: Callable[[], object]) -> None:
        wall, cpu, memory = apart(measured, work)
        print(
            f"| {name} | {len(scored)} | {wall:.1f} | {cpu:.1f} | {cpu / len(scored):.2f} | {memory:.2f} |", flush=True
        )

    search = folder / "search"
    entries = folder / "library" / ENTRIES
    examples = [path.with_suffix(".examples") for path in scored]
    step("adapt-models", partial(adapt_models, examples, folder / "models.parquet", threads=threads))
    step("percolate", partial(percolate, scored, search, run_psms=folder / "psms", threads=threads))
    for spent in (*search.glob("p*.tsv"), *scored, *examples):  # no later step reads these
        spent.unlink()
    step("build-lib", partial(build_lib, search / "psms.parquet", entries.parent, threads=threads))
    quantities = apart(write_quantities, folder, len(scored))
    design = [
        RunInput(Path(run_name(run)), sample=run_name(run), condition="AB"[run % 2]) for run in range(len(scored))
    ]
    merge = partial(merge_quantities, quantities, entries, folder, design=design, threads=threads)
    step("merge-quantities", partial(merge, precursors=search / "precursors.parquet"))
    reporting = partial(report, psms=search / "psms.parquet", threads=threads)
    step("report", partial(reporting, folder / "precursors.parquet", folder / "r.html"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, nargs="+", default=[30, 100, 300])
    parser.add_argument("--precursors", type=int, default=60_000)
    parser.add_argument("--chance", type=float, default=1.0)
    parser.add_argument("--threads", type=int, default=1)
    given = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does
    print("| Step | Runs | Seconds | CPU seconds | CPU seconds a run | Peak memory (GB) |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        for runs in given.runs:
            scored = [Path(name, f"{run}.parquet") for run in range(runs)]
            apart(write_runs, scored, given.precursors, given.chance)
            measure_study(scored, Path(name, "study"), given.threads)
            shutil.rmtree(Path(name, "study"))


if __name__ == "__main__":
    main()
