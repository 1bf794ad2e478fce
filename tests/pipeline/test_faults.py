"""Kills, a full disk, threads, and two calls at once."""

import json
import signal

from commands import differences, study_options, unbraid, unbraid_after

from unbraid.cli.main import STAGES
from unbraid.pipeline.lock import locked

# A file of each stage, and where a stage has several, one that becomes whole after another has.
KILLED_AT = {
    "convert": "store.parquet", "build-index": "index", "trace4d": "features.parquet", "demux": "demux.json",
    "open-search": "candidates.parquet", "collect-examples": "examples.parquet", "adapt-models": "models.parquet",
    "refine": "refined.parquet", "unimod-ptm": "placed.parquet",
    "rescore": "scored.parquet", "percolate": "peptides.tsv", "build-lib": "entries.parquet",
    "quantify": "quantities.parquet", "merge-quantities": "precursors.tsv", "report": "report.html",
}  # fmt: skip
KILL = """
import os, signal, sys
def watch(event, arguments):
    if event == "os.rename" and os.path.basename(arguments[1]) == {name!r} and "search" not in str(arguments[1]):
        os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(watch)
"""
NO_NETWORK = """
import os, sys
def watch(event, arguments):
    if event.startswith("socket.") and event != "socket.gethostname":
        print(event, arguments, file=sys.stderr, flush=True)
        os._exit(99)
sys.addaudithook(watch)
"""
SMALL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))"


def leftovers(out):
    return list(out.rglob(".*"))


def test_a_full_disk_and_a_kill_inside_each_stage_lose_nothing_and_change_nothing(simulated, baseline, tmp_path):
    assert set(KILLED_AT) == set(STAGES) - {"import-library", "join-runs", "correlate-runs", "de-novo", "merge-de-novo"}
    out = tmp_path / "out"
    call = ["run", *study_options(simulated), "--out", out, "--threads", 1]
    full = unbraid_after(SMALL_DISK, *call)
    assert full.returncode == 1 and "Check the disk" in full.stderr and "Traceback" not in full.stderr
    assert leftovers(out) == []

    finished = {}
    for stage, name in KILLED_AT.items():
        killed = unbraid_after(KILL.format(name=name), *call)
        assert killed.returncode == -signal.SIGKILL, (stage, killed.stderr)
        receipts = {path: path.stat().st_mtime_ns for path in out.glob("work/**/*.json") if path.stem in STAGES}
        assert stage not in {path.stem for path in receipts}
        assert finished.items() <= receipts.items(), f"the call before {stage} repeated a finished stage"
        assert list(out.rglob("*.partial")) and not (out / "run.json").exists()
        finished = receipts

    assert unbraid(*call) == 0
    steps = json.loads((out / "run.json").read_text())["stages"]
    assert [step["stage"] for step in steps if not step["reused"]] == ["report"]
    assert leftovers(out) == []
    assert differences(out, baseline) == []


def test_two_threads_give_the_files_of_one_and_no_socket_is_opened(simulated, baseline, tmp_path):
    done = unbraid_after(NO_NETWORK, "run", *study_options(simulated), "--out", tmp_path, "--threads", 2)
    assert done.returncode == 0, done.stderr
    assert differences(tmp_path, baseline) == []


def test_the_watch_for_sockets_sees_one():
    assert unbraid_after(NO_NETWORK + "import socket; socket.socket()", "--version").returncode == 99


def test_a_second_call_on_a_folder_is_refused_and_touches_nothing(simulated, tmp_path, capsys):
    unfinished = tmp_path / ".psms.tsv.0123abcd.partial"
    with locked(tmp_path):
        unfinished.touch()
        for _ in range(2):  # a refused call must leave the lock standing
            assert unbraid("run", *study_options(simulated), "--out", tmp_path) == 2
            assert "another call of unbraid is writing to this folder" in capsys.readouterr().err
        assert unfinished.exists() and not (tmp_path / "work").exists()
