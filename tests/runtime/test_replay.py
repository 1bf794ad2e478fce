"""benchmarks/replay.py, on records whose answers are worked by hand."""

import importlib
import json
import subprocess
import sys
from operator import call
from pathlib import Path

import pytest

from unbraid.runtime.scheduler import Demand
from unbraid.runtime.task_log import FORMAT_VERSION, VARIABLE
from unbraid.runtime.tasks import as_they_end, workers

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
GB = 2**30


@pytest.fixture
def module(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module


def write_log(path, steps, start_up=0.0, more=()):
    """A caller that works for 1 s, and then has these steps run: each a name, a script, and what it is after."""
    demands = [Demand(2 * GB, after, True, name) for name, _, after in steps]
    script = [[1, "add", [0, 0], demands], *[[0, "wait", [0, 0], None]] * (len(steps) + 1), [0, "finish"]]
    tasks = [{"group": None, "index": 0, "name": "caller", "script": script}, *more]
    tasks += [{"group": [0, 0], "index": at, "name": name, "script": own} for at, (name, own, _) in enumerate(steps)]
    path.write_text(json.dumps({"format_version": FORMAT_VERSION, "start_up": [start_up], "tasks": tasks}))
    return path


def taking(seconds):
    return [[seconds, "finish"]]


@pytest.fixture
def log(tmp_path):
    """1 s of the caller; a step of 1 s, four lanes of 4 s each and 1 s more; and then a step of 2 s. That is 21 s."""
    lanes = [{"group": [0, 1], "index": at, "name": "lane", "script": taking(4)} for at in range(4)]
    refine = [[1, "add", [0, 1], [[2 * GB, [], True]] * 4], *([0, "wait", [0, 1], at] for at in range(4)), *taking(1)]
    return write_log(tmp_path / "log.json", [("refine a", refine, []), ("report", taking(2), [0])], 0.5, lanes)


@pytest.mark.parametrize(
    ("cores", "memory", "hand_over", "seconds"),
    [
        (1, 64, 0, 21),
        (2, 64, 0, 13.5),  # the second worker is ready at 2.5 s, and has done two lanes at 10.5 s
        (8, 64, 0, 9.5),
        (8, 64, 0.25, 10),  # for the lanes, and for the report, which an idle worker takes
        (8, 6, 0, 13.5),  # two lanes fit at once
    ],
)
def test_a_replay_by_hand(module, log, cores, memory, hand_over, seconds):
    pools = module("replayed_pool")
    record = module("task_record").read_record(log)
    assert pools.ReplayedPool(record, cores, memory * GB, pools.Delays(0, hand_over)).play() == seconds


def test_the_command_says_that_it_is_a_replay_and_gives_the_gain_and_the_longest_path(log):
    command = [sys.executable, BENCHMARKS / "replay.py", "--log", log, "--cores", "8"]
    lines = [" ".join(line.split()) for line in subprocess.check_output(command, text=True).splitlines()]
    assert lines[0].startswith("This is a replay")
    assert any(line.startswith("| 8 | 32 | 9.5") and "| 2.21 |" in line for line in lines)
    path = ["1.00 caller", "6.00 refine a", "2.00 itself", "4.00 lane", "2.00 report"]
    assert lines[-6:] == ["The longest path takes 9.00 s on any number of cores:", *path]


def test_copies_repeat_a_runs_steps_and_wait_for_the_studys(module, tmp_path):
    records, study = module("task_record"), module("copied_study")
    stages = ["convert a", "refine a", "percolate", "build-lib", "quantify a", "merge-quantities"]
    steps = [(name, taking(1), [at - 1] * (at > 0)) for at, name in enumerate(stages)]
    single = write_log(tmp_path / "a", [*steps, ("build-lib-export", taking(1), [3])])
    again = ["collect-examples", "adapt-models", "percolate", "build-lib", "build-lib-export", "quantify"]
    copied = write_log(tmp_path / "b", [(name, taking(10), []) for name in (*again, "merge-quantities", "report")])
    record = study.study_record(*map(records.read_record, (single, copied)), 3)
    assert record.caller.cpu_seconds == 1 + 3 * (1 + 10 + 1 + 10) + 6 * 10
    assert records.longest_path(record.caller).end == 1 + 2 * 1 + 7 * 10  # all but the export
    steps = study.steps_of(record).tasks
    assert [list(task.demand.after) for task in steps[:8]] == [[], [0], [], [2], [], [4], [1, 3, 5], [0, 6]]


def test_a_real_record_has_the_tasks_names_and_what_they_were_after(module, tmp_path, monkeypatch):
    monkeypatch.setenv(VARIABLE, str(tmp_path / "log.json"))
    with workers(2, 4 * GB, preload="unbraid.runtime.tasks"):
        list(as_they_end(call, [int, int], [Demand(name="convert a"), Demand(after=range(1))]))
    caller = module("task_record").read_record(tmp_path / "log.json").caller
    assert [(task.name, task.demand.after) for task in caller.groups[0].tasks] == [("convert a", []), ("call", [0])]
    assert [act.kind for act in caller.script] == ["expect", "add", "wait", "wait", "wait", "finish"]
