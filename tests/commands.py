"""Calling the `unbraid` command, and comparing what two calls published."""

import logging
import sqlite3
import subprocess
import sys
from contextlib import closing

from unbraid.cli.main import main


def unbraid(*arguments):
    """The exit status of a call in this process, whose kernels are already loaded. A traceback fails the test."""
    logger = logging.getLogger("unbraid")
    before = logger.handlers, logger.level
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as stop:
        return stop.code
    finally:
        logger.handlers = before[0]
        logger.setLevel(before[1])


def unbraid_after(code, *arguments, **options):
    """A call in a process of its own, which runs `code` first."""
    script = f"{code}\nfrom unbraid.cli.main import main\nmain()"
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=900, **options)


def study_options(simulated):
    return ["--samplesheet", simulated / "samplesheet.csv", "--fasta", simulated / "proteins.fasta"]


def published(out):
    files = (path.relative_to(out) for path in out.rglob("*") if path.is_file())
    return {path.as_posix() for path in files if path.parts[0] not in ("work", "pipeline_info")}


def content(path):
    if path.suffix != ".blib":
        return path.read_bytes()
    with closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as database:  # its LibInfo holds the date
        return [line for line in database.iterdump() if not line.startswith('INSERT INTO "LibInfo"')]


def differences(one, other):
    """The files that only one folder has, or that differ. The record, report and log hold times, and may differ."""
    shared = published(one) & published(other) - {"run.json", "report.html", "unbraid.log"}
    assert "precursors.parquet" in shared
    unequal = {name for name in shared if content(one / name) != content(other / name)}
    return sorted(unequal | (published(one) ^ published(other)))
