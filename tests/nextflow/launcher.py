"""Launching the pipeline as a user does, and reading what its tasks did."""

import csv
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).parents[2]


def unavailable(reason):
    (pytest.fail if os.environ.get("UNBRAID_REQUIRE_NEXTFLOW") else pytest.skip)(reason)


def nextflow_on_path():
    return shutil.which("nextflow") or unavailable("there is no `nextflow` on the PATH; see docs/nextflow.md")


@cache
def version_of(program):
    text = subprocess.run([program, "-v"], capture_output=True, text=True, check=True).stdout
    return tuple(map(int, re.search(r"(\d+)\.(\d+)\.\d+", text).groups()))


def call(program, folder, *arguments, strict=True):
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "NXF_OFFLINE": "true",
        "NXF_ANSI_LOG": "false",
        "NXF_DISABLE_CHECK_LATEST": "true",
        "NXF_SYNTAX_PARSER": "v2" if strict else "v1",
        "LC_ALL": "C.UTF-8",
    }
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.run([program, *arguments], cwd=folder, env=environment, encoding="utf-8", timeout=900, **pipes)


class Launch(NamedTuple):
    status: int
    log: str
    out: Path
    tasks: list  # the rows of the trace

    def succeeded(self):
        assert self.status == 0, self.log
        return self

    def with_status(self, status):
        return {(task["process"], task["tag"]) for task in self.tasks if task["status"] == status}

    def processes(self, status):
        return {process for process, _ in self.with_status(status)}


def launch(program, folder, *arguments, out="results"):
    options = ["--outdir", out, "--trace_report_suffix", "test"]
    done = call(program, folder, "run", ROOT, *arguments, *options)
    trace = folder / out / "pipeline_info" / "execution_trace_test.txt"
    lines = trace.read_text("utf-8").splitlines() if trace.exists() else []
    rows = csv.DictReader(lines, delimiter="\t", quoting=csv.QUOTE_NONE)
    tasks = [row | {"process": row["process"].split(":")[-1]} for row in rows]
    return Launch(done.returncode, done.stdout, folder / out, tasks)


def simulated_input(finished):
    return Path(next(task["workdir"] for task in finished.tasks if task["process"] == "testData")) / "data"


def searching_processes():
    return processes() - {"importLibrary", "joinRuns", "correlateRuns", "deNovo", "mergeDeNovo"}


def processes():
    texts = (module.read_text() for module in (ROOT / "modules").glob("local/*/main.nf"))
    return {name for text in texts for name in re.findall(r"(?m)^process (\w+)", text)}
