"""Time and peak memory of the study-wide stages as the number of runs grows.

    python benchmarks/study_scale.py --runs 10 100 --precursors 20000

The inputs are drawn at random, as these stages never see a peak. Each stage runs in a process of its own.
"""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from unbraid.build_lib import ENTRIES, build_lib
from unbraid.chemistry.fragments import MASS_OF_CODE
from unbraid.chemistry.masses import PROTON, WATER
from unbraid.formats.libraries.readers import library_fingerprint, read_library
from unbraid.quantify import merge_quantities
from unbraid.report import report
from unbraid.runtime.resources import peak_memory
from unbraid.tables.columns import joined, list_column
from unbraid.tables.parquet import TableFormat, table_writer, write_table
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.psms import PSMS
from unbraid.tables.quantities import CHANNELS, QUANTITIES

LENGTH, IDENTIFIED, QUANTIFIED = 12, 0.6, 0.9
SUMMARY = {
    "acquisition": "dia", "minutes": [0, 60], "cycle_seconds": 1.5, "windows": [[400, 1000, 0, 0]], "fragment_ppm": 1.0,
    "alignment_seconds": 3.0,
}  # fmt: skip


def filled(form: TableFormat, count: int, columns: dict[str, Any]) -> pa.Table:
    """Error rates that are not given are 0.001, and other columns are empty."""
    rates = {name: np.full(count, 1e-3) for name in form.schema.names if name.endswith(("q", "pep", "PEP", "Q.Value"))}
    return form.table({column.name: pa.nulls(count, column.type) for column in form.schema} | rates | columns)


def evenly(values: np.ndarray) -> pa.Array:
    return list_column(np.arange(len(values) + 1) * values.shape[1], values.ravel())


def is_identified(run: int, count: int) -> np.ndarray:
    """Precursors are in order of name, as in the library. The first run finds them all."""
    return np.random.default_rng(run).random(count) < (IDENTIFIED if run else 1)


def write_search(folder: Path, runs: int, count: int) -> None:
    random = np.random.default_rng(0)
    letters = random.choice(np.frombuffer(b"ADEFGHKLNPQRSTVY", np.uint8), (count, LENGTH))
    letters = letters[np.argsort(letters.view(f"S{LENGTH}").ravel())]
    sequence, masses = pa.array(letters.view(f"S{LENGTH}").ravel()).cast(pa.string()), MASS_OF_CODE[letters]
    protein = joined("P", (count / 8 * random.random(count) ** 2).astype(int))
    mz, seconds = (masses.sum(axis=1) + WATER) / 2 + PROTON, random.uniform(60, 3600, count)
    spectra, ones = random.lognormal(0, 1, (count, 4 * LENGTH - 4)), np.ones(count, np.int64)
    metadata = {"settings": {"fdr": 0.01}, "runs": [{"run": f"run{run:03}"} for run in range(runs)]}
    with (
        table_writer(folder / "psms.parquet", PSMS, metadata) as psms,
        table_writer(folder / "searched.parquet", PRECURSORS, metadata) as precursors,
    ):
        for run in range(runs):
            name, score = pa.repeat(f"run{run:03}", count), random.normal(3, 1, count)
            times = seconds * random.normal(1, 0.01) + random.normal(0, 3, count)
            columns = {"run": name, "spectrum": ones.cumsum(), "time": times, "mobility": 0 * ones, "charge": 2 * ones}
            columns |= {"sequence": sequence, "modified_sequence": sequence, "precursor_mz": mz, "theoretical_mz": mz}
            columns |= {"decoy": ones < 0, "score": score, "proteotypic": ones > 0, "isotope_error": 0 * ones}
            columns |= dict.fromkeys(("protein_group", "protein_ids", "group_names", "group_genes"), protein)
            intensity = (spectra * random.uniform(0.7, 1.3, spectra.shape)).astype(np.float32)
            columns |= {"residue_masses": evenly(masses), "fragment_intensity": evenly(intensity)}
            psms.write_table(filled(PSMS, count, columns).filter(is_identified(run, count)))
            columns = {"Run": name, "Precursor.Id": joined(sequence, "2"), "Precursor.Charge": 2 * ones, "IM": 0 * ones}
            columns |= {"Precursor.Mz": mz, "RT": times / 60, "Proteotypic": ones, "CScore": score}
            columns |= {"Modified.Sequence": sequence, "Stripped.Sequence": sequence, "MS2.Scan": ones.cumsum()}
            columns |= dict.fromkeys(("Protein.Group", "Protein.Ids", "Protein.Names", "Genes"), protein)
            precursors.write_table(filled(PRECURSORS, count, columns).filter(is_identified(run, count)))


def write_quantities(folder: Path, runs: int) -> list[Path]:
    random, entries = np.random.default_rng(0), read_library(folder / "library" / ENTRIES)
    count, paths = len(entries), [folder / "runs" / f"run{run:03}.parquet" for run in range(runs)]
    areas = random.lognormal(8, 2, (count, 1)) * random.lognormal(0, 1, (count, CHANNELS))
    metadata = {"library": library_fingerprint(entries), "searched": True, "fdr": 0.01}
    for run, path in enumerate(paths):
        identified, area = is_identified(run, count), (areas * random.lognormal(0, 0.2, areas.shape)).astype(np.float32)
        columns = {"entry": np.arange(count), "identified": identified, "accepted": np.ones(count, bool)}
        columns |= {
            name: random.uniform(4, 8, count).astype(np.float32) for name in ("score", "time", "fwhm", "mobility")
        }
        columns |= {"area": evenly(area), "noise": evenly(np.sqrt(area)), "agreement": evenly(np.ones_like(area))}
        table = filled(QUANTITIES, count, columns).filter(identified | (random.random(count) < QUANTIFIED))
        summary = SUMMARY | {"identified": int(identified.sum())}
        write_table(path, QUANTITIES, table, metadata | {"run": path.stem, "summary": summary})
    return paths


def measured(work: Callable[[], object]) -> tuple[float, float, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - wall, time.process_time() - cpu, (peak_memory() or 0) / 2**30


def apart(function: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, nargs="+", default=[10, 100])
    parser.add_argument("--precursors", type=int, default=20_000)
    parser.add_argument("--threads", type=int, default=1)
    given = parser.parse_args()
    print("| Stage | Runs | Seconds | CPU seconds | Peak memory (GB) |\n|---|---|---|---|---|")
    for runs in given.runs:
        with tempfile.TemporaryDirectory() as name:
            folder, psms = Path(name), Path(name) / "psms.parquet"
            apart(write_search, folder, runs, given.precursors)
            figures = {
                "build-lib": apart(measured, partial(build_lib, psms, folder / "library", threads=given.threads))
            }
            inputs = apart(write_quantities, folder, runs), folder / "library" / ENTRIES, folder
            merge = partial(merge_quantities, *inputs, precursors=folder / "searched.parquet", threads=given.threads)
            figures["merge"] = apart(measured, merge)
            figures["report"] = apart(
                measured, partial(report, folder / "precursors.parquet", folder / "r.html", psms=psms)
            )
            for stage, (wall, cpu, memory) in figures.items():
                print(f"| {stage} | {runs} | {wall:.1f} | {cpu:.1f} | {memory:.2f} |", flush=True)


if __name__ == "__main__":
    main()
