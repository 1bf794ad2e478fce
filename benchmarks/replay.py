"""How an analysis would gain from more cores than this machine has. It is a replay, and no measurement.

    python benchmarks/replay.py --run RUN --fasta FASTA --cores 2 32
    python benchmarks/replay.py --run RUN --fasta FASTA --copies 20 --cores 64
    python benchmarks/replay.py --log FILE --cores 2 32

Any command records its tasks' CPU times, and what each waited for, if it has at least two threads and UNBRAID_TASK_LOG
names a file. The replay hands those tasks to the real scheduler, with simulated workers.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from replayed_pool import Delays, ReplayedPool
from task_record import Record, Task, longest_path, read_record

from unbraid.runtime.resources import parse_memory
from unbraid.runtime.task_log import VARIABLE

CAVEAT = """This is a replay of recorded CPU times on simulated cores, and no measurement.
Workers pay their start-up ({start_up:.2f} s), and {hand_over:g} ms for each hand-over.
Streams are drawn only as far ahead as on the recording's threads.
It leaves out memory bandwidth, shared caches, disks, and what each further worker takes to load its kernels."""
COPIES = """The {copies} runs are copies of one. A run's steps are repeated, and the study's were really run on them.
Copies share their chance matches, so a real study has more distinct precursors to estimate rates for."""
# The process is prepared before NumPy is imported, as the command's is, and its workers can import the steps by name.
COPIED_STUDY = """
import pathlib, sys
from unbraid.runtime.resources import prepare_process
prepare_process()
sys.path.append(sys.argv[1])
from copied_study import run_steps
run_steps(*map(pathlib.Path, sys.argv[2:4]), *map(int, sys.argv[4:]))
"""
SHOWN_SHARE = 0.001  # of the longest path; a step's shorter parts are only in its sum


def cpu_seconds_of(command: Sequence[object], log: Path | None = None) -> float:
    """Run Python with these arguments, and record its tasks in `log`."""
    before = os.times()
    subprocess.run([sys.executable, *map(str, command)], env=os.environ | {VARIABLE: str(log or "")}, check=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def recorded(command: Sequence[object], out: Path, log: Path) -> Record:
    """`out` is the command's output folder. A record that is there is taken as it is."""
    if not log.exists():
        shutil.rmtree(out, ignore_errors=True)
        cpu_seconds_of(command, log.with_suffix(".unfinished"))
        log.with_suffix(".unfinished").replace(log)
    return read_record(log)


def record_analysis(given: argparse.Namespace, work: Path) -> tuple[Record, float | None, str]:
    """Also returns the CPU seconds on one thread if they are asked for, and how they were found."""
    command = ["-m", "unbraid", "run", given.run, "--fasta", given.fasta, "--threads"]
    out = work / "analysis"
    record = recorded([*command, given.record_threads, "--out", out], out, work / "analysis.json")
    one_core = None
    if given.one_thread:
        with tempfile.TemporaryDirectory(dir=work) as other:
            one_core = cpu_seconds_of([*command, 1, "--out", other])
    if given.copies == 1:
        return record, one_core, "measured on one thread"

    from copied_study import study_record

    folder = work / f"copies-{given.copies}"
    command = ["-c", COPIED_STUDY, Path(__file__).parent, out, folder, given.copies, given.record_threads]
    study = study_record(record, recorded(command, folder, folder.with_suffix(".json")), given.copies)
    shutil.rmtree(folder, ignore_errors=True)
    one_core = one_core and study.caller.cpu_seconds * one_core / record.caller.cpu_seconds
    return study, one_core, "the recording's sum, scaled as the single run's is to its time on one thread"


def print_longest_path(caller: Task) -> None:
    end = longest_path(caller)
    parts: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for stretch in reversed(list(end.path())):
        step, *inner = stretch.names or ["caller"]
        parts[step][" > ".join(inner) or "itself"] += stretch.seconds
    print(f"\nThe longest path takes {end.end:.2f} s on any number of cores:")
    for step, inner_parts in parts.items():
        print(f"{sum(inner_parts.values()):8.2f}  {step}")
        shown = {name: seconds for name, seconds in inner_parts.items() if seconds >= SHOWN_SHARE * end.end}
        for name, seconds in shown.items() if len(inner_parts) > 1 else ():
            print(f"{seconds:16.2f}  {name}")


def print_stages(pool: ReplayedPool, cores: int) -> None:
    stages = defaultdict(list)
    for span in sorted(pool.spans, key=lambda span: span[1]):
        stages[span[0].stage].append(span)
    print(f"\n| Stage | CPU seconds | First start on {cores} cores | Last end |\n|---|---|---|---|")
    for stage, spans in stages.items():
        tasks, starts, ends = zip(*spans, strict=True)
        print(f"| {stage} | {sum(task.cpu_seconds for task in tasks):.1f} | {min(starts):.1f} | {max(ends):.1f} |")


def print_replay(record: Record, cores: Sequence[int], memory: int | None, one_core: float | None, basis: str) -> None:
    print(CAVEAT.format(start_up=record.start_up, hand_over=1000 * Delays().hand_over))
    basis = basis if one_core else "the recording's sum, with what tasks cost to hand over"
    one_core = one_core or record.caller.cpu_seconds
    print(f"The gain is {one_core:.1f} CPU seconds ({basis}) over the replayed wall seconds.\n")
    print("| Cores | Memory (GB) | Replayed seconds | Gain | Scheduler's own CPU seconds, not replayed |")
    print("|---|---|---|---|---|")
    for count in cores:
        allowed = memory or count * parse_memory("4GB")
        pool = ReplayedPool(record, count, allowed)
        wall = pool.play()
        print(f"| {count} | {allowed / 2**30:g} | {wall:.2f} | {one_core / wall:.2f} | {pool.scheduler_seconds:.2f} |")
    print_stages(pool, cores[-1])
    print_longest_path(record.caller)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--log", type=Path, help="a record to replay")
    source.add_argument("--run", type=Path, help="a run to record `unbraid run` on")
    parser.add_argument("--fasta", type=Path)
    parser.add_argument("--cores", type=int, nargs="+", default=[2, 8, 32])
    parser.add_argument("--memory", type=parse_memory, help="of the replayed machine; by default 4GB for each core")
    parser.add_argument("--copies", type=int, default=1, help="runs in the replayed study")
    parser.add_argument("--record-threads", type=int, default=8, help="with more, streams are drawn further ahead")
    parser.add_argument("--one-thread", action="store_true", help="also measure the run's CPU time on one thread")
    parser.add_argument("--one-core-seconds", type=float, help="the CPU time on one thread, if it is known")
    parser.add_argument("--work", type=Path, help="a folder that keeps the records, and whose records are reused")
    given = parser.parse_args()
    if given.log and (given.copies > 1 or given.one_thread):
        parser.error("--copies and --one-thread need --run")
    if given.run and not (given.fasta and given.record_threads > 1):
        parser.error("--run needs --fasta, and at least two threads to record on")
    if given.log:
        record = read_record(given.log)
        one_core = None
        basis = ""
    else:
        with tempfile.TemporaryDirectory() as scratch:
            work = given.work or Path(scratch)
            work.mkdir(parents=True, exist_ok=True)
            record, one_core, basis = record_analysis(given, work)
    if given.one_core_seconds:
        one_core = given.one_core_seconds
        basis = "on one thread, as given"
    if given.copies > 1:
        print(COPIES.format(copies=given.copies))
    print_replay(record, given.cores, given.memory, one_core, basis)


if __name__ == "__main__":
    main()
