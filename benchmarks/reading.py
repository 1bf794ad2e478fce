"""How often `unbraid run` reads each raw point, on one thread, and the CPU seconds of each stage.

    python benchmarks/reading.py --run run.d --fasta human.fasta

A point is `taken` when a stage is handed it, and `decoded` when its row group is unpacked, which is no less often.
"""

import logging
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd
from inputs import parser_for, run_and_fasta

from unbraid.pipeline import ledger, run_study
from unbraid.runtime.resources import prepare_process
from unbraid.tables.store import RunStore


def main() -> None:
    arguments = parser_for(__doc__).parse_args()
    prepare_process()
    logging.disable(logging.INFO)
    now: Counter[str] = Counter()
    by_stage: dict[str, Counter[str]] = {}
    read = RunStore.read
    peak_columns = RunStore._peak_columns
    timed_step = ledger.timed_step

    def counted_read(*given: Any) -> Any:
        peaks = read(*given)
        now["taken"] += len(peaks.mz)
        return peaks

    def counted_columns(store: RunStore, groups: Any) -> Any:
        now["decoded"] += int(store._group_peaks[groups].sum())
        return peak_columns(store, groups)

    def counted_step(stage: str, *given: Any) -> Any:
        now.clear()
        began = time.process_time()
        record = timed_step(stage, *given)
        by_stage.setdefault(stage, Counter()).update(now, cpu_seconds=time.process_time() - began)
        return record

    RunStore.read = counted_read
    RunStore._peak_columns = counted_columns
    ledger.timed_step = counted_step
    with tempfile.TemporaryDirectory() as scratch:
        run, fasta, _ = run_and_fasta(arguments, Path(scratch))
        points = run_study([run], fasta, Path(scratch, "out"), threads=1)["stages"][0]["counts"]["peaks"]
    table = pd.DataFrame(by_stage).T.fillna(0)
    table[["taken", "decoded"]] /= points
    table.loc["all"] = table.sum()
    print(f"{points:,} points\n{table.round(2).to_string()}")


if __name__ == "__main__":
    main()
