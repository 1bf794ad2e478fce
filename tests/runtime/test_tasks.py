"""Tasks in real processes."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import made_tasks
import numpy as np
import pytest
from made_tasks import PATIENCE, Table, in_helper

from unbraid.errors import InputError, WorkerLostError
from unbraid.runtime.scheduler import Demand
from unbraid.runtime.tasks import as_they_end, in_batches, in_order, workers

AMPLE = 2**40
CALL = """
import sys, functools, pathlib, made_tasks
from unbraid.runtime.tasks import in_order, workers
with workers(2, 2**40):
    list(in_order(functools.partial(made_tasks.write_slowly, pathlib.Path(sys.argv[1])), [1, 2]))
"""


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def processes_in(folder):
    return [int(path.name.removeprefix("process-")) for path in folder.glob("process-*")]


def is_running(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def eventually(condition):
    deadline = time.monotonic() + PATIENCE / 4
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def test_tasks_inside_tasks_run_in_several_processes_and_leave_nothing(tmp_path, scratch):
    table = Table(np.arange(50_000.0))
    with workers(3, AMPLE):
        processes, sums = zip(*in_order(partial(made_tasks.nested, tmp_path, table), range(7)), strict=True)
        assert list(in_order(abs, iter(range(0, -200, -1)))) == list(range(200))
        assert list(in_batches(abs, range(0, -200, -1))) == list(range(200))
    assert len(set(processes)) == 3
    for number, found in enumerate(sums):
        assert np.array_equal(found, table.values * sum(range(number + 2)))
    assert [process for process in set(processes) if is_running(process)] == [os.getpid()]
    assert list(scratch.iterdir()) == []


def test_an_error_and_a_warning_in_another_process_reach_the_caller(tmp_path, caplog):
    with workers(2, AMPLE):
        list(in_order(partial(in_helper, tmp_path, made_tasks.warn), [1, 2]))
    assert caplog.messages == ["100% of the peaks are odd"]
    (folder := tmp_path / "second").mkdir()
    with pytest.raises(InputError, match=r"it is damaged\. Mend it"), workers(2, AMPLE):
        list(in_order(partial(in_helper, folder, made_tasks.refuse), [1, 2]))


def test_a_killed_worker_ends_the_call(tmp_path, scratch):
    with pytest.raises(WorkerLostError, match="killed by signal 9"), workers(2, AMPLE):
        list(in_order(partial(in_helper, tmp_path, made_tasks.die), [1, 2]))
    assert list(scratch.iterdir()) == []


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("sent", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_no_worker_and_none_of_its_files_outlives_its_caller(tmp_path, scratch, sent):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "TMPDIR": str(scratch)}
    options = {"env": environment, "stderr": subprocess.DEVNULL}
    options["preexec_fn"] = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background shell ignores it
    with subprocess.Popen([sys.executable, "-c", CALL, tmp_path], **options) as caller:
        assert eventually(lambda: len(processes_in(tmp_path)) == 2)
        caller.send_signal(getattr(signal, sent))
    assert eventually(lambda: not any(map(is_running, processes_in(tmp_path))))
    assert len(list(tmp_path.glob(".output-*"))) == (sent != "SIGINT")  # the caller's own, which a next call clears
    assert list(scratch.iterdir()) == []


@pytest.mark.parametrize("threads", [1, 2])
def test_a_graph_goes_on_without_what_follows_a_failure(threads):
    names = ["a", "b", "after a", "after b", "after both"]
    demands = [Demand(after=after) for after in ([], [], [0], [1], [2, 3])]
    with workers(threads, AMPLE):
        outcomes = dict(as_they_end(partial(made_tasks.fail_on, "a"), names, demands))
    assert {index: outcome.value for index, outcome in outcomes.items()} == {0: None, 1: "b", 3: "after b"}
    assert str(outcomes[0].error) == "a"


def test_relayed_arrays_reach_other_tasks_as_their_holder_has_changed_them():
    def changed(arrays):
        for values in arrays:
            values[5] = -1
            yield values[3:10]

    with workers(2, 4 * 2**30, preload="made_tasks"):
        sums = list(
            in_order(made_tasks.slow_sum, changed(in_order(made_tasks.counted_from, iter(range(40)), relays=True)))
        )
    assert sums == [6 * first + 36 for first in range(40)]
